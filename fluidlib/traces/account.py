"""The account of a log: how each row, each column and all of the time were used."""

import html
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fluidlib.traces.sheet import Sheet
from fluidlib.traces.vocabulary import key, keys


class Accounted:
    """A reader's result, with its account. An object that was built in another way has none.

    `Stoppages` describes the attributes.
    """

    account: Any = None
    columns: Any = None
    left_out: Any = None
    periods: Any = None
    notes: Sequence[str] = ()
    unit: float | None = None

    def _repr_html_(self) -> str | None:
        if self.account is None:
            return None
        table = self.account.to_html(max_rows=20, float_format="{:,.6g}".format)
        roles = ", ".join(f"{title} ({role})" for title, role in self.columns.items())
        lines = [f"Columns: {roles}.", *self.notes]
        return table + "".join(f"<p>{html.escape(line)}</p>" for line in lines)


def attach(
    sheet: Sheet, log: Accounted, totals: pd.DataFrame, periods: pd.DataFrame | None = None
) -> None:
    """Give the `log` its account, and issue the warning with all the notes.

    The `totals` have a row for each machine, or just one row. Rows of the file that belong to no
    machine are counted under "".
    """
    left_out = pd.concat(sheet.left_out or [pd.Series(dtype=object)]).sort_index()
    totals = totals.assign(rows_used=totals.get("rows_used", len(sheet.body)))
    owners = pd.Series(totals.index[0], left_out.index, object)
    if "machine" in sheet:
        names = {key(name): name for name in totals.index}
        cells = sheet.whole[sheet.places["machine"]].reindex(left_out.index)
        owners = keys(cells).astype(object).map(lambda label: names.get(label, ""))
    rows = {"rows_used": totals.pop("rows_used"), "rows_left_out": owners.value_counts()}
    account = pd.DataFrame(rows).fillna(0).astype(int).join(totals)
    roles = dict.fromkeys(sheet.exempt, "named in an option")
    roles |= {place: role for role, place in sheet.places.items()}
    vars(log).update(
        account=account.fillna(0.0),
        columns=pd.Series({title: roles.get(k, "unused") for k, title in enumerate(sheet.header)}),
        left_out=left_out.rename(sheet.row_name) if sheet.tabs else left_out,
        periods=periods,
        notes=sheet.notes,
        unit=sheet.unit,
    )
    sheet.warn_of_notes()
