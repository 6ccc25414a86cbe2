"""Fu, Hu and Shi's method: the `dynamics` of section 2, and the `estimators` (2), (3) and (4).

The main loop is `estimators.run`. In the code, a part is one of the paper's components.
"""
