"""Fu and Xie's method, in the order of the paper.

`dynamics` is section 2. `ipa` is section 3, with the theorems of the appendix. Section 4 is in
`finite_horizon`, for equation (1), and in `spa`, for equations (3) to (5). The main loop is
`spa.nominal_path`, which gives the estimators of the paper's tables.
"""
