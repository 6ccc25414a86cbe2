"""What `?` shows: public docstrings are complete and agree with the code, and examples run."""

import ast
import dataclasses
import doctest
import functools
import importlib
import inspect
import pkgutil
import re

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate
from support import ROOT

import fluidlib
from fluidlib import sources

PACKAGES = [*fluidlib.__all__, "estimates"]
# Sections that we write only where they help; and a summary on the line of the opening quotes.
OPTIONAL = {"ES01", "SA01", "EX01", "GL01"}
NEEDS_AN_EXAMPLE = re.compile(r"estimate|exact|optimize|sample_path|read_\w+|from_log")


def exported(package):
    """The full names of a package's functions and classes, and of the classes' public members."""
    module = importlib.import_module(f"fluidlib.{package}")
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.isfunction(thing) or inspect.isclass(thing):
            yield f"{thing.__module__}.{name}"  # `fluidlib.gg1.exact` would name the module
        if inspect.isclass(thing):
            yield from (f"{thing.__module__}.{name}.{member}" for member in members(thing))


def members(kind):
    """The public methods and properties that a class introduces. An override inherits its text."""
    described = property | functools.cached_property | classmethod | staticmethod
    for name, member in vars(kind).items():
        inherited = any(name in vars(parent) for parent in kind.__mro__[1:])
        public = not name.startswith("_") and not inherited
        if public and (inspect.isfunction(member) or isinstance(member, described)):
            yield name


def entries(sections, title):
    """The type of each name in a section, which may describe several names together."""
    return {name.strip(): one.type for one in sections[title] for name in one.name.split(",")}


def faults(name):
    """What is missing from a docstring, or disagrees with the code."""
    thing = pkgutil.resolve_name(name)
    assert not inspect.ismodule(thing), name
    if isinstance(thing, property | functools.cached_property):
        return [] if thing.__doc__ else ["no docstring"]
    sections = NumpyDocString(inspect.getdoc(thing) or "")
    ignored = set(OPTIONAL)
    found = []

    if NEEDS_AN_EXAMPLE.fullmatch(thing.__name__) and inspect.isfunction(thing):
        ignored.remove("EX01")
    if inspect.isclass(thing) and sections["Attributes"] and not sections["Parameters"]:
        ignored.add("PR01")  # a result, which the library builds and a user only reads
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        names = [field.name for field in fields] or getattr(thing, "_fields", ())
        missing = {one for one in names if one[0] != "_"} - set(entries(sections, "Attributes"))
        found += [f"attribute {one} is not described" for one in sorted(missing)]

    for argument, kind in entries(sections, "Parameters").items():
        parameter = inspect.signature(thing).parameters.get(argument)
        if parameter and not states_default(kind, parameter.default):
            found.append(f"{argument} has the default {parameter.default!r}, but says {kind!r}")
    errors = validate(name)["errors"]
    return found + [f"{code}: {text}" for code, text in errors if code not in ignored]


def states_default(kind, default):
    """Whether a type such as `int, default 20` or `float, optional` gives this default."""
    stated = re.search(r", default (.+)$", kind)
    if default is inspect.Parameter.empty:
        return not stated and not kind.endswith("optional")
    if not stated:
        is_a_value = isinstance(default, int | float | str) and default != ""
        return kind.endswith(", optional") and not is_a_value
    return stated[1] == repr(default) or ast.literal_eval(stated[1]) == default


@pytest.mark.parametrize("package", PACKAGES)
def test_every_exported_name_has_a_complete_docstring(package):
    found = {name: faults(name) for name in exported(package)}
    assert found and not [f"{name}: {fault}" for name in found for fault in found[name]]


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_opens_with_an_overview_of_its_functions(package):
    module = importlib.import_module(f"fluidlib.{package}")
    functions = [name for name in module.__all__ if inspect.isfunction(getattr(module, name))]
    assert [name for name in functions if f"`{name}`" not in module.__doc__] == []


def faulty(horizon=100.0, seed=0):
    """Simulate nothing.

    Parameters
    ----------
    horizon : float, default 1000.0
        The length of a run.
    """
    return horizon + seed


def test_a_wrong_default_a_missing_argument_and_a_missing_result_are_found(monkeypatch):
    monkeypatch.setattr(fluidlib, "faulty", faulty, raising=False)
    found = " ".join(faults("fluidlib.faulty"))
    assert "horizon has the default 100.0" in found and "PR01" in found and "RT01" in found


WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sources.modules(ROOT / "fluidlib")
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_run_as_they_stand(module, tmp_path, monkeypatch):
    """Each runs in an empty folder with no names defined, as it would if a reader pasted it."""
    monkeypatch.chdir(tmp_path)
    flags = doctest.NORMALIZE_WHITESPACE
    failed, tried = doctest.testmod(importlib.import_module(module), globs={}, optionflags=flags)
    assert tried and not failed
