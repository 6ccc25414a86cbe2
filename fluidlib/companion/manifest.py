"""The manifest, which records how a folder's results were made. See docs/running.md."""

import datetime
import hashlib
import importlib
import json
import os
import platform
import subprocess
import tomllib
from importlib import metadata
from pathlib import Path
from typing import Any

from fluidlib import sources
from fluidlib.companion import catalog, store

FORMAT_VERSION = 4
FILE = Path("manifest.json")
_PACKAGES = ("fluidlib", "numpy", "scipy", "numba", "pandas", "matplotlib", "jupytext", "papermill")


def read(out: Path) -> dict[str, Any]:
    """Return the manifest under `out`, or an empty one."""
    if not (out / FILE).is_file():
        return {"notebooks": {}, "checksums": {}}
    try:
        found = json.loads((out / FILE).read_text("utf-8"))
        version, _ = found["format_version"], found["notebooks"].keys()
    except (ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(
            f"{out / FILE} is not a manifest of fluidlib: choose another folder"
        ) from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(f"{out / FILE} has format version {version}: upgrade fluidlib to use it")
    return {"checksums": {}} | found


def entry(out: Path, name: str) -> dict[str, Any]:
    """Return one notebook's entry in the manifest under `out`, or an empty one."""
    return read(out)["notebooks"].get(name, {})


def stamp(name: str) -> dict[str, Any]:
    """Return the fields of a notebook's entry that identify the code, the date and the machine."""
    today = datetime.datetime.now(datetime.UTC).date()
    return {
        "format_version": FORMAT_VERSION,
        "code": code_digest(name),
        "commit": _commit(),
        "date": today.isoformat(),
        "machine": _machine(),
    }


def format_of(entry: dict[str, Any]) -> int:
    """Return the format of one notebook's results. A folder may mix those of several releases."""
    return entry.get("format_version", 1) if entry else FORMAT_VERSION


def write(
    stage: Path, out: Path, notebooks: dict[str, dict[str, Any]], seconds: float, pages: list[Path]
) -> None:
    """Record a run of these `notebooks` and its `pages`, keeping the other entries of `out`."""
    earlier = read(out)
    entries = earlier["notebooks"] | notebooks
    entries = {name: entries[name] for name in store.notebooks_in(stage) if name in entries}
    folders = [folder for name in notebooks for folder in store.folders(name)]
    # Other notebooks keep their checksums, so that a file edited since its run is still detected.
    sums = {f: c for f, c in earlier["checksums"].items() if Path(f).parent not in folders}
    sums |= checksums(stage, store.files(stage, [store.SCORECARD, *folders]))
    latest = next(iter(notebooks.values()))["parameters"]
    manifest = {
        "format_version": FORMAT_VERSION,
        "commit": _commit(),
        "seed": latest["seed"],
        "scale": latest["scale"],
        "seconds": round(seconds, 1),
        "packages": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
        "machine": _machine(),
        "notebooks": entries,
        "checksums": dict(sorted(sums.items())),
        "pages": dict(sorted((earlier.get("pages", {}) | checksums(stage, pages)).items())),
    }
    store.write_text(stage / FILE, json.dumps(manifest, indent=1) + "\n")


def changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Describe each parameter that differs between two runs, as in `seed = 7, not 0`."""
    new = json.loads(json.dumps(new))  # as it would be read back: a tuple becomes a list
    changed = [key for key in new if key in old and old[key] != new[key]]
    return [f"{key} = {new[key]!r}, not {old[key]!r}" for key in changed]


def checksums(root: Path, files: list[Path]) -> dict[str, str]:
    return {file.as_posix(): checksum(root / file) for file in files}


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file. In a CSV file, Windows line endings count as Unix ones."""
    content = path.read_bytes()
    if path.suffix == ".csv":
        content = content.replace(b"\r\n", b"\n")
    return hashlib.sha256(content).hexdigest()


def _machine() -> dict[str, Any]:
    return {
        "system": platform.system(),
        "architecture": platform.machine(),
        "processor": processor(),
        "cores": os.cpu_count(),
    }


def processor() -> str:
    """Return the processor's name, if the system reports it."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text("utf-8").splitlines() if listing.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def _commit() -> str | None:
    """Return the checkout's commit, with `-dirty` if edited, or the commit that pip installed."""
    if not (catalog.HOME / ".git").exists():
        origin = json.loads(metadata.distribution("fluidlib").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        described = subprocess.run(command, cwd=catalog.HOME, capture_output=True, text=True)
    except OSError:
        return None
    return described.stdout.strip() or None


def code_digest(name: str) -> str:
    """Return a digest of the library, a notebook's code, and its paper's model and numbers."""
    bundled = catalog.PACKAGE / "bundled"
    library = [path for path in sources.modules(catalog.PACKAGE) if bundled not in path.parents]
    helpers = sources.modules(Path(str(importlib.import_module("fluidpapers").__file__)).parent)
    files = [*library, *helpers, catalog.script(name)]
    model = tomllib.loads((catalog.PUBLISHED / f"{name}.toml").read_text("utf-8"))
    return sources.digest(
        [path.read_bytes() for path in files if path.is_file()],
        json.dumps(model, sort_keys=True),
        (catalog.PUBLISHED / f"{name}.csv").read_text("utf-8"),
    )
