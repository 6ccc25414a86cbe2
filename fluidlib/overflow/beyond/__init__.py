"""Ours: the paper's cycles at speed, and a weight that is taken once a cycle."""
