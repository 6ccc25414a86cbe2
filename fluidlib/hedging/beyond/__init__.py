"""Our additions to the paper: a smoothed fluid estimator, and fast discrete estimators."""
