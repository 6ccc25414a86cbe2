"""The drawing and the bookkeeping of each notebook, kept out of its story.

Every paper has `experiments`, `tables`, `figures` and `findings`, and `own_data` if its notebook
takes a file. `check_model(parameters)` builds the model that the parameters describe or refuses
them, and `read_data(parameters)` reads that file.

These files import each other's names one by one, from which the fold under a result finds its code.
"""
