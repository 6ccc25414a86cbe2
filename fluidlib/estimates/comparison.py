"""Comparing several estimators of one quantity."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.estimates.estimate import Estimate
from fluidlib.estimates.results import Printable

Estimator = Callable[[int], Estimate[Any] | ArrayLike]

GROUP = 20  # number of replications in each confidence interval whose coverage is counted


def compare(
    estimators: Mapping[str, Estimator], *, replications: int = 400, exact: ArrayLike | None = None
) -> pd.DataFrame:
    """Compare estimators of one quantity by bias, variance, time and coverage.

    Parameters
    ----------
    estimators : dict
        The estimators by name. Each is a function that takes a number n, and runs the replications
        0 to n - 1. It returns an `Estimate` that has `values`, or n numbers, or n vectors. Each is
        called twice: first with n = 2, so that the time of compiling is not counted.
    replications : int, default 400
        Number of replications of each estimator, at least 2.
    exact : float or array_like, optional
        The true value, if it is known. Without it, the bias and the coverage are NaN.

    Returns
    -------
    pandas.DataFrame
        A row for each estimator. If the estimators return vectors, there is a row for each
        estimator and component. The columns are:

        - ``mean``, and its ``bias`` from `exact`;
        - ``variance`` and ``seconds``, both of one replication, and their product, ``work``. The
          time is the CPU time summed over threads, or the elapsed time if that is longer;
        - ``coverage``: the fraction of 95% confidence intervals, each from 20 replications, that
          contain `exact`. It is NaN with fewer than 20 replications;
        - ``difference`` from the first estimator, paired replication by replication.

        The mean, bias, variance and difference each have a column such as ``bias_half_width``, with
        the half-width of a 95% confidence interval.

    Raises
    ------
    ValueError
        If an estimator fails, or returns the wrong number of values. The message names the
        estimator.

    See Also
    --------
    to_latex : Write the table as LaTeX.

    Notes
    -----
    The table is computed only from the `values` of the replications. A package's ``estimate``
    widens some confidence intervals to allow for bias or for events that were not observed. The
    table does not include that allowance.

    The coverage is rough unless there are thousands of replications, since 400 replications give
    only 20 confidence intervals.

    The time includes the cost of starting each replication. That is about 1 ms for each call of
    ``sample_path``, and less within ``estimate``. To compare methods, make the replications much
    longer than that, and compile your own estimator too.

    Examples
    --------
    Two estimators of the mean of a uniform distribution use the same samples of size 10.

    >>> import numpy as np
    >>> from fluidlib import estimates
    >>> def samples(n):
    ...     return np.random.default_rng(0).random((n, 10))
    >>> estimators = {
    ...     "average": lambda n: samples(n).mean(axis=1),
    ...     "median": lambda n: np.median(samples(n), axis=1),
    ... }
    >>> estimates.compare(estimators, exact=0.5)[["mean", "variance"]].round(3)
                mean  variance
    estimator
    average    0.497     0.008
    median     0.494     0.019
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError('estimators must be a dict of functions, such as {"mine": lambda n: ...}')
    replications = checks.count("replications", replications, least=2)
    truths = None if exact is None else checks.array("exact", np.atleast_1d(exact))

    values: dict[str, Floats] = {}
    seconds: dict[str, float] = {}
    sizes = {} if truths is None else {"exact": len(truths)}
    # An estimator that fails its trial is run first, so that its error is reported without delay.
    for name in sorted(estimators, key=lambda name: _passes_trial(estimators[name])):
        values[name], seconds[name] = _run_timed(name, estimators[name], replications)
        sizes[f"estimator {name!r}"] = values[name].shape[1]
        if len(set(sizes.values())) > 1:
            found = ", ".join(f"{what} has {size}" for what, size in sizes.items())
            raise ValueError(f"the numbers of components must be equal, but {found}")

    first = values[next(iter(estimators))]
    components = range(first.shape[1])
    rows = []
    for name in estimators:
        for k in components:
            truth = math.nan if truths is None else truths[k]
            rows.append(_statistics(values[name][:, k], first[:, k], truth, seconds[name]))
    levels = [list(estimators), components]
    index = pd.MultiIndex.from_product(levels, names=["estimator", "component"])
    return pd.DataFrame(rows, index if len(components) > 1 else index.droplevel("component"))


def _passes_trial(estimator: Estimator) -> bool:
    """Run two replications, and return whether that worked.

    So few replications may cause warnings, or be refused, and neither is an error of the estimator.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            _consume_iterator(estimator(2))
    except Exception:
        return False
    return True


def _run_timed(name: str, estimator: Estimator, replications: int) -> tuple[Floats, float]:
    """Return an estimator's values, with a row for each replication, and the seconds for one."""
    what = f"estimator {name!r}"
    if not callable(estimator):
        raise ValueError(f"{what} must be a function of the number of replications")
    clock = time.perf_counter()
    processor = time.process_time()
    try:
        found = _consume_iterator(estimator(replications))
    except Exception as error:
        raise ValueError(f"{what} failed with {type(error).__name__}: {error}") from error
    seconds = max(time.perf_counter() - clock, time.process_time() - processor)

    if isinstance(found, Printable):
        raise ValueError(f"{what} returned a whole result: return one of its fields")
    if isinstance(found, Estimate):
        if found.values is None:
            raise ValueError(f"{what} returned an Estimate that has no `values`: use Estimate.of")
        found = found.values
    rows = np.atleast_1d(np.asarray([] if found is None else found, object))
    if len(rows) != replications:
        raise ValueError(
            f"{what} must return a value for each of the {replications:,} replications, but "
            f"returned {len(rows):,}: does it pass on its argument, as in `replications=n`?"
        )
    vectors = [np.atleast_1d(row) for row in rows.tolist()]
    return checks.array(f"{what}: values", vectors, dimensions=2), seconds / replications


def _consume_iterator(found: Any) -> Any:
    """Convert an iterator to a list, since a generator does its work only when it is read."""
    return list(found) if isinstance(found, Iterator) else found


def _statistics(values: Floats, first: Floats, truth: float, seconds: float) -> dict[str, float]:
    """Return one row of the table. `first` holds the values of the first estimator."""
    count = len(values)
    variance = Estimate.of((values - values.mean()) ** 2 * count / (count - 1))
    return {
        **_with_half_width("mean", Estimate.of(values)),
        **_with_half_width("bias", Estimate.of(values - truth)),
        **_with_half_width("variance", variance),
        "seconds": seconds,
        "work": variance.mean * seconds,
        "coverage": _coverage(values - truth),
        **_with_half_width("difference", Estimate.of(values - first)),
    }


def _with_half_width(name: str, estimate: Estimate[float]) -> dict[str, float]:
    return {name: estimate.mean, f"{name}_half_width": estimate.half_width}


def _coverage(errors: Floats) -> float:
    """Return the fraction of confidence intervals that contain 0. An incomplete group is unused."""
    groups = len(errors) // GROUP
    if groups == 0 or np.isnan(errors).any():
        return math.nan
    by_group = errors[: groups * GROUP].reshape(groups, GROUP)
    return Estimate.of(by_group.T).covers(0).mean()
