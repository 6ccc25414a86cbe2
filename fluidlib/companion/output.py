"""Writing new results into an output folder, together with its manifest and its report."""

import contextlib
import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import nbformat

from fluidlib.companion import earlier, manifest, partial, store
from fluidlib.companion.store import REPORT, executed_of, page_of

# Set for the runner's kernels, which only write their files and leave the publishing to it
UNDER_RUNNER = "FLUIDLIB_UNDER_RUNNER"
_ENTRY = Path("entry.json")
_OTHERS_STAY = (
    "The folder already has a more complete run with the same numbers. "
    "Its other results are unchanged."
)
_SHARED_PAGES = [*store.SHARED_PAGES, store.GUIDE, store.DIFFERENCES]


class Published(NamedTuple):
    """Notices for the user in plain text, and the reason if the report could not be written."""

    notices: list[str]
    failure: str = ""


def prepare(out: Path) -> None:
    """Raise `ValueError` if results cannot be written to `out`. Call this before a run."""
    with store.staging(out):
        manifest.read(out)


def save(out: Path, name: str, files: Mapping[str, bytes], entry: dict[str, Any]) -> list[str]:
    """Write a notebook's `files`, and its `entry` in the manifest. Return any notices."""

    def write(folder: Path) -> None:
        tables, pictures = store.folders(name)
        for file, content in files.items():
            home = folder / (pictures if file.endswith((".png", ".pdf")) else tables)
            home.mkdir(parents=True, exist_ok=True)
            (home / file).write_bytes(content)

    if UNDER_RUNNER in os.environ:
        write(out)
        store.write_text(out / _ENTRY, json.dumps(entry))
        return []
    with store.staging(out) as stage:
        write(stage)
        entries = {name: entry | manifest.stamp(name)}
        notices, failure = publish(stage, out, entries, entry["seconds"]["total"])
    return [*notices, failure] if failure else notices


def add_results(stage: Path, results: Path, name: str) -> dict[str, Any]:
    """Copy the `results` that a notebook wrote under the runner to `stage`. Return its entry."""
    store.copy(results, stage, store.files(results, store.folders(name)))
    return json.loads((results / _ENTRY).read_text("utf-8"))


def add_notebook(stage: Path, results: Path, name: str, notebook: Any) -> dict[str, Any]:
    """Put an executed notebook, its `results` and its page into `stage`, and return its entry."""
    store.write_text(stage / executed_of(name), nbformat.writes(notebook) + "\n")
    with contextlib.suppress(Exception):  # `publish` tries again, and reports the error
        _write_page(stage, name)
    return add_results(stage, results, name)


def publish(
    stage: Path,
    out: Path,
    entries: dict[str, dict[str, Any]],
    seconds: float,
    originals: Path | None = None,
) -> Published:
    """Move the results of these notebooks from `stage` to `out`, keeping those of other notebooks.

    The report is written if `stage` has executed notebooks, or if `out` has a report to update.
    Results without an executed notebook are added to that notebook's other results in `out`, if the
    two sets are compatible.
    """
    executed = [name for name in entries if (stage / executed_of(name)).is_file()]
    folders = [folder for name in entries for folder in store.folders(name)]
    with store.kept_on_error(stage, out), store.locked(out):
        reasons = {
            name: _reason_to_keep_a_copy(stage, out, name, entry) for name, entry in entries.items()
        }
        if not executed:
            (name,) = entries
            is_part = partial.left_out(stage, out, name)
            grown = partial.additions(stage, out, name, entries[name]) if is_part else None
            if grown == {}:
                files = partial.results_in(stage, name)
                return Published([*earlier.replace(stage, out, files, [], {}), _OTHERS_STAY])
            if grown:
                partial.join(stage, out, name, grown)
                reasons[name] = ""
        store.carry_over(out, stage)
        stale = [page_of(name) for name in entries if name in executed or reasons[name]]
        pages: list[Path] = []
        notices: list[str] = []
        failure = ""
        if executed or _has_report(out):
            stale.append(REPORT)
            try:
                pages, notices = _write_report(stage, out, entries, executed, stale, originals)
            except Exception as error:  # no error in the report may lose the results
                cause = f"{type(error).__name__}: {error}"
                failure = f"the report could not be written ({cause}), but the results are kept"
        pages += map(executed_of, executed)
        manifest.write(stage, out, entries, seconds, pages)

        new = [*store.files(stage, folders), *pages, store.SCORECARD, manifest.FILE]
        losses = dict.fromkeys(filter(None, reasons.values()), _files_written_by_runs(out))
        notices += earlier.replace(stage, out, new, [*store.files(out, folders), *stale], losses)
    for name in executed:
        _predate_script(out / executed_of(name))
    return Published(notices, failure)


