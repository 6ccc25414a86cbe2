"""Ours: a faster version of the paper's line, longer lines, unequal speeds and differences."""
