"""Where we differ from the paper. Each function computes the evidence for one finding."""

import numpy as np

from fluidlib import gg1
from fluidlib.companion.comparison import agree
from fluidlib.companion.notebook import Run
from fluidlib.gg1 import Queue
from fluidpapers.zhang_chan.experiments import Exact, Periods, many_paths


def dual_sign(run: Run, queue: Queue) -> None:
    if not run.can_judge(queue):
        return
    paths = many_paths(run, queue, 20, 30, "sign")
    solutions = [gg1.solve(*path) for path in paths]
    unbounded = [gg1.solve_dual(*path, as_printed=True)[0] == np.inf for path in paths]
    right = np.isclose([gg1.solve_dual(*path)[0] for path in paths], [s.wait for s in solutions])
    run.finding(
        "misprint",
        "Section 2.1",
        printed="the last dual constraint is $U_n - V_n = 1$, at least in our copy",
        right="the constraint is $U_n + V_n = 1$. No result depends on this sign",
        evidence="of 20 sample paths, the dual program as printed is unbounded on the "
        f"{sum(unbounded)} whose last customer waits. With the plus sign, its optimum equals the "
        f"mean wait on {right.sum()} paths",
        holds=unbounded == [s.waits[-1] > 0 for s in solutions] and all(right),
        shown=any(unbounded),
    )


def missing_divisor(run: Run, periods: Periods, exact: Exact) -> None:
    if not (run.can_judge(periods.queue) and exact):
        return
    divided = periods.slopes / periods.size
    run.finding(
        "misprint",
        "Section 2.4",
        printed="the averages over $n$ customers converge to expected sums over one busy period",
        right="those sums must be divided by $E[B]$. In the next displayed equation, this divisor "
        "belongs outside the derivative on the left side, and inside the derivative on the right "
        "side. The estimator itself is correct",
        evidence=f"the sum for $Z$ has the mean {periods.slopes}, and $E[B]$ is {periods.size}. "
        f"Their ratio is {divided}, and the exact derivative is {exact.gradient:g}",
        holds=agree(divided, exact.gradient),
        shown=not agree(periods.slopes, exact.gradient),
    )