def _has_report(out: Path) -> bool:
    return (out / REPORT).is_file() and b"<title>fluidlib" in (out / REPORT).read_bytes()


def _files_written_by_runs(out: Path) -> list[Path]:
    """Return the files that runs write. The folder may hold others, as the project's root does."""
    paths = [*(_SHARED_PAGES if _has_report(out) else ()), store.SCORECARD, manifest.FILE]
    for name in store.notebooks_in(out):
        paths += [*store.folders(name), page_of(name), executed_of(name)]
    return store.files(out, paths)


def _reason_to_keep_a_copy(stage: Path, out: Path, name: str, entry: Mapping[str, Any]) -> str:
    """Return why a notebook's new results are no substitute for those in `out`, or else ""."""
    recorded = manifest.read(out)
    if (before := recorded["notebooks"].get(name)) is None:
        return ""
    if changed := manifest.changes(before.get("parameters", {}), entry["parameters"]):
        return f"{name} has now run with {'; '.join(changed)}."
    if entry["as_printed"] != before.get("as_printed"):
        return f"{name} has now run with another model."
    if lacking := partial.left_out(stage, out, name):
        more = f" and {len(lacking) - 1} more files" if len(lacking) > 1 else ""
        return f"The new results of {name} lack {lacking[0].name}{more}."
    if not (stage / executed_of(name)).is_file():  # a reader may have edited any cell
        for file in store.files(stage, [store.RESULTS / name]):
            was = recorded["checksums"].get(file.as_posix())
            if file.suffix == ".csv" and was and was != manifest.checksum(stage / file):
                return f"{name} has now given different numbers, for example in {file.name}."
    return ""


def _write_page(stage: Path, name: str) -> None:
    with warnings.catch_warnings(action="ignore"):  # other packages' warnings must not stop a page
        from fluidlib.companion import pages  # slow to import, and a notebook seldom needs it

        notebook = nbformat.read(stage / executed_of(name), 4)
        store.write_text(stage / page_of(name), pages.notebook_page(notebook, name))


def _write_report(
    stage: Path,
    out: Path,
    entries: dict[str, Any],
    executed: list[str],
    stale: list[Path],
    originals: Path | None,
) -> tuple[list[Path], list[str]]:
    """Write the report. Return the pages to publish, and any notices about the `originals`."""
    for name in executed:
        if not (stage / page_of(name)).is_file():
            _write_page(stage, name)
    others = [page for page in map(page_of, store.notebooks_in(stage)) if page not in stale]
    store.copy(out, stage, store.files(out, others))
    with warnings.catch_warnings(action="ignore"):
        from fluidlib.companion import report

        notices = report.write(stage, manifest.read(out)["notebooks"] | entries, originals)
    relinked = sorted(earlier.vouched(out).intersection(others))
    return store.files(stage, [*map(page_of, executed), *relinked, *_SHARED_PAGES]), notices


def _predate_script(notebook: Path) -> None:
    """Make an unpaired notebook older than its script, so that Jupytext still opens it.

    The two files differ after a run in place with other parameters. Jupytext then refuses them
    unless the script is the newer file.
    """
    script = notebook.with_suffix(".py")
    if script.is_file() and "jupytext" not in nbformat.read(notebook, 4).metadata:
        os.utime(notebook, (script.stat().st_mtime - 2,) * 2)
