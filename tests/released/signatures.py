"""The lines of signatures.txt: listing what a release makes public, and checking one line.

A line is `package:name(arguments)`, `command:name --flag` or `parameter:notebook name`.
"""

import ast
import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import re
from pathlib import Path

import jupytext

import fluidlib
from fluidlib.companion import cli

FILE = Path(__file__).with_name("signatures.txt")
NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
DESCRIBED = ["estimates", "errors"]  # modules with no `__all__`, of which the docs name a part
OBJECTS = {"run": "companion.notebook:Run.", "run.card": "companion.scorecard:Card."}


def promised():
    return FILE.read_text("utf-8").splitlines()[1:]


def extend(lines):
    """Add those of the `lines` that no earlier release has promised."""
    known = set(promised())
    with FILE.open("a", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in dict.fromkeys(lines) if line not in known)


def public(notebooks, pages):
    """The lines of the fluidlib that is imported, given its notebooks and its docs."""
    text = "\n".join(path.read_text("utf-8") for path in [*notebooks, *pages])
    mentioned = set(re.findall(r"[`.]([a-zA-Z]\w*)", text))
    for package in fluidlib.__all__:
        for name in _module(package).__all__:
            yield from _lines(f"{package}:{name}", mentioned)
    for module in DESCRIBED:
        for name, thing in vars(_module(module)).items():
            if f"`{name}`" in text and getattr(thing, "__module__", "") == f"fluidlib.{module}":
                yield from _lines(f"{module}:{name}", mentioned)
    for notebook in notebooks:
        for name in _used_by(notebook):
            yield from _lines(name, mentioned)
        yield from (f"parameter:{notebook.stem} {name}" for name in _parameters(notebook))
    for command in re.search(r"\{([\w,]+)\}", _help())[1].split(","):
        yield from (f"command:{command} {flag}" for flag in _flags(command))


def breaks(line):
    """What a line promises and is no longer so, or None."""
    kind, _, what = line.partition(":")
    if kind in ("command", "parameter"):
        owner, name = what.split()
        offered = _flags(owner) if kind == "command" else _parameters(NOTEBOOKS / f"{owner}.py")
        return None if name in offered else "it is gone"

    path, arguments = re.fullmatch(r"([\w.]+)(?:\((.*)\))?", what).groups()
    *owners, name = path.split(".")
    try:
        owner = _module(kind)
    except ImportError as error:
        return str(error)
    for step in owners:
        owner = getattr(owner, step, None)
    if not hasattr(owner, name):
        return None if inspect.isclass(owner) and _sets(owner, name) else "it is gone"
    return None if arguments is None else _refuses(getattr(owner, name), arguments)


def _module(name):
    return importlib.import_module(f"fluidlib.{name}")


def _find(name):
    """What `module:path` names."""
    module, _, path = name.partition(":")
    return functools.reduce(getattr, path.split("."), _module(module))


def _lines(name, mentioned):
    """A name's line; and for a class, those of its fields and of its `mentioned` members."""
    thing = _find(name)
    yield name + _arguments(thing)
    if inspect.isclass(thing):
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        yield from (f"{name}.{f.name}" for f in fields if f.repr and not f.name.startswith("_"))
        for member in sorted(mentioned & set(vars(thing))):
            yield f"{name}.{member}{_arguments(getattr(thing, member))}"


def _arguments(thing):
    """Such as `(line, *, horizon=)`, or nothing for what users do not call."""
    if not callable(thing) or inspect.isabstract(thing):
        return ""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:  # a class that is built as `dict` or an exception is
        return ""
    words = []
    for parameter in parameters:
        if parameter.name.startswith("_"):  # only the library builds this
            return ""
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            words.append(parameter.name + ("" if parameter.default is parameter.empty else "="))
    return f"({', '.join(words)})"


def _used_by(notebook):
    """As `module:path`, what a notebook imports from fluidlib, or takes from a module or `run`."""
    nodes = list(ast.walk(ast.parse(notebook.read_text("utf-8"))))
    owners = dict(OBJECTS)
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fluidlib."):
            home = node.module.removeprefix("fluidlib.")
            for alias in node.names:
                try:
                    _module(f"{home}.{alias.name}")
                    owners[alias.asname or alias.name] = f"{home}.{alias.name}:"
                except ImportError:
                    yield f"{home}:{alias.name}"
    for node in reversed(nodes):  # `paper.tables` comes before `paper.tables.repairs`
        if isinstance(node, ast.Attribute) and (owner := owners.get(ast.unparse(node.value))):
            try:
                thing = _find(owner + node.attr)
            except AttributeError:  # only instances have it
                continue
            yield owner + node.attr
            if inspect.ismodule(thing):
                owners[ast.unparse(node)] = f"{owner}{node.attr}."


def _parameters(notebook):
    cells = jupytext.read(notebook).cells
    (code,) = (cell.source for cell in cells if "parameters" in cell.metadata.get("tags", []))
    return [ast.unparse(statement.targets[0]) for statement in ast.parse(code).body]


def _help(*command):
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        cli.main([*command, "--help"])
    return shown.getvalue()


def _flags(command):
    return re.findall(r"^  (?:-h, )?(--?[a-z]+)", _help(command), re.MULTILINE)


def _sets(kind, name):
    """Whether the instances of a class get this attribute, as a field or by an assignment."""
    if any(name in inspect.get_annotations(parent) for parent in kind.__mro__):
        return True
    return inspect.isfunction(kind.__init__) and name in kind.__init__.__code__.co_names


def _refuses(function, arguments):
    """Why a call that once fitted these `arguments` would now fail, or None."""
    signature = inspect.signature(function)
    positional, _, keywords = (re.findall(r"\w+=?", part) for part in arguments.partition("*"))
    names = [word.rstrip("=") for word in positional]
    if list(signature.parameters)[: len(names)] != names:
        return f"its arguments are now {list(signature.parameters)}"
    try:
        signature.bind(*names, **{word.rstrip("="): 0 for word in keywords})
        signature.bind(**{word: 0 for word in positional + keywords if not word.endswith("=")})
    except TypeError as error:
        return str(error)
    return None
