"""Ours: a form of SPA that has bounded weights and allows an age cap, and finite differences."""
