"""Where we differ from the paper: each function gathers the evidence for one point."""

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
        right="it is $U_n + V_n = 1$; no result depends on it",
        evidence=f"of 20 paths, the dual as printed is unbounded on the {sum(unbounded)} whose "
        f"last customer waits; with the plus it gives the mean wait on {right.sum()}",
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
        printed="the averages over $n$ customers tend to expected sums over one busy period",
        right="those sums are to be divided by $E[B]$. In the next display that divisor goes "
        "outside the derivative on the left, and inside it on the right. The estimator is right",
        evidence=f"the sum for $Z$ has the mean {periods.slopes}, and $E[B]$ is {periods.size}; "
        f"their ratio is {divided}, and the exact derivative {exact.gradient:g}",
        holds=agree(divided, exact.gradient),
        shown=not agree(periods.slopes, exact.gradient),
    )
