"""Finding the source files, and computing a digest of their code.

The digest identifies the code to which results, compiled kernels and a cluster's workers belong.
It ignores comments, docstrings and layout. It must also be independent of the version of Python,
so it cannot use `ast.dump` or `ast.unparse`, which have both changed between versions.
"""

import ast
import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path


def modules(package: Path) -> list[Path]:
    """List the files under a `package` that Python could import, in a fixed order.

    This omits files that other programs put there, such as JupyterLab's checkpoints, the `._` files
    of macOS and an editor's lock files.
    """
    found = []
    for path in package.rglob("*.py"):
        names = path.relative_to(package).with_suffix("").parts
        if all(name.isidentifier() for name in names) and path.is_file():
            found.append(path)
    return sorted(found, key=lambda path: path.parts)


def digest(codes: Iterable[bytes], *data: str) -> str:
    """Return a digest of the syntax trees of the `codes`, and of the exact text of any `data`."""
    parts = [*map(outline, codes), *data]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


@functools.cache
def outline(code: str | bytes) -> str:
    """Return the syntax tree of `code` as text, or the code itself if it cannot be parsed."""
    try:
        return _tree_as_text(ast.parse(code))
    except SyntaxError:
        return ascii(code)


def _tree_as_text(node: object) -> str:
    if isinstance(node, ast.Constant):
        return ascii(node.value)
    if not isinstance(node, ast.AST):
        return ascii(node)
    words = [f"{type(node).__name__}("]
    for field, value in ast.iter_fields(node):
        if isinstance(value, list):
            if children := [
                _tree_as_text(child) for child in value if not _has_no_effect(child, node)
            ]:
                words += [field, *children]
        elif value is not None:
            words += [field, _tree_as_text(value)]
    return " ".join([*words, ")"])


def _has_no_effect(node: object, parent: ast.AST) -> bool:
    """Whether `node` is a docstring, or an empty string that some Pythons put into f-strings."""
    match node:
        case ast.Expr(value=ast.Constant(value=str())):
            return True
        case ast.Constant(value=""):
            return isinstance(parent, ast.JoinedStr)
    return False
