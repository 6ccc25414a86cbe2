"""Comparing a run with the committed results."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from fluidlib.companion import catalog, manifest, store

# Another processor rounds differently, and that can reorder two events once in a long run.
_RELATIVE, _OF_HALF_WIDTH = 1e-6, 0.01
_SHOWN = 5  # differences for each file
_HALF_WIDTHS = {"ours": "half_width", "against": "against_half_width"}
_FORMAT_1_WORDS = {"verdict": {"consistent": "reproduced"}}


def check(run: Path, reference: Path = catalog.HOME) -> bool:
    """Print what moved between the `reference` and a `run`, and say whether nothing did."""
    names = [name for name in catalog.PAPERS if (run / store.RESULTS / name).is_dir()]
    if not names:
        raise ValueError(f"there are no results under {str(run)!r}: run `fluidlib reproduce` first")
    ours, theirs = manifest.read(run), manifest.read(reference)
    names = [name for name in catalog.PAPERS if name in names or name in ours["notebooks"]]

    found: dict[Path, list[str]] = {store.SCORECARD: []}
    for name in names:
        new, old = (m["notebooks"].get(name, {}) for m in (ours, theirs))
        if changed := manifest.changes(old.get("parameters", {}), new.get("parameters", {})):
            print(f"note: {name} was run with {'; '.join(changed)}")
        older = manifest.format_of(new) if manifest.format_of(new) < manifest.format_of(old) else 0
        if older:
            print(
                f"note: {name} has results of format {older}, so only what they hold is "
                "compared. An earlier fluidlib made them, and may have drawn other random numbers."
            )
        folder = store.RESULTS / name
        files = {path.name for root in (run, reference) for path in (root / folder).glob("*.csv")}
        for path in [store.SCORECARD, *(folder / file for file in sorted(files))]:
            if (run / path).is_file() or path.as_posix() in ours["checksums"] or not older:
                lines = differences(run / path, reference / path, name, older)
                found[path] = list(dict.fromkeys([*found.get(path, ()), *lines]))
    compared = f"{len(found)} tables of {len(names)} of {len(catalog.PAPERS)} notebooks"
    for picture, digest in ours["checksums"].items():
        whole = (run / picture).is_file() and manifest.checksum(run / picture) == digest
        if picture.startswith("figures/") and not whole:
            found[Path(picture)] = ["missing, or changed since the run"]

    moved = {path: lines for path, lines in found.items() if lines}
    for path, shown in moved.items():
        for line in shown[:_SHOWN]:
            print(f"{path.as_posix()}: {line}")
        if len(shown) > _SHOWN:
            print(f"{path.as_posix()}: and {len(shown) - _SHOWN:,} more")
    verdict = f"{len(moved)} files differ from" if moved else "All agree with"
    print(f"Compared {compared}. {verdict} the committed results.")
    return not moved


def differences(new_path: Path, old_path: Path, name: str, older: int = 0) -> Iterator[str]:
    """How a table differs, in the rows of one notebook. `older` is a run's earlier format, or 0."""
    if not (new_path.is_file() and old_path.is_file()):
        yield "missing from this run" if old_path.is_file() else "not among the committed results"
        return
    try:
        new, old = store.read_csv(new_path), store.read_csv(old_path)
    except ValueError:
        yield "cannot be read as a table"
        return
    if "notebook" in new and "notebook" in old:
        new, old = (table[table["notebook"] == name] for table in (new, old))
    if older == 1:
        new, old = new.drop(columns="resolution", errors="ignore"), old.replace(_FORMAT_1_WORDS)
    if older:
        old = old[[column for column in old if column in new]]
    if len(new) != len(old) or list(new) != list(old):
        yield f"has {len(new)} rows of {list(new)}, not {len(old)} of {list(old)}"
        return
    old = old.set_axis(new.index)
    for column in old:
        for row in old.index[_moved(old, new, column)]:
            what = f" ({old.at[row, 'quantity']})" if "quantity" in old else ""
            before, after = old.at[row, column][:60], new.at[row, column][:60]
            yield f"row {row + 2}{what}, {column}: {before!r} is now {after!r}"


def _moved(old: pd.DataFrame, new: pd.DataFrame, column: str) -> pd.Series:
    """For each row, whether its text has changed, and by more than a number's rounding."""
    was, now = (pd.to_numeric(table[column], errors="coerce") for table in (old, new))
    allowed = _RELATIVE * abs(was)
    beside = _HALF_WIDTHS[column] if _HALF_WIDTHS.get(column) in old else f"{column} half_width"
    if beside in old:
        allowed = np.fmax(allowed, _OF_HALF_WIDTH * pd.to_numeric(old[beside], errors="coerce"))
    return (old[column] != new[column]) & ~(abs(was - now) < allowed)
