"""Collecting the code that made a result, as one program that can be pasted into its notebook.

The program has the running cell, the earlier cells that it depends on, and every function of
`fluidpapers` that they use, with its helpers and imports. Functions of fluidlib are imported.
"""

import ast
import functools
import importlib
import inspect
import re
import symtable
from collections.abc import Mapping
from typing import Any, NamedTuple

_CALL = re.compile(r"(?<![\w.])\w+(?:\.\w+)+")


class Names(NamedTuple):
    """The global names that some code sets, and those that it needs from elsewhere."""

    stored: set[str]
    needed: set[str]


@functools.cache
def names(code: str) -> Names:
    """Find the global names of some code. A cell with a magic or a syntax error has none."""
    try:
        scopes = [symtable.symtable(code, "cell", "exec")]
    except (SyntaxError, ValueError):
        return Names(set(), set())
    stored = {s.get_name() for s in scopes[0].get_symbols() if s.is_assigned() or s.is_imported()}
    read = set()
    for scope in scopes:
        scopes += scope.get_children()
        # In a function that is named `top`, symtable calls the arguments global too.
        symbols = [s for s in scope.get_symbols() if s.is_global() and not s.is_parameter()]
        read |= {s.get_name() for s in symbols if s.is_referenced()}
    return Names(stored, read - stored)


class Excerpt(NamedTuple):
    """The running cell with the functions that it calls, and the complete program."""

    main: str
    program: str


def of_running_cell(namespace: Mapping[str, Any]) -> Excerpt:
    """Collect the code of the running cell. Outside IPython, both parts are empty."""
    cells = _cells(namespace.get("In", []))
    found: dict[str, None] = {}  # statements, each after those that it needs
    called: dict[str, str] = {}  # for each call into `fluidpapers`, the function's source

    def inline(call: re.Match[str]) -> str:
        first, *rest = call[0].split(".")
        target = namespace.get(first)
        while inspect.ismodule(target) and rest:
            target = getattr(target, rest.pop(0), None)
        if not (inspect.isfunction(target) or inspect.isclass(target)):
            return call[0]
        if not str(target.__module__).startswith("fluidpapers."):
            return call[0]
        _gather(target.__module__, target.__name__, found, set())
        called[call[0]] = _statements(target.__module__).get(target.__name__, "")
        return ".".join([target.__name__, *rest])

    inlined = [_CALL.sub(inline, cell) for cell in cells]
    imports = sorted(code for code in found if code.startswith(("import ", "from ")))
    parts = ["\n".join(imports), *(code for code in found if code not in imports), *inlined]
    main = [*cells[-1:], *(code for call, code in called.items() if call in cells[-1])]
    return Excerpt(*("\n\n\n".join(filter(None, part)) for part in (main, parts)))


def _cells(history: list[str]) -> list[str]:
    """Return the last cell that ran, preceded by the cells it depends on since the setup cell."""
    chosen = history[-1:]
    needed = set(names(chosen[0]).needed) if chosen else set()
    for cell in reversed(history[:-1]):
        if "run" in names(cell).stored:
            break
        if names(cell).stored & needed:
            chosen.insert(0, cell)
            needed = needed - names(cell).stored | names(cell).needed
    return chosen


def _gather(module: str, name: str, found: dict[str, None], open_: set[str]) -> None:
    """Add the statement that defines a `name`, after the statements that it depends on."""
    code = _statements(module).get(name)
    if code is None or code in found or code in open_:
        return
    if origin := re.fullmatch(r"from (fluidpapers\S*) import (\w+)", code):
        _gather(origin[1], origin[2], found, open_)
        return
    for other in sorted(names(code).needed):
        _gather(module, other, found, open_ | {code})
    found[code] = None


@functools.cache
def _statements(module: str) -> dict[str, str]:
    """Return the source that defines each name of a module. An import is reduced to that name."""
    source = inspect.getsource(importlib.import_module(module))
    lines = source.splitlines()
    found: dict[str, str] = {}
    for node in ast.parse(source).body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            origin = f"from {node.module} " if isinstance(node, ast.ImportFrom) else ""
            pieces = [f"{origin}import {ast.unparse(alias)}" for alias in node.names]
        else:
            first = min(part.lineno for part in [node, *getattr(node, "decorator_list", ())])
            pieces = ["\n".join(lines[first - 1 : node.end_lineno])]
        found |= {name: piece for piece in pieces for name in names(piece).stored}
    return found
