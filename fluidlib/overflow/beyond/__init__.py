"""Ours: importance sampling with one likelihood ratio for the whole cycle."""
