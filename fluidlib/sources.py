"""Which files are source code, and a digest of what that code does.

The digest ties results, compiled kernels and a cluster's workers to the code that they belong to.
Comments, docstrings and layout do not count. Nor does the version of Python, which rules out
`ast.dump` and `ast.unparse`: both have changed between versions.
"""

import ast
import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path


def modules(package: Path) -> list[Path]:
    """The files under a `package` that Python could import, in a fixed order.

    That leaves out what other programs put beside them, such as JupyterLab's checkpoints, the
    `._` files of macOS and an editor's lock links.
    """
    found = []
    for path in package.rglob("*.py"):
        names = path.relative_to(package).with_suffix("").parts
        if all(name.isidentifier() for name in names) and path.is_file():
            found.append(path)
    return sorted(found, key=lambda path: path.parts)


def digest(codes: Iterable[bytes], *data: str) -> str:
    """A digest of what the `codes` do, and of any `data` as it stands."""
    parts = [*map(outline, codes), *data]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


@functools.cache
def outline(code: str | bytes) -> str:
    """The syntax tree of `code`, as text. Code that does not parse stands for itself."""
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
    """Whether it is a docstring, or an empty piece such as some Pythons put into an f-string."""
    match node:
        case ast.Expr(value=ast.Constant(value=str())):
            return True
        case ast.Constant(value=""):
            return isinstance(parent, ast.JoinedStr)
    return False
