"""Supporting code for the notebooks: their tables, figures and checks.

Every paper has the modules `experiments`, `tables`, `figures` and `findings`, and `own_data` if its
notebook accepts a data file. `check_model(parameters)` builds the model that the parameters
describe, or raises an error if they are invalid. `read_data(parameters)` reads the data file.

These modules import each other's names individually. The folded code under each result is collected
by following those imports.
"""
