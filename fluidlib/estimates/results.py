"""Printing results, and converting them to tables."""

import dataclasses
import html
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fluidlib.estimates.estimate import Estimate
from fluidlib.estimates.origin import Traceable

# Types of a result's fields: `Estimate` if it was simulated, and float or array if it is exact.
Number = TypeVar("Number", covariant=True)
Vector = TypeVar("Vector", covariant=True)

_LONGEST_PRINTED = 20  # entries of an array; more would not fit on a line or two
_ENTRIES_OF_LONG = 5  # entries that are printed of a longer array


def describe(value: Any) -> str:
    """Format a field of a result as a short text.

    Parameters
    ----------
    value : object
        A number, an `Estimate`, an array or a DataFrame. Anything else is passed to `str`.

    Returns
    -------
    str
        The text. A float has up to 8 significant digits. An array of more than 20 entries shows its
        first 5 and its length, and a DataFrame shows its length and the names of its columns.
    """
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return f"{value:,}"
    if hasattr(value, "columns"):
        return f"a table of {len(value):,} rows: {', '.join(map(str, value.columns))}"
    if isinstance(value, np.ndarray | tuple):
        entries = [describe(entry) for entry in value[:_LONGEST_PRINTED]]
        if len(value) > _LONGEST_PRINTED:
            entries[_ENTRIES_OF_LONG:] = [f"... {len(value):,} in all"]
        return f"[{', '.join(entries)}]"
    return str(value)


class Printable(Traceable):
    """Base class of results, which print with one field on each line.

    A subclass must be a ``@dataclass(frozen=True, repr=False)``. In a notebook it is shown as a
    table. Fields that are None, or are declared with ``repr=False``, are not shown.
    """

    def _rows(self) -> dict[str, str]:
        fields = _shown_fields(self)
        return {name: describe(value) for name, value in fields.items() if value is not None}

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, rows))
        return "\n".join(f"{name:<{width}}  {text}" for name, text in rows.items())

    def _repr_html_(self) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        rows = (row.format(name, html.escape(text)) for name, text in self._rows().items())
        return f"<table>{''.join(rows)}</table>"


def tidy(results: Iterable[object] | Mapping[Any, object]) -> pd.DataFrame:
    """Convert results to a table, with a plain number or text in each cell.

    Parameters
    ----------
    results : iterable or dict
        Results of functions such as ``estimate``, ``exact`` and ``optimize``; or estimates, numbers
        or arrays. The keys of a dict become the index.

    Returns
    -------
    pandas.DataFrame
        A row for each result. A field ``x`` that is an `Estimate` gives the columns ``x`` and
        ``x_half_width``, and a vector gives ``x_0``, ``x_1`` and so on. Fields that are tables are
        omitted. An estimate or number that is not part of a result is named ``value``.

    Raises
    ------
    ValueError
        If an entry is none of those types.

    Examples
    --------
    >>> from fluidlib import estimates, gg1
    >>> from fluidlib.laws import Exponential
    >>> queues = {mean: gg1.Queue(Exponential(1), Exponential(mean)) for mean in (0.5, 0.8)}
    >>> results = {mean: gg1.exact(queue) for mean, queue in queues.items()}
    >>> estimates.tidy(results)[["wait", "gradient"]].round(4)
         wait  gradient
    0.5   0.5       3.0
    0.8   3.2      24.0
    """
    labelled = results if isinstance(results, Mapping) else dict(enumerate(results))
    rows = []
    for result in labelled.values():
        if isinstance(result, Estimate | Real | np.ndarray):
            fields = {"value": result}
        elif dataclasses.is_dataclass(result):
            fields = _shown_fields(result)
        else:
            raise ValueError(
                "each of the results must be a number, an Estimate, or the result of a function "
                f"such as `estimate`, not {result!r}"
            )
        rows.append(
            dict(cell for name, value in fields.items() for cell in _flatten_field(name, value))
        )
    return pd.DataFrame(rows, index=pd.Index(list(labelled)))


def _shown_fields(result: Any) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(result) if field.repr]
    return {name: getattr(result, name) for name in names}


def _flatten_field(name: str, value: Any) -> Iterator[tuple[str, object]]:
    if isinstance(value, Estimate) and not value.ndim:
        yield name, value.mean
        yield f"{name}_half_width", value.half_width
    elif isinstance(value, Estimate | np.ndarray | tuple | list):
        for i, entry in enumerate(value):
            yield from _flatten_field(f"{name}_{i}", entry)
    elif np.isscalar(value):
        yield name, value
