"""The one rule for files: replace only what a manifest shows that we wrote, unchanged.

All else is first copied to `earlier/1`, `earlier/2`, ..., as are results that the new ones do not
stand in for. Old copies are pruned by the same rule, so one that holds a user's file stays.
"""

import json
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from fluidlib.companion import catalog, manifest, parameters, store

FOLDER = Path("earlier")
LATEST = 5  # copies that are kept in any case
_NOTE = Path("why-this-is-here.txt")
_ADVICE = "\n\nOld copies are removed in time. To keep this one, rename it.\n"
_RECORDS = (manifest.FILE, store.SWEEP_RECORD)


def vouched(folder: Path) -> set[Path]:
    """The files that the `folder`'s manifests list and that are unchanged, and the manifests."""
    listed: dict[str, str] = {}
    records = {record for record in _RECORDS if (folder / record).is_file()}
    for record in records:
        found = json.loads((folder / record).read_text("utf-8"))
        listed |= found.get("checksums", {}) | found.get("pages", {})
    present = {Path(file): digest for file, digest in listed.items() if (folder / file).is_file()}
    return records | {file for file in present if manifest.checksum(folder / file) == present[file]}


def replace(
    stage: Path,
    out: Path,
    new: Sequence[Path],
    outdated: Iterable[Path],
    losses: Mapping[str, Iterable[Path]],
) -> list[str]:
    """Move the `new` files from `stage` to `out`, and remove those of the `outdated` that are ours.

    `losses` gives any reason to keep a copy, with the files to copy. Returns what to tell the
    reader. After an error `out` is as it was.
    """
    ours = vouched(out)
    theirs = [
        file
        for file in new
        if file not in ours
        and (out / file).is_file()
        and manifest.checksum(out / file) != manifest.checksum(stage / file)
    ]
    if theirs:
        names = ", ".join(file.as_posix() for file in theirs)
        losses = {**losses, f"No manifest shows that fluidlib wrote {names} as it was.": theirs}
    removed = [file for file in outdated if file in ours and file not in new]
    if not losses:
        store.install(stage, out, new, removed)
        return []

    why = " ".join(losses)
    copy = FOLDER / str(max((int(path.name) for path in _numbered(out)), default=0) + 1)
    store.copy(out, stage / copy, {file for files in losses.values() for file in files})
    (stage / copy / _NOTE).write_text(why + _ADVICE, "utf-8", "backslashreplace", "\n")
    store.install(stage, out, [*store.files(stage, [copy]), *new], removed)
    return [f"{why} The earlier results are kept in {out / copy}.", *_prune(out)]


def _numbered(out: Path) -> list[Path]:
    found = (path for path in (out / FOLDER).glob("*") if path.name.isdecimal())
    return sorted(found, key=lambda path: int(path.name))


def _is_all_ours(copy: Path) -> bool:
    try:
        noted = (copy / _NOTE).read_text("utf-8").endswith(_ADVICE)
        return noted and set(store.files(copy, [Path()])) <= vouched(copy) | {_NOTE}
    except (OSError, ValueError):
        return False


def _prune(out: Path) -> list[str]:
    """Beside the latest copies, two of each notebook stay: the one that is nearest to a reviewer's
    run, and the latest of its most complete ones.
    """
    copies = list(filter(_is_all_ours, _numbered(out)))
    kept = set(copies[-LATEST:])
    for name in catalog.PAPERS:
        if holding := [copy for copy in copies if name in store.notebooks_in(copy)]:
            kept.add(max(reversed(holding), key=lambda copy: _likeness_to_default_run(copy, name)))
            kept.add(max(reversed(holding), key=lambda copy: _completeness(copy, name)))
    surplus = [copy for copy in copies if copy not in kept]
    for copy in surplus:
        shutil.rmtree(copy, ignore_errors=True)
    return [
        f"The older copy {copy} was removed, so that copies do not pile up." for copy in surplus
    ]


def _completeness(copy: Path, name: str) -> int:
    """How many of the notebook's results it has, of those that every whole run makes."""
    present = {file.stem for file in store.files(copy, store.folders(name))}
    return len(present & (catalog.committed_titles(name).keys() - catalog.ONLY_FOR_THE_PAPER))


def _likeness_to_default_run(copy: Path, name: str) -> tuple[bool, bool, int, int]:
    """Ranks a notebook's results: the paper's model, at its scale, least changed, most complete."""
    entry = manifest.entry(copy, name)
    given = entry.get("parameters", {})
    return (
        entry.get("as_printed", False),
        given.get("scale") == "paper",
        -len(manifest.changes(parameters.defaults(name), given)),
        len(store.files(copy, store.folders(name))),
    )
