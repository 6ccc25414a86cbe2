"""Keeping the cells of a notebook in a sensible order.

A reader may rerun any cell. One that would mix old parameters with new ones is not run, and the
message says what to rerun first.
"""

import ast
from typing import Any

from IPython import get_ipython
from IPython.core.error import InputRejected

from fluidlib.companion import catalog

SETUP = "the setup cell, which comes after the parameters"


class Rerun(InputRejected):
    """Another cell has to run first."""

    def _render_traceback_(self) -> list[str]:
        return [f"Rerun: {self}"]


def is_live() -> bool:
    """Whether somebody is at the keyboard. Papermill's requests do not allow input."""
    kernel = getattr(get_ipython(), "kernel", None)
    return bool(kernel and kernel.get_parent().get("content", {}).get("allow_stdin"))


def _names(tree: ast.AST, context: type[ast.expr_context]) -> set[str]:
    """The global names that a cell reads or sets."""
    if isinstance(tree, ast.Name):
        return {tree.id} if isinstance(tree.ctx, context) else set()
    if isinstance(tree, ast.FunctionDef | ast.ClassDef | ast.Lambda):
        return set()
    found = set().union(*(_names(child, context) for child in ast.iter_child_nodes(tree)))
    for loop in getattr(tree, "generators", ()):
        found -= _names(loop.target, ast.Store)
    return found


def _only_sets_values(tree: ast.Module) -> bool:
    return all(isinstance(node, ast.Assign) and not _names(node, ast.Load) for node in tree.body)


class Guard(ast.NodeTransformer):
    """Sees each cell before IPython runs it."""

    def __init__(self, name: str, namespace: dict[str, Any], parameters: dict[str, Any]) -> None:
        self.name, self.namespace, self.parameters = name, namespace, parameters
        self.stale: dict[str, str] = {}  # variables made for another model, and their sections
        self._made: dict[str, str] = {}
        self._reassigned: set[str] = set()
        self._ran: set[catalog.Cell | None] = set()
        self._setup = self.cell.strip()

    @property
    def cell(self) -> str:
        """The code that is running."""
        return str(self.namespace.get("In", [""])[-1])

    def watch(self, earlier: "Guard | None" = None) -> None:
        """Begin, in place of the guard of an `earlier` model."""
        if earlier:
            self.stale = earlier.stale | earlier._made
        if shell := get_ipython():
            others = [other for other in shell.ast_transformers if not isinstance(other, Guard)]
            shell.ast_transformers = [*others, self]

    def outdate(self) -> None:
        """The running cell has changed the model: what later cells made of the old one is stale."""
        cells = catalog.code_cells(self.name)
        here = catalog.closest_cell(self.name, self.cell)
        later = cells[cells.index(here) + 1 :] if here else []
        made_later = set().union(*(_names(ast.parse(cell.code), ast.Store) for cell in later))
        self.stale |= {key: self._made[key] for key in made_later & set(self._made)}
        self._ran -= set(later)

    def visit_Module(self, tree: ast.Module) -> ast.Module:
        stored, loaded = _names(tree, ast.Store), _names(tree, ast.Load)
        if _only_sets_values(tree):
            self._reassigned |= stored & set(self.parameters)
        elif "start" not in loaded and (cell := catalog.closest_cell(self.name, self.cell)):
            self._refuse_if_changed()
            self._refuse_if_stale(loaded - stored)
            self._ran.add(cell)
            self._made |= dict.fromkeys(stored - set(self.parameters), cell.section)
        elif "run" in loaded - stored:
            self._refuse_if_changed()
        self.stale = {key: section for key, section in self.stale.items() if key not in stored}
        return tree

    def _refuse_if_changed(self) -> None:
        now = {key: self.namespace.get(key) for key in sorted(self._reassigned)}
        if changed := [key for key, value in now.items() if value != self.parameters[key]]:
            raise Rerun(f"{', '.join(changed)} changed. Run {SETUP}, and the cells below it.")

    def _refuse_if_stale(self, needed: set[str]) -> None:
        if old := [key for key in self.stale if key in needed]:
            raise Rerun(
                f"`{old[0]}` was made for the earlier model. Run the cells from "
                f"'{self.stale[old[0]]}' down to this one."
            )

    def skipped(self) -> list[str]:
        """The sections with a cell that records results and has not run. They are known only if
        the notebook is the project's own, and not a copy that has gone another way.
        """
        cells = catalog.code_cells(self.name)
        if self._setup not in [cell.code for cell in cells]:
            return []
        missing = [
            cell.section
            for cell in cells
            if cell.section
            and cell not in self._ran
            and "run" in _names(ast.parse(cell.code), ast.Load)
        ]
        return list(dict.fromkeys(missing))
