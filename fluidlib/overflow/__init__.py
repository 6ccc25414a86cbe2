"""The probability that the second buffer of a flow line overflows (Kroese and Nicola).

Fluid passes through three machines, which fail and are repaired, and two buffers between them. A
cycle starts with both buffers empty and all machines up. It ends when the second buffer reaches a
given level, which is an overflow, or is empty again. An overflow is a rare event, so the paper
estimates its probability by importance sampling. It simulates a conjugate line, whose failure and
repair rates make an overflow likely.

Build a `FlowLine`, or a `FluidQueue` for a single buffer. Then:

- `estimate` simulates the probability of overflow in a cycle, with a confidence interval;
- `exact` computes that probability;
- `smallest_buffer` finds the buffer size that meets a target probability;
- `sample_path` lists the events of one cycle.

To study the importance sampling itself:

- `decay_rate` gives the exponential rate at which the probability falls with the level;
- `conjugate` gives the conjugate line, and `mode_expansion` its closed form;
- `exact_variation` and `exact_moment` give the estimator's variability, without sampling.
"""

from fluidlib.overflow.exact import exact, exact_moment, exact_variation
from fluidlib.overflow.model import FlowLine, FluidQueue, Performance
from fluidlib.overflow.optimize import smallest_buffer
from fluidlib.overflow.paper.conjugate import Conjugate, conjugate, decay_rate, mode_expansion
from fluidlib.overflow.paths import sample_path
from fluidlib.overflow.simulate import estimate

__all__ = [
    "Conjugate",
    "FlowLine",
    "FluidQueue",
    "Performance",
    "conjugate",
    "decay_rate",
    "estimate",
    "exact",
    "exact_moment",
    "exact_variation",
    "mode_expansion",
    "sample_path",
    "smallest_buffer",
]
