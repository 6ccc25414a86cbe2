"""Fu, Hu and Shi's method: the `dynamics` of section 2, and its `estimators` (2), (3) and (4).

The main loop is `estimators.run`.
"""
