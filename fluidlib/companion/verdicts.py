"""Finding the verdicts of a run that differ from the committed ones, and classifying each change.

Here a verdict is the outcome for a printed number, a pooled test, a finding, a remark or a check.
docs/reviewing.md gives the rule for a contradiction.
"""

from pathlib import Path
from typing import Any, NamedTuple

from fluidlib.companion import manifest, store

CONTRADICTION = "contradiction"
LOSS = "loss of precision"
GAIN = "gain of precision"
MISSING = "not computed"
NEW = "new"
KINDS = (CONTRADICTION, LOSS, GAIN, MISSING, NEW)

_AGREEING = {"reproduced", "consistent"}
_PASSING = {*_AGREEING, "differs", "holds", "shown", "not shown", MISSING}
# The files that hold verdicts, each with a template for the label of a row
_LABELS = {
    "scorecard": "{item}, {quantity}",
    "pooled": "pooled test: {item}, {test}",
    "findings": "finding: {where}",
    "remarks": "remark: {where}",
    "claims": "check: {claim}",
}


class Verdict(NamedTuple):
    word: str
    resolution: float = 0.0


class Change(NamedTuple):
    """A verdict that was `before` in the committed results, and that is `now` in a run."""

    kind: str
    notebook: str
    what: str
    before: str
    now: str

    @property
    def is_routine(self) -> bool:
        """Whether a number that agreed still agrees, or a result is only missing or new."""
        return self.kind in (MISSING, NEW) or {self.before, self.now} == _AGREEING

    def __str__(self) -> str:
        return f"{self.kind} in {self.notebook}: {self.what} ({self.before} -> {self.now})"


def changes(run: Path, reference: Path, name: str, entry: dict[str, Any]) -> list[Change]:
    """Return the changed verdicts of one notebook, given its `entry` in the run's manifest."""
    was, now = _read(reference, name), _read(run, name)
    version = manifest.format_of(entry)
    # Another model, or an earlier fluidlib, has its own list of comparisons.
    has_the_same_rows = entry.get("as_printed", True) and version == manifest.FORMAT_VERSION
    found = []
    for what in was | now:
        before, after = was.get(what, Verdict(MISSING)), now.get(what, Verdict(MISSING))
        if version == 1 and {before.word, after.word} == _AGREEING:  # one verdict covered both
            continue
        kind = _kind_of_change(before, after)
        if before.word != after.word and (has_the_same_rows or kind not in (MISSING, NEW)):
            found.append(Change(kind, name, what, before.word, after.word))
    return found


def most_serious_first(found: list[Change]) -> list[Change]:
    """Sort the changes, with contradictions first and routine changes last."""
    return sorted(found, key=lambda change: (change.is_routine, KINDS.index(change.kind)))


def _kind_of_change(before: Verdict, now: Verdict) -> str:
    if now.word not in _PASSING:
        return CONTRADICTION
    if now.word == MISSING:
        return MISSING
    if before.word == MISSING:
        return NEW
    resolutions = dict([before, now])
    if resolutions.keys() == {"reproduced", "differs"}:
        could_see_the_gap = resolutions["reproduced"] <= resolutions["differs"]
        if could_see_the_gap:
            return CONTRADICTION
    if before.word == "differs" or now.word in ("consistent", "not shown"):
        return LOSS
    return GAIN


def _read(folder: Path, name: str) -> dict[str, Verdict]:
    found = {}
    for file, label in _LABELS.items():
        path = folder / store.RESULTS / name / f"{file}.csv"
        try:
            for row in store.read_csv(path).to_dict("records") if path.is_file() else ():
                resolution = float(row.get("resolution") or 0)
                found[label.format_map(row)] = Verdict(word_of(row), resolution)
        except (KeyError, ValueError):
            raise ValueError(f"{path} cannot be read as a table of verdicts") from None
    return found


def word_of(row: Any) -> str:
    """Return the verdict of a row, given as a mapping, from any file that holds verdicts."""
    if "verdict" in row:
        return str(row["verdict"])
    if "holds" in row:
        return "holds" if str(row["holds"]) == "True" else "fails"
    if str(row.get("refuted")) == "True":
        return "refuted"
    return "shown" if str(row["confirmed"]) == "True" else "not shown"
