"""Reading and validating the parameters of a notebook.

Papermill passes `1e6` as a float or a string, and a list as a string. For a misspelt name it only
warns. Here each value is converted to the type of its default, and an unknown name is an error.
"""

import ast
import contextlib
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from fluidlib import checks
from fluidlib.companion import catalog

SCALES = ("paper", "quick")


def assignments(code: str) -> dict[str, ast.expr]:
    """Return a cell's plain assignments by name. Magics and other statements are ignored."""
    try:
        statements = ast.parse(re.sub(r"(?m)^[%!?].*|^[\w.]+\?+ *$", "", code)).body
    except SyntaxError:
        return {}
    return {ast.unparse(s.targets[0]): s.value for s in statements if isinstance(s, ast.Assign)}


def defaults(name: str, *, model_only: bool = False) -> dict[str, Any]:
    """Return the parameters saved in a notebook's script, or with `model_only` the paper's model.

    The paper's model is stored separately, in data/published, so that an edited notebook cannot be
    mistaken for it. A parameter that the script computes or lacks has its `usual` value.
    """
    if model_only:
        return tomllib.loads((catalog.PUBLISHED / f"{name}.toml").read_text("utf-8"))
    return usual(name) | saved(name)


def saved(name: str) -> dict[str, Any]:
    """Return the parameters that a notebook's script sets to a literal value."""
    values = {}
    for cell in catalog.code_cells(name):
        for key, value in assignments(cell.code).items() if "parameters" in cell.tags else ():
            with contextlib.suppress(ValueError, TypeError):
                values[key] = ast.literal_eval(value)
    return values


def usual(name: str) -> dict[str, Any]:
    """Return a notebook's parameters as we publish them, ignoring any edits of its script."""
    common = {"seed": 0, "scale": "paper", "out": "build"}
    return common | dict(catalog.PAPERS[name].settings) | defaults(name, model_only=True)


def convert(name: str, value: Any, default: Any) -> Any:
    """Convert `value` to the type of `default`. A default of None stands for an optional count."""
    if name == "scale":
        return checks.choice(name, value, SCALES)
    if isinstance(default, str):
        return str(value)
    value = _literal(value)
    if isinstance(default, dict):
        return _with_lists(checks.instance(name, value, dict))
    if isinstance(default, list):
        entries = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        return list(checks.each(name, [_literal(entry) for entry in entries], checks.number))
    if isinstance(default, float):
        return checks.number(name, value)
    if value is None and default is None:
        return None
    return checks.count(name, value, least=0 if name == "seed" else 1)


def _with_lists(value: Any) -> Any:
    """Turn tuples and sets into lists, because papermill would pass them to the kernel as text."""
    if isinstance(value, dict):
        return {key: _with_lists(entry) for key, entry in value.items()}
    if isinstance(value, set):
        value = sorted(value, key=repr)
    return [_with_lists(entry) for entry in value] if isinstance(value, list | tuple) else value


def _literal(value: Any) -> Any:
    try:
        return ast.literal_eval(value.strip()) if isinstance(value, str) else value
    except (ValueError, SyntaxError):
        return value


def law(name: str, text: str) -> Any:
    """Call `laws.parse`. Programs written for earlier releases use this name."""
    from fluidlib import laws

    return laws.parse(name, text)
