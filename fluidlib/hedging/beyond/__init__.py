"""Ours: a smoother fluid estimator, and the discrete system at speed with its own estimators."""
