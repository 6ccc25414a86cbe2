"""The bootstrap: how much an answer would change with another log of the same process."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import scipy  # which loads the slow `scipy.stats` only when it is used
from numpy.typing import ArrayLike, NDArray
from scipy import special

from fluidlib import checks, streams
from fluidlib.checks import Floats
from fluidlib.errors import FluidlibWarning, IntervalWarning, warn
from fluidlib.estimates import Estimate
from fluidlib.replication.progress import progress_bar
from fluidlib.traces.machines import Record, Stoppages
from fluidlib.traces.samples import NO_VARIATION, Gaps, Lifetimes, correlations, has_placeholder

Data = TypeVar("Data")
_FEWEST_PIECES = 20  # independent observations or blocks; with fewer, the interval is too narrow
_FEWEST_RESAMPLES = 39  # the smallest and largest of 39 values are the 2.5% and 97.5% points
# Rules of thumb. benchmarks/own_data.py measures the coverage that they give.
_NEARLY_ALL = 0.99  # of the resamples must give an answer, or there is a warning
_FEWEST_BLOCKS = 10  # unless the user chooses their length
_FEWEST_CYCLES = 5  # in a log of events
_STANDARD_ERRORS = 2.5  # at which an autocorrelation is significant
_SKEWED = 0.7  # a greater skewness gives a warning, if the mean is also imprecise:
_ROUGH_MEAN = 10  # that is, smaller than this many of its standard errors
# The test for a drifting level compares the means of consecutive parts of the data.
_PARTS = (5, 10, 20)  # several counts, since the time scale of a drift is not known
_BLOCKS_PER_PART = 3  # at least, for the variance within a part
_POSSIBLE_DRIFT = 0.05  # a smaller p-value lengthens the blocks
_CLEAR_DRIFT = 0.002  # a smaller one gives a warning


@dataclass(frozen=True, eq=False)
class Range:
    """An answer with its 95% confidence interval, from `bootstrap`.

    It prints as ``value (low to high)``, and can be multiplied or divided by a number. If the
    answer is a vector, index or unpack it to get a `Range` for each component.

    Attributes
    ----------
    value : float or numpy.ndarray
        The answer from the original data.
    low, high : float or numpy.ndarray
        The limits of the confidence interval, which need not be symmetric about `value`.
    values : numpy.ndarray
        The answers from the resamples, with a row for each resample that gave one.
    """

    value: Any
    low: Any
    high: Any
    values: Floats

    def covers(self, value: ArrayLike) -> Any:
        """Test whether the confidence interval contains a value.

        Parameters
        ----------
        value : array_like
            A number, or one for each component of the answer.

        Returns
        -------
        bool or numpy.ndarray
            Whether it lies between `low` and `high`, inclusive.
        """
        return (self.low <= np.asarray(value)) & (np.asarray(value) <= self.high)

    def __getitem__(self, index: int | slice) -> "Range":
        return Range(self.value[index], self.low[index], self.high[index], self.values[:, index])

    def __iter__(self) -> Iterator["Range"]:
        return (self[k] for k in range(len(self.value)))

    def __mul__(self, factor: float) -> "Range":
        low, high = (self.low, self.high) if factor >= 0 else (self.high, self.low)
        return Range(self.value * factor, low * factor, high * factor, self.values * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Range":
        return self * (1 / divisor)

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        if np.ndim(self.value):
            return "[" + ", ".join(format(part, spec) for part in self) + "]"
        spec = spec or self._default_format()
        return f"{self.value:{spec}} ({self.low:{spec}} to {self.high:{spec}})"

    def __repr__(self) -> str:
        return format(self)

    def _default_format(self) -> str:
        """Return the format that shows two significant digits of the half-width."""
        half_width = (float(self.high) - float(self.low)) / 2
        if not 1e-8 < half_width < 1e9:  # fixed-point notation would be too long
            return ".4g"
        return f".{max(0, 1 - math.floor(math.log10(half_width)))}f"


def bootstrap(
    function: Callable[[Data], Any],
    data: Data,
    *,
    resamples: int = 200,
    seed: int = 0,
    block: int | None = None,
    progress: bool | None = None,
) -> Range:
    """Compute ``function(data)``, with a confidence interval for the sampling error of the data.

    The data are resampled with replacement, and the function is applied to each resample. The
    confidence interval is the middle 95% of the answers, widened a little for small samples.

    Parameters
    ----------
    function : callable
        The whole analysis, from the data to the answer, including any fitting. It returns a number,
        an `Estimate`, or a list of them. It should simulate with a fixed seed, so that its answers
        differ only through the data. The error of an `Estimate` is added to the interval.
    data : object
        An array of durations, the result of a reader, a tuple of paired arrays, or a dict of these.

        - The units of `Lifetimes` are drawn one by one.
        - Durations, stoppages and customers are drawn in blocks of consecutive values, which
          preserve the correlation between neighbours.
        - Events are drawn in whole cycles between returns to their most common state.
    resamples : int, default 200
        Number of resamples, at least 39.
    seed : int, default 0
        Seed of the random numbers that choose the resamples.
    block : int, optional
        The length of the blocks, at most half of the data. By default it is 1, or more if
        neighbours are correlated. It is a tenth of the data if long parts, such as days, differ
        from each other.
    progress : bool, optional
        Whether to show a progress bar. By default it is shown in terminals and notebooks.

    Returns
    -------
    Range
        The answer from the original data, with its 95% confidence interval.

    Raises
    ------
    ValueError
        If the data cannot be resampled, or most resamples give no answer. A resample gives no
        answer if `function` raises `ValueError` or returns NaN.

    Warns
    -----
    IntervalWarning
        If the data have fewer than 20 independent observations or blocks, are few and skewed, or
        have a level that drifts. For `Lifetimes`, only the failures count towards the 20. Also if
        more than 1% of the resamples give no answer.

    Notes
    -----
    The library's warnings from inside `function` are shown only for the original data.

    Examples
    --------
    >>> import numpy as np
    >>> from fluidlib import traces
    >>> repairs = np.random.default_rng(0).gamma(4, 10, size=200)
    >>> f"{traces.bootstrap(np.mean, repairs):.0f}"
    '39 (36 to 42)'
    """
    if not callable(function):
        raise ValueError("bootstrap takes a function first, and then its data")
    resamples = checks.count("resamples", resamples, least=_FEWEST_RESAMPLES, most=10**6)
    if block is not None:
        block = checks.count("block", block)
    draw, pieces, doubts = _resampler(data, block)
    generator = np.random.default_rng(streams.subseed(seed, "bootstrap"))
    value, noise = _value_and_error(function(data))
    answers = []
    problem = "the answer is not a number"
    with warnings.catch_warnings(), progress_bar(resamples, progress, "resampling") as bar:
        warnings.simplefilter("ignore", FluidlibWarning)
        for _ in range(resamples):
            try:
                answer, _ = _value_and_error(function(draw(generator)))
                answers.append(answer)
            except ValueError as error:
                problem = str(error)
            bar.update()
    values = np.array([answer for answer in answers if not np.isnan(answer).any()])
    if len(values) < resamples / 2:
        raise ValueError(f"most resamples of the data give no answer: {problem}")
    if len(values) < _NEARLY_ALL * resamples:
        warn(
            f"the confidence interval leaves out {resamples - len(values)} of {resamples} "
            f"resamples, which gave no answer, so it is too narrow: {problem}",
            IntervalWarning,
        )
    for doubt in dict.fromkeys(doubts):
        warn(
            f"{doubt}, so the confidence interval may be too narrow: collect more data",
            IntervalWarning,
        )
    low, high = _percentile_limits(values, pieces)
    # The error of a simulation is independent of that of the data, so they add in quadrature.
    with np.errstate(invalid="ignore"):  # an end may be infinite
        low = np.fmin(low, value - np.hypot(np.maximum(value - low, 0), noise))
        high = np.fmax(high, value + np.hypot(np.maximum(high - value, 0), noise))
    return Range(value[()], low[()], high[()], values)  # [()] makes a 0-d array a scalar


def _value_and_error(answer: object) -> tuple[Floats, Floats]:
    """Return an answer as an array, and the half-width of its simulation error."""
    if isinstance(answer, Estimate):
        return np.asarray(answer.mean, float), np.nan_to_num(np.asarray(answer.half_width, float))
    if isinstance(answer, list | tuple):
        values, errors = zip(*map(_value_and_error, answer), strict=True)
        return np.array(values), np.array(errors)
    value = np.asarray(answer)
    if value.dtype.kind not in "biuf":
        raise ValueError(
            "function must return a number, an Estimate or a list of them, not "
            + type(answer).__name__
        )
    return value.astype(float), np.zeros(value.shape)


def _percentile_limits(values: Floats, pieces: int) -> tuple[Floats, Floats]:
    """Return percentiles, widened as Student's t widens those of a mean of `pieces` values."""
    freedom = max(pieces - 1, 1)
    student = special.stdtrit(freedom, 0.025)
    bessel = math.sqrt(1 + 1 / freedom)  # resampling gives the variance with n in place of n - 1
    tail = special.ndtr(student * bessel)
    rank = max(1, round(tail * (len(values) + 1)))
    ordered = np.sort(values, axis=0)
    return ordered[rank - 1], ordered[-rank]


