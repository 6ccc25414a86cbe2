"""`fluidlib check`: comparing a run with the committed results, by numbers or by verdicts."""

import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from fluidlib.companion import catalog, manifest, store, verdicts
from fluidlib.companion.console import say

# Another processor rounds differently, and that can reorder two events once in a long run.
_RELATIVE_TOLERANCE = 1e-6
_HALF_WIDTH_TOLERANCE = 0.01
_SHOWN = 5  # differences to print for each file
_EXCERPT = 60  # characters to print of a cell that has changed
_HALF_WIDTHS = {"ours": "half_width", "against": "against_half_width"}
_FORMAT_1_WORDS = {"verdict": {"consistent": "reproduced"}}


def check(run: Path, reference: Path = catalog.HOME) -> bool:
    """Print the differences between a `run` and the `reference`. Return whether there are none."""
    names = _notebooks(run)
    recorded = manifest.read(run)
    with contextlib.suppress(ValueError):  # a file that cannot be read is named below
        _say_changes(run, reference, names)
    if _say_notes(run, reference, names) & {"seed", "scale"}:
        advice = f"try `fluidlib check --verdicts {run}`"
        say(f"note: simulated numbers change with the seed and the scale: {advice}")

    found: dict[Path, list[str]] = {store.SCORECARD: []}
    for name in names:
        older = _older_format(run, reference, name)
        folder = store.RESULTS / name
        files = {path.name for root in (run, reference) for path in (root / folder).glob("*.csv")}
        for path in [store.SCORECARD, *(folder / file for file in sorted(files))]:
            is_held = (run / path).is_file() or path.as_posix() in recorded["checksums"]
            if not older or (is_held and not path.name.startswith("figure_")):
                lines = differences(run / path, reference / path, name, older)
                found[path] = list(dict.fromkeys([*found.get(path, ()), *lines]))
    compared = f"{len(found)} tables of {len(names)} of {len(catalog.PAPERS)} notebooks"
    for picture, digest in recorded["checksums"].items():
        whole = (run / picture).is_file() and manifest.checksum(run / picture) == digest
        if picture.startswith("figures/") and not whole:
            found[Path(picture)] = ["missing, or changed since the run"]

    moved = {path: lines for path, lines in found.items() if lines}
    for path, shown in moved.items():
        for line in shown[:_SHOWN]:
            say(f"{path.as_posix()}: {line}")
        if len(shown) > _SHOWN:
            say(f"{path.as_posix()}: and {len(shown) - _SHOWN:,} more")
    verdict = f"{len(moved)} files differ from" if moved else "All agree with"
    say(f"Compared {compared}. {verdict} the committed results.")
    return not moved


def check_verdicts(run: Path, reference: Path = catalog.HOME) -> bool:
    """Print the verdicts of a `run` that have changed. Return whether none is a contradiction."""
    names = _notebooks(run)
    counts = Counter(change.kind for change in _say_changes(run, reference, names))
    _say_notes(run, reference, names)
    listed = "; ".join(f"{kind}: {count}" for kind, count in counts.items())
    compared = f"{len(names)} of {len(catalog.PAPERS)} notebooks"
    say(f"Compared the verdicts, findings and checks of {compared}.")
    say(f"Changes ({listed})." if counts else "None has changed.")
    holds = verdicts.CONTRADICTION not in counts
    say(f"This run {'does not contradict' if holds else 'contradicts'} the committed results.")
    return holds


def _notebooks(run: Path) -> list[str]:
    """Return the notebooks that have results in the run, or that its manifest lists."""
    names = [name for name in catalog.PAPERS if (run / store.RESULTS / name).is_dir()]
    if not names:
        raise ValueError(f"there are no results under {str(run)!r}: run `fluidlib reproduce` first")
    listed = manifest.read(run)["notebooks"]
    return [name for name in catalog.PAPERS if name in names or name in listed]


def _say_changes(run: Path, reference: Path, names: list[str]) -> list[verdicts.Change]:
    found = []
    for name in names:
        found += verdicts.changes(run, reference, name, manifest.entry(run, name))
    found = verdicts.most_serious_first(found)
    for change in found:
        say(str(change))
    return found


def _say_notes(run: Path, reference: Path, names: list[str]) -> set[str]:
    """Print how the run's setup differs from the reference's. Return the changed parameters."""
    differing = set()
    for name in names:
        new, old = manifest.entry(run, name), manifest.entry(reference, name)
        if changed := manifest.changes(old.get("parameters", {}), new.get("parameters", {})):
            say(f"note: {name} was run with {'; '.join(changed)}")
            differing |= {change.split()[0] for change in changed}
        if not new.get("as_printed", True):
            say(f"note: {name} was not run with the paper's model, so it has fewer verdicts")
        if older := _older_format(run, reference, name):
            say(
                f"note: {name} has results of format {older}, so only the tables of that format "
                "are compared. An earlier release made them, perhaps with other random numbers."
            )
    return differing


def _older_format(run: Path, reference: Path, name: str) -> int:
    """Return the format of the run's results if it is older than the reference's, or else 0."""
    new, old = (manifest.format_of(manifest.entry(root, name)) for root in (run, reference))
    return new if new < old else 0


def differences(new_path: Path, old_path: Path, name: str, older: int = 0) -> Iterator[str]:
    """Describe each difference between two tables, in the rows of one notebook.

    `older` is the format of the new table if that is an earlier format, and otherwise 0.
    """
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
        new = new.drop(columns="resolution", errors="ignore")
        old = old.replace(_FORMAT_1_WORDS)
    if older:
        old = old[[column for column in old if column in new]]
    if len(new) != len(old) or list(new) != list(old):
        yield f"has {len(new)} rows of {list(new)}, not {len(old)} of {list(old)}"
        return
    old = old.set_axis(new.index)
    for column in old:
        for row in old.index[_changed_rows(old, new, column)]:
            what = f" ({old.at[row, 'quantity']})" if "quantity" in old else ""
            before, after = _excerpts_at_first_difference(old.at[row, column], new.at[row, column])
            yield f"row {row + 2}{what}, {column}: {before!r} is now {after!r}"


def _excerpts_at_first_difference(*texts: str) -> Iterator[str]:
    """Yield an excerpt of each text, starting shortly before the first difference."""
    shared = os.path.commonprefix(texts)  # noqa: RUF071 (these are texts, not paths)
    start = max(0, len(shared) - _EXCERPT // 2)
    for text in texts:
        end = start + _EXCERPT
        yield f"{'...' if start else ''}{text[start:end]}{'...' if text[end:] else ''}"


def _changed_rows(old: pd.DataFrame, new: pd.DataFrame, column: str) -> pd.Series:
    """Return for each row whether its text has changed, by more than the tolerance if a number."""
    was, now = (pd.to_numeric(table[column], errors="coerce") for table in (old, new))
    allowed = _RELATIVE_TOLERANCE * abs(was)
    beside = _HALF_WIDTHS[column] if _HALF_WIDTHS.get(column) in old else f"{column} half_width"
    if beside in old:
        allowed = np.fmax(
            allowed, _HALF_WIDTH_TOLERANCE * pd.to_numeric(old[beside], errors="coerce")
        )
    return (old[column] != new[column]) & ~(abs(was - now) < allowed)
