"""What the verbs return: results that print well, and that make tables."""

import dataclasses
import html
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fluidlib.estimates.estimate import Estimate
from fluidlib.estimates.origin import Traceable

# The fields of a result: `Estimate`s if it was simulated, plain numbers if it was solved.
Number = TypeVar("Number", covariant=True)
Vector = TypeVar("Vector", covariant=True)

_LONGEST_PRINTED = 20  # entries of an array; more would not fit on a line or two
_ENTRIES_OF_LONG = 5  # entries that are printed of a longer array


def describe(value: Any) -> str:
    """A short text for a number, an `Estimate`, an array or a table."""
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
    """Base of results: a `@dataclass(frozen=True, repr=False)` that prints one field a line."""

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
    """A table with a row for each result, and a plain number or text in each cell.

    An `Estimate` takes the columns `name` and `name_half_width`, and a vector takes `name_0`,
    `name_1` and so on. The keys of a mapping become the index. An estimate or a number that is
    not part of a result, such as the difference of two, is named `value`.
    """
    labelled = results if isinstance(results, Mapping) else dict(enumerate(results))
    rows = []
    for result in labelled.values():
        if isinstance(result, Estimate | Real | np.ndarray):
            fields = {"value": result}
        elif dataclasses.is_dataclass(result):
            fields = _shown_fields(result)
        else:
            raise ValueError(f"results must come from `estimate` or its kin, not be {result!r}")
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