Draw = Callable[[np.random.Generator], Any]


class Resampler(NamedTuple):
    """A function that draws a resample, and what is known of its reliability."""

    draw: Draw
    pieces: int  # independent observations or blocks, in the part of the data that has the fewest
    doubts: list[str]  # reasons why the confidence interval may be too narrow


def _resampler(data: object, block: int | None) -> Resampler:
    if isinstance(data, Lifetimes):
        shares = data.count / data.units
        pieces = data.failures
        return Resampler(
            lambda rng: replace(data, count=rng.multinomial(data.units, shares)),
            pieces,
            _doubt_if_few(pieces),
        )
    if isinstance(data, Record):
        both = _resampler({"up": data.up, "repair": data.repair}, block)
        return both._replace(draw=lambda rng: replace(data, **both.draw(rng)))
    if isinstance(data, Mapping):
        parts = {name: _resampler(part, block) for name, part in data.items()}
        kind = Stoppages if isinstance(data, Stoppages) else dict
        return Resampler(
            lambda rng: kind({name: part.draw(rng) for name, part in parts.items()}),
            min((part.pieces for part in parts.values() if part.pieces), default=0),
            [doubt for part in parts.values() for doubt in part.doubts][:1],
        )
    if isinstance(data, pd.DataFrame):
        return _cycle_resampler(data, block)
    if isinstance(data, tuple | list) and len(data) and np.ndim(data[0]):
        return _paired_resampler(data, block)
    if not np.size(data):  # type: ignore[arg-type]
        return Resampler(lambda rng: data, 0, [])
    alone = _paired_resampler([data], block)
    return alone._replace(draw=lambda rng: alone.draw(rng)[0])


