"""Ours: a likelihood ratio that is taken once a cycle."""
