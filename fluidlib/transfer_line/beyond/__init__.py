"""Ours: the paper's line at speed, longer lines, unequal speeds, and differences."""
