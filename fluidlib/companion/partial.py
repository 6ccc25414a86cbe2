"""Adding some of a notebook's results to a folder that holds other results of the same notebook.

New results are added only if they contradict nothing in the folder. So a folder never mixes two
seeds or two models, and its scorecard always matches its tables.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fluidlib.companion import earlier, manifest, store

# The files that list a notebook's results, each with the columns that identify a row
_RECORDS = {
    "contents.csv": ["file"],
    "scorecard.csv": ["item", "quantity"],
    "pooled.csv": ["item", "test"],
    "claims.csv": ["claim"],
    "findings.csv": ["where", "printed"],
    "remarks.csv": ["where"],
    "headline.csv": ["quantity"],
    "answer.csv": ["text"],
    "power.csv": ["estimator"],
}


def results_in(stage: Path, name: str) -> list[Path]:
    """Return the files of a notebook's tables and figures."""
    return [file for file in store.files(stage, store.folders(name)) if file.name not in _RECORDS]


def left_out(stage: Path, out: Path, name: str) -> list[Path]:
    """Return the notebook's files that the manifest of `out` lists and that `stage` lacks."""
    recorded = map(Path, manifest.read(out)["checksums"])
    own = [file for file in recorded if file.parent in store.folders(name)]
    return [file for file in own if not (stage / file).is_file()]


def additions(
    stage: Path, out: Path, name: str, entry: Mapping[str, Any]
) -> dict[Path, Any] | None:
    """Return the records of `out` that gain rows from `stage`, each as a table with all its rows.

    Return None if the results in the two folders cannot be combined.
    """
    recorded = manifest.read(out)
    unchanged = earlier.vouched(out)
    before = recorded["notebooks"].get(name, {})
    same_run = (
        manifest.format_of(before) == manifest.FORMAT_VERSION
        and before.get("as_printed") == entry["as_printed"]
        and not manifest.changes(before["parameters"], entry["parameters"])
    )
    ours = manifest.checksums(stage, results_in(stage, name))
    same_numbers = all(recorded["checksums"].get(file, ours[file]) == ours[file] for file in ours)
    if not (same_run and same_numbers):
        return None

    grown = {}
    for record, key in _RECORDS.items():
        file = store.RESULTS / name / record
        if file not in unchanged:
            return None
        old = store.read_csv(out / file)
        joined = _joined(old, store.read_csv(stage / file), key)
        if joined.duplicated(key).any():
            return None
        if not joined.equals(old):
            grown[file] = joined
    # The new manifest will attribute all the files to one version of the code.
    intact = before["code"] == entry["code"] and unchanged.issuperset(left_out(stage, out, name))
    return grown if intact or not grown else None


def _joined(old: Any, new: Any, key: list[str]) -> Any:
    """Return the `old` rows, together with the `new` rows that differ from them."""
    import pandas as pd

    both = pd.concat([old, new])
    if "bias" in both:  # power.csv has the most sensitive test of each estimator
        both = both.sort_values("bias", key=pd.to_numeric, kind="stable").drop_duplicates(key)
    compared = both.columns.difference(["section"])
    return both.drop_duplicates(compared).reset_index(drop=True)


def join(stage: Path, out: Path, name: str, grown: Mapping[Path, Any]) -> None:
    """Complete `stage` with the notebook's other results from `out`, and the `grown` records."""
    records = [store.RESULTS / name / record for record in _RECORDS]
    store.copy(out, stage, [*left_out(stage, out, name), *records])
    for file, table in grown.items():
        store.write_csv(table, stage / file)
