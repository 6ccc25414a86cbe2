"""Fu and Xie's method, in the order of the paper.

`dynamics` is section 2. `ipa` is section 3, with the appendix's theorems. Section 4 is
`finite_horizon`, for equation (1), and `spa`, for equations (3) to (5). The main loop, which gives
the estimators of the paper's tables, is `spa.nominal_path`.
"""
