"""Kroese and Nicola's method, in the order of the paper.

`dynamics` is section 2, `fluid_queue` section 3, `conjugate` sections 4 and 5, and `uniformization`
section 6.
"""
