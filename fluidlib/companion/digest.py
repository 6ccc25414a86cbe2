"""A digest of what code does, by which results are tied to the code that made them.

Comments, docstrings and layout do not count. Nor does the version of Python, which rules out
`ast.dump` and `ast.unparse`: both have changed between versions.
"""

import ast
import functools
import hashlib
import importlib
import json
import tomllib
from pathlib import Path

from fluidlib.companion import catalog


def code_digest(name: str) -> str:
    """A digest of the library, a notebook's code, and its paper's model and printed numbers."""
    bundled, script = catalog.PACKAGE / "bundled", catalog.script(name)
    library = (path for path in catalog.PACKAGE.rglob("*.py") if bundled not in path.parents)
    paper = Path(str(importlib.import_module("fluidpapers").__file__)).parent.rglob("*.py")
    files = [*sorted(library, key=lambda path: path.parts), *sorted(paper), script]
    parts = [outline(path.read_text("utf-8")) for path in files if path.is_file()]
    model = tomllib.loads((catalog.PUBLISHED / f"{name}.toml").read_text("utf-8"))
    parts.append(json.dumps(model, sort_keys=True))
    parts.append((catalog.PUBLISHED / f"{name}.csv").read_text("utf-8"))
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


@functools.cache
def outline(code: str) -> str:
    """The syntax tree of `code`, as text. Code that does not parse stands for itself."""
    try:
        return _text(ast.parse(code))
    except SyntaxError:
        return code


def _text(node: object) -> str:
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if not isinstance(node, ast.AST):
        return ascii(node)
    words = [f"{type(node).__name__}("]
    for field, value in ast.iter_fields(node):
        if isinstance(value, list):
            if children := [_text(child) for child in value if not _is_idle(child, node)]:
                words += [field, *children]
        elif value is not None:
            words += [field, _text(value)]
    return " ".join([*words, ")"])


def _is_idle(node: object, parent: ast.AST) -> bool:
    """Whether it is a docstring, or an empty piece such as some Pythons put into an f-string."""
    match node:
        case ast.Expr(value=ast.Constant(value=str())):
            return True
        case ast.Constant(value=""):
            return isinstance(parent, ast.JoinedStr)
    return False
