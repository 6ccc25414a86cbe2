"""The lock, the other files that say what to install, and the wheel."""

import ast
import importlib.metadata
import itertools
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT

import fluidlib
from fluidlib import sources
from fluidlib.companion import catalog, manifest

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
LOCK = (ROOT / "requirements.lock").read_text("utf-8").splitlines()
MACHINES = [("linux", "x86_64"), ("darwin", "x86_64"), ("darwin", "arm64"), ("win32", "AMD64")]


def applying(lines, python, system, processor):
    machine = {
        "python_full_version": python,
        "python_version": python.rpartition(".")[0],
        "sys_platform": system,
        "os_name": "nt" if system == "win32" else "posix",
        "platform_machine": processor,
    }
    return [r for r in map(Requirement, lines) if not r.marker or r.marker.evaluate(machine)]


def test_the_lock_names_versions_and_no_address():
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+( ; [^/]+)?", line) for line in LOCK)


def test_the_lock_has_one_fitting_version_of_everything_on_every_machine():
    needed = [
        *PROJECT["dependencies"],
        *itertools.chain(*PROJECT["optional-dependencies"].values()),
    ]
    for python, machine in itertools.product(["3.11.0", "3.12.0", "3.13.0", "3.15.0"], MACHINES):
        pins = applying(LOCK, python, *machine)
        pinned = {canonicalize_name(pin.name): str(pin.specifier).lstrip("=") for pin in pins}
        assert len(pinned) == len(pins)
        for wanted in applying(needed, python, *machine):
            assert pinned[canonicalize_name(wanted.name)] in wanted.specifier


def test_the_conda_environment_follows_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))["dependencies"]
    pins = dict(line.split("=") for line in conda if re.fullmatch(r"\w+=[\d.]+", line))
    for wanted in applying(PROJECT["dependencies"], pins.pop("python") + ".0", *MACHINES[0]):
        assert wanted.name not in pins or pins[wanted.name] in wanted.specifier
    assert set(pins) == {"numpy", "scipy", "numba", "pandas", "matplotlib"}
    others = [line for line in PROJECT["dependencies"] if Requirement(line).name not in pins]
    extras = [*PROJECT["optional-dependencies"]["lab"], "pip", "-e ."]
    loose = [line for line in conda if not re.fullmatch(r"\w+=[\d.]+", line)]
    assert {*loose, *pip["pip"]} == {*others, *extras}


def test_every_package_that_is_imported_is_declared():
    declared = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["dask"]]
    known = {canonicalize_name(Requirement(line).name) for line in declared}
    owners = importlib.metadata.packages_distributions()
    imported = set()
    for folder in ("fluidlib", "notebooks"):
        for path in sources.modules(ROOT / folder):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Import):
                    imported |= {alias.name.split(".")[0] for alias in node.names}
                elif isinstance(node, ast.ImportFrom):
                    imported.add(node.module.split(".")[0])
    foreign = imported - sys.stdlib_module_names - {"fluidlib", "fluidpapers"}
    assert len(foreign) > 15
    assert {
        name for name in foreign if known.isdisjoint(map(canonicalize_name, owners[name]))
    } == set()


def test_git_changes_no_line_end_on_any_system():
    if not (ROOT / ".git").exists():
        pytest.skip("not a clone")
    files = ["data/results/scorecard.csv", "Makefile", "figures/a/b.pdf"]
    words = ["git", "-c", "core.autocrlf=true", "check-attr", "eol", "binary", "--", *files]
    said = subprocess.run(words, cwd=ROOT, capture_output=True, text=True).stdout
    assert said.count("eol: lf") == 3 and "b.pdf: binary: set" in said


def test_citation_and_codecheck():
    cited, checked = (
        yaml.safe_load((ROOT / name).read_bytes()) for name in ("CITATION.cff", "codecheck.yml")
    )
    assert cited["version"] == PROJECT["version"] == fluidlib.__version__
    assert [work["title"] for work in cited["references"]] == [
        paper.title for paper in catalog.PAPERS.values()
    ]
    assert checked["paper"]["authors"] == cited["authors"]
    assert checked["paper"]["title"] and checked["paper"]["reference"]
    recorded = set(manifest.read(ROOT)["checksums"])
    numbered = {path for path in recorded if re.search(r"figure_\d\.png|table_\d\.csv", path)}
    assert numbered < {entry["file"] for entry in checked["manifest"]} < recorded


@pytest.mark.slow
def test_a_wheel_carries_the_notebooks_and_the_numbers(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    digests = {name: manifest.code_digest(name) for name in catalog.PAPERS}
    program = f"""
from fluidlib.companion import catalog, check, manifest, pages
assert catalog.HOME.name == "bundled" and "index.html.j2" in pages.environment().list_templates()
assert len(list(catalog.HOME.glob("notebooks/extensions/*.ipynb"))) == 5
assert {{name: manifest.code_digest(name) for name in catalog.PAPERS}} == {digests}
assert check.check(catalog.Path({str(ROOT)!r}))
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path / "site").returncode == 0
