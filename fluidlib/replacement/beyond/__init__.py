"""Ours: an SPA with bounded weights that also covers an age cap, and differences."""
