"""Files of results: reading and writing CSV, and replacing a run completely or not at all.

The command needs this module before it can start a kernel, so pandas is imported only where used.
"""

import contextlib
import itertools
import os
import platform
import shutil
import signal
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

from fluidlib.companion.catalog import PAPERS

if TYPE_CHECKING:
    import pandas as pd

RESULTS = Path("data", "results")
SCORECARD = RESULTS / "scorecard.csv"
REPORT = Path("index.html")
GUIDE = Path("html", "reviewing.html")
DIFFERENCES = Path("figures", "differences.png")
SWEEP_RECORD = Path("sweep", "sweep.json")
# The pages about all the notebooks of a folder, each with its template
SHARED_PAGES = {
    REPORT: "index.html.j2",
    Path("figures", "README.md"): "gallery.md.j2",
    Path("docs", "errata.md"): "errata.md.j2",
    Path("docs", "power.md"): "power.md.j2",
}
# Ctrl-C, `kill`, and a closed terminal where there is such a signal
STOP_SIGNALS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]
_SCRATCH = f".fluidlib-{zlib.crc32(os.fsencode(platform.node())):x}-"


class RunFailed(RuntimeError):
    """A run could not finish, for a reason other than invalid input."""


def page_of(name: str) -> Path:
    return Path("html", f"{name}.html")


def executed_of(name: str) -> Path:
    return Path("notebooks", f"{name}.ipynb")


def folders(name: str) -> list[Path]:
    """Return the folders that a notebook writes, relative to the output folder."""
    return [RESULTS / name, Path("figures", name)]


def write_text(path: Path, text: str) -> None:
    """Write the same bytes on every system, creating the folder if necessary."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, "utf-8", newline="\n")


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """Write a table of text, such as one from `read_csv`."""
    write_text(path, table.to_csv(index=False, lineterminator="\n"))


def read_csv(path: Path) -> "pd.DataFrame":
    """Read a table, keeping every cell as text."""
    import pandas as pd

    return pd.read_csv(path, dtype=str, na_filter=False)


def notebooks_in(out: Path) -> list[str]:
    """Return the notebooks that have results under `out`."""
    return [name for name in PAPERS if (out / RESULTS / name / "scorecard.csv").is_file()]


def _try_lock(folder: Path) -> int | None:
    """Lock a `folder`. Return a descriptor to close for unlocking, or None if it is already locked.

    The system releases the lock when the process ends in any way, and no file is left behind.
    """
    if sys.platform == "win32":
        try:
            return os.open(folder / ".fluidlib.lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except (FileExistsError, PermissionError):
            return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    except OSError:
        pass  # results are still written on a file system without locks
    return descriptor


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the lock of a `folder`, first waiting for any other run that holds it."""
    if (descriptor := _try_lock(folder)) is None:
        print(f"waiting for another run to finish writing {folder}", file=sys.stderr, flush=True)
    while descriptor is None:
        time.sleep(0.1)
        descriptor = _try_lock(folder)
    try:
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def staging(out: Path) -> Iterator[Path]:
    """Create a temporary folder inside `out`, from which `install` can move files atomically."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{_SCRATCH}{os.getpid()}-", dir=out))
    except OSError as error:
        raise ValueError(
            f"the output folder {str(out)!r} cannot be written: {error.strerror}"
        ) from None
    try:
        _remove_abandoned(out)
        yield folder.resolve()
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _remove_abandoned(out: Path) -> None:
    """Remove the temporary folders of killed runs. Only this machine's runs can be recognised."""
    for folder in out.glob(f"{_SCRATCH}*"):
        process = folder.name.removeprefix(_SCRATCH).partition("-")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def kept_on_error(stage: Path, out: Path) -> Iterator[None]:
    """If moving a finished run into `out` fails, keep the run in a subfolder `finished-N`."""
    try:
        yield
    except (OSError, ValueError) as error:
        places = (out / f"finished-{number}" for number in itertools.count(1))
        kept = stage.rename(next(place for place in places if not place.exists()))
        raise RunFailed(
            f"the results could not be moved into {out} ({error}), so they are kept in {kept}"
        ) from None


def files(root: Path, paths: Iterable[Path]) -> list[Path]:
    """Return the files at or under these `paths` of `root`, relative to `root`."""
    found = (file for path in paths for file in [root / path, *sorted((root / path).rglob("*"))])
    return [file.relative_to(root) for file in found if file.is_file()]


def copy(source: Path, target: Path, paths: Iterable[Path]) -> None:
    """Copy files, given by relative `paths`, from `source` to `target`."""
    for path in paths:
        (target / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source / path, target / path)


def carry_over(out: Path, stage: Path) -> None:
    """Copy in the earlier results of notebooks that did not run, and join all the scorecards."""
    import pandas as pd

    for name in set(notebooks_in(out)) - set(notebooks_in(stage)):
        copy(out, stage, files(out, folders(name)))
    cards = [read_csv(stage / RESULTS / name / "scorecard.csv") for name in notebooks_in(stage)]
    write_csv(pd.concat(cards), stage / SCORECARD)


def install(stage: Path, out: Path, new: Sequence[Path], removed: Sequence[Path]) -> None:
    """Move the `new` files to `out`, and delete the `removed` ones. After an error, undo it all.

    Each file is replaced atomically, so that even a killed process leaves a complete manifest.
    """
    done = []
    with staging(out) as backup, uninterrupted():
        copy(out, backup, [path for path in [*new, *removed] if (out / path).is_file()])
        try:
            for path in [*removed, *new]:
                if path in removed:
                    (out / path).unlink()
                else:
                    (out / path).parent.mkdir(parents=True, exist_ok=True)
                    (stage / path).replace(out / path)
                done.append(path)
        except OSError:
            for path in reversed(done):
                if path in new:
                    (out / path).replace(stage / path)
                if (backup / path).is_file():
                    shutil.move(backup / path, out / path)
            raise
        finally:
            for folder in {folder for path in done for folder in path.parents[:-1]}:
                with contextlib.suppress(OSError):  # only empty folders are removed
                    os.removedirs(out / folder)


@contextlib.contextmanager
def handling(numbers: Iterable[int], handler: Any) -> Iterator[None]:
    """Install a `handler` for these signals temporarily. This works only in the main thread."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    usual = {number: signal.signal(number, handler) for number in numbers if in_main_thread}
    try:
        yield
    finally:
        for number, earlier in usual.items():
            signal.signal(number, earlier)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Delay stop signals until the end of a short block that must not be left half done."""
    caught: list[int] = []
    try:
        with handling(STOP_SIGNALS, lambda number, _: caught.append(number)):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)
