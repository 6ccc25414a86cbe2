"""A disk cache of compiled kernels. This is the only file that uses Numba's undocumented parts.

Numba's own cache checks the date of one source file, so it misses an edit to a called function in
another file. It also trusts a damaged entry, and two processes that compile at the same time can
corrupt its index. Our cache writes each entry atomically to its own file, with a checksum. The key
includes a digest of all the simulation code. Any problem with an entry causes only a recompilation.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs

from fluidlib import sources
from fluidlib.errors import FluidlibWarning, warn

# Limits on the folder, which would otherwise grow with every change of the code
KEPT_DAYS = 30  # since an entry was last used
MOST_BYTES = 200 * 2**20

_HOME = Path(__file__).parent
_WITHOUT_KERNELS = {_HOME / "companion", _HOME / "traces", _HOME / "bundled"}
_SOURCES = [path for path in sources.modules(_HOME) if _WITHOUT_KERNELS.isdisjoint(path.parents)]
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
# Kernels allocate nothing, so they need no reference counts, which would cost more than an event.
_LEAN_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
_DEFINED: set[tuple[str, str]] = set()  # a kernel that is defined twice has been reloaded


def folder() -> Path:
    """Return the folder of compiled kernels. It is safe to delete at any time."""
    home = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("fluidlib")
    return Path(home, "fluidlib-kernels")


def njit(function: Callable[..., Any], **options: Any) -> Any:
    """Apply `numba.njit` with our cache; or without it, if this Numba's internals are unknown."""
    if not _numba_is_supported():
        return numba.njit(function, **options)
    name = function.__module__, function.__qualname__
    if name in _DEFINED and _sources_changed():
        # A reloaded kernel must not share its symbol with old machine code from the disk.
        function.__qualname__ += uuid.uuid4().hex
    _DEFINED.add(name)
    dispatcher: Any = numba.njit(function, **options | _LEAN_OPTIONS)
    if Path(function.__code__.co_filename) in _SOURCES:
        dispatcher._cache = _Cache(function)
    return dispatcher


@functools.cache
def _numba_is_supported() -> bool:
    with contextlib.suppress(AttributeError):
        plain: Any = numba.njit(lambda: None)
        methods = {name for name in dir(plain._cache) if not name.startswith("_")}
        saving = {"_reduce", "_rebuild"} <= set(dir(numba.core.compiler.CompileResult))
        options = all(hasattr(numba.core.cpu.CPUTargetOptions, name) for name in _LEAN_OPTIONS)
        if options and saving and methods <= set(dir(_Cache)):
            return True
    message = f"Numba {numba.__version__} is not supported by fluidlib's cache"
    warn(f"{message}: kernels run slower, and are compiled in every process", FluidlibWarning)
    return False


def _dates() -> list[int | None]:
    return [path.stat().st_mtime_ns if path.exists() else None for path in _SOURCES]


_DATES = _dates()
_CODES = [path.read_bytes() for path in _SOURCES]


@functools.cache
def version() -> str:
    """Return a digest of the simulation code, as it was when this process loaded it.

    Parsing the code takes a noticeable time, so the digest is itself cached, under a hash of the
    source files.
    """
    path = folder() / f"version-{hashlib.sha256(b''.join(_CODES)).hexdigest()[:32]}.nbc"
    if kept := _load(path):
        return kept.decode()
    digest = sources.digest(_CODES)
    _save(path, digest.encode())
    return digest


def _sources_changed() -> bool:
    """Whether a source file changed after the import, so that either version may be loaded."""
    return _dates() != _DATES


class _Cache:
    """The cache of one kernel. Numba tries to load from it, and otherwise compiles and saves."""

    cache_path = None
    enable = disable = flush = lambda self: None

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        with contextlib.suppress(Exception):  # after any error, the kernel is compiled again
            payload = _load(self._path(signature, context.codegen()))
            if payload and not _sources_changed():
                return numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Code with dynamic globals contains addresses that are valid only in this process.
        if compiled.library.has_dynamic_globals or _sources_changed():
            return
        with contextlib.suppress(Exception):  # a kernel that cannot be saved still runs
            _save(self._path(signature, compiled.codegen), pickle.dumps(compiled._reduce()))

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = (sys.version, numba.__version__, np.__version__, codegen.magic_tuple())
        settings = [getattr(numba.config, name) for name in _SETTINGS]
        key = hashlib.sha256(repr((version(), signature, tools, settings)).encode())
        return folder() / f"{self.name}-{key.hexdigest()[:32]}.nbc"


def _load(path: Path) -> bytes | None:
    """Return what `_save` wrote, or None if the file is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # mark the entry as used, so that it is not pruned
    checksum, payload = content[:32], content[32:]  # SHA-256 has 32 bytes
    return payload if checksum == _checksum(path, payload) else None


def _save(path: Path, payload: bytes) -> None:
    draft = path.with_name(f"{uuid.uuid4().hex}.part")
    with contextlib.suppress(OSError):  # for example, a full disk
        path.parent.mkdir(parents=True, exist_ok=True)
        _prune(path.parent)
        try:
            draft.write_bytes(_checksum(path, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


@functools.cache
def _prune(kernels: Path) -> None:
    """Once in a process, delete old entries, and the least recently used beyond the size limit."""
    entries = []
    for path in (*kernels.glob("*.nbc"), *kernels.glob("*.part")):
        with contextlib.suppress(OSError):
            entries.append((path.stat().st_mtime, path.stat().st_size, path))
    total = 0
    for used, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES or time.time() - used > KEPT_DAYS * 86400:
            with contextlib.suppress(OSError):
                path.unlink()