def _paired_resampler(series: Any, block: int | None) -> Resampler:
    """Resample arrays whose entries belong together. A placeholder 0 stays in front."""
    arrays = [checks.array("data", values) for values in series]
    if len({len(values) for values in arrays}) > 1:
        raise ValueError(
            "the arrays in data must have equal lengths; pass unrelated samples in a dict"
        )
    fixed = 1 if has_placeholder(series[0]) else 0
    order = _block_resampler([values[fixed:] for values in arrays], block)

    def draw(rng: np.random.Generator) -> tuple[Floats, ...]:
        rows = np.append(np.arange(fixed), fixed + order.draw(rng))
        first, *others = (values[rows] for values in arrays)
        return (first.view(Gaps) if fixed else first, *others)

    return order._replace(draw=draw)


def _block_resampler(series: list[Floats], block: int | None) -> Resampler:
    """Resample the indices of the series, in blocks that wrap around at the end."""
    size = len(series[0])
    chosen = block is not None
    if block is None:
        memory = max(_correlated_lags(values) for values in series)
        block = max(1, min(round(memory * size ** (1 / 3)), size // _FEWEST_BLOCKS))
    if block > max(1, size // 2):
        raise ValueError(f"block must be at most half of the data's length, {size}")
    doubts = _doubt_if_few(math.ceil(size / block))
    if any(map(_is_small_and_skewed, series)):
        doubts.append(
            f"the data are skewed, and {size} values give only a rough estimate of the mean"
        )
    p_value = min(_drift_p_value(values, block, parts) for values in series for parts in _PARTS)
    if p_value < _CLEAR_DRIFT:
        doubts.append("the level of the data changes during the log")
    if p_value < _POSSIBLE_DRIFT and not chosen:
        block = max(block, size // _FEWEST_BLOCKS)
    blocks = math.ceil(size / block)

    def places(rng: np.random.Generator) -> NDArray[np.int64]:
        starts = rng.integers(size, size=(blocks, 1))
        return (starts + np.arange(block)).ravel()[:size] % size

    return Resampler(places, blocks, doubts[:1])


def _doubt_if_few(pieces: int) -> list[str]:
    if pieces >= _FEWEST_PIECES:
        return []
    return [f"the data hold only {pieces} independent observations or blocks"]


def _is_small_and_skewed(values: Floats) -> bool:
    """Whether the sample may have missed a long tail, and so looks more precise than it is."""
    if not np.ptp(values):
        return False
    imprecise = values.var() > len(values) * values.mean() ** 2 / _ROUGH_MEAN**2
    return imprecise and scipy.stats.skew(values) > _SKEWED


def _drift_p_value(values: Floats, block: int, parts: int) -> float:
    """Return the p-value of an F test that the block means have one level in all `parts`."""
    means = values[: len(values) // block * block].reshape(-1, block).mean(axis=1)
    if len(means) < _BLOCKS_PER_PART * parts or not np.ptp(means) > NO_VARIATION * abs(means).max():
        return 1.0
    return float(scipy.stats.f_oneway(*np.array_split(means, parts)).pvalue)


def _correlated_lags(values: Floats) -> int:
    """Count the leading lags at which the autocorrelation is significant."""
    strengths = np.append(abs(correlations(values)[1:]), 0)
    return int(np.argmax(strengths < _STANDARD_ERRORS / math.sqrt(len(values))))


def _cycle_resampler(log: pd.DataFrame, block: int | None) -> Resampler:
    """Resample a sample path. It must not jump, so it is cut only at returns to one state."""
    if "time" not in log or "level" not in log:
        raise ValueError("a DataFrame must be a log from read_events; pass other tables as arrays")
    state_columns = [name for name in log if name != "time"]
    states = log.groupby(state_columns, dropna=False).ngroup().to_numpy()
    commonest = np.bincount(states).argmax()
    cuts = np.flatnonzero(states == commonest)
    if len(cuts) <= _FEWEST_CYCLES:
        raise ValueError(
            "the log cannot be resampled, since it does not return to any state often enough"
        )
    times = log["time"].to_numpy(float)
    waits = np.diff(times, append=times[-1])
    sizes = np.diff(cuts)
    order = _block_resampler([np.diff(times[cuts])], block)

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        cycles = order.draw(rng)
        lengths = sizes[cycles]
        new_starts = np.cumsum(lengths) - lengths
        middle = np.repeat(cuts[cycles] - new_starts, lengths) + np.arange(lengths.sum())
        # The rows before the first cut and after the last one stay as they are.
        rows = np.concatenate([np.arange(cuts[0]), middle, np.arange(cuts[-1], len(log))])
        moments = times[0] + np.append(0, np.cumsum(waits[rows[:-1]]))
        return log.iloc[rows].assign(time=moments).reset_index(drop=True)

    return order._replace(draw=draw)
