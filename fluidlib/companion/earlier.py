"""Protecting a user's files: we replace only unchanged files that a manifest lists as ours.

Any other file is first copied to `earlier/1`, `earlier/2` and so on. So are results for which the
new results are no substitute. Old copies are deleted by the same rule, so a copy that holds a
user's file is kept.
"""

import json
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from fluidlib.companion import catalog, manifest, parameters, store

FOLDER = Path("earlier")
LATEST = 5  # this many of the latest copies are always kept
_NOTE = Path("why-this-is-here.txt")
# Copies are recognised by this text, including those of earlier releases, so it must not change.
_ADVICE = "\n\nOld copies are removed in time. To keep this one, rename it.\n"
_RECORDS = (manifest.FILE, store.SWEEP_RECORD)


def vouched(folder: Path) -> set[Path]:
    """Return the `folder`'s manifests, and the files they list that are unchanged."""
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
    """Move the `new` files from `stage` to `out`, and remove the `outdated` files that are ours.

    `losses` maps each reason for keeping a copy to the files to copy. Return the notices for the
    user. After an error, `out` is unchanged.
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
        losses = {**losses, f"These files were edited, or no manifest lists them: {names}.": theirs}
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
    """Delete old copies, and return a notice for each.

    The latest copies are kept. So are two copies for each notebook: the one that is most like a
    default run, and the latest of the most complete ones.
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
        f"The older copy {copy} was removed, to limit the number of copies." for copy in surplus
    ]


def _completeness(copy: Path, name: str) -> int:
    """Count the notebook's results in a copy, among those that every full run makes."""
    present = {file.stem for file in store.files(copy, store.folders(name))}
    return len(present & (catalog.committed_titles(name).keys() - catalog.ONLY_FOR_THE_PAPER))


def _likeness_to_default_run(copy: Path, name: str) -> tuple[bool, bool, int, int]:
    """Rank results by: the paper's model, the paper's scale, fewest changes, and most files."""
    entry = manifest.entry(copy, name)
    given = entry.get("parameters", {})
    return (
        entry.get("as_printed", False),
        given.get("scale") == "paper",
        -len(manifest.changes(parameters.defaults(name), given)),
        len(store.files(copy, store.folders(name))),
    )
