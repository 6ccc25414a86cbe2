"""Do the tests notice a wrong formula? Change one operator in a `paper` module, and run them.

    python benchmarks/mutate.py                  # every package; this takes 45 minutes on two cores
    python benchmarks/mutate.py gg1 hedging      # only these
    python benchmarks/mutate.py --again LOG      # leave out what an earlier output shows as noticed

A formula is a whole expression of arithmetic or comparison, outside messages and annotations. One
of its operators, chosen by a fixed seed, is changed in a copy of the project.
"""

import argparse
import ast
import os
import queue
import random
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
PACKAGES = ("gg1", "hedging", "overflow", "transfer_line", "replacement")
PYTEST = [sys.executable, "-m", "pytest", "-x", "-q", "-m", "not slow"]
PYTEST += ["-o", "faulthandler_timeout=30", "-o", "faulthandler_exit_on_timeout=true"]

OPERATORS = {
    ast.Add: ast.Sub,
    ast.Sub: ast.Add,
    ast.Mult: ast.Div,
    ast.Div: ast.Mult,
    ast.Pow: ast.Mult,
    ast.MatMult: ast.Mult,
    ast.USub: ast.UAdd,
    ast.BitAnd: ast.BitOr,
    ast.BitOr: ast.BitAnd,
    ast.And: ast.Or,
    ast.Or: ast.And,
    ast.Lt: ast.GtE,
    ast.GtE: ast.Lt,
    ast.Gt: ast.LtE,
    ast.LtE: ast.Gt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}
FUNCTIONS = {"min": "max", "max": "min"}


class Mutant(NamedTuple):
    file: Path  # within the project
    name: str
    source: str


def is_mutable(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", None) in FUNCTIONS
    operator = node.ops[0] if isinstance(node, ast.Compare) else getattr(node, "op", None)
    return type(operator) in OPERATORS


def formulas(node: ast.AST) -> Iterator[ast.AST]:
    if is_mutable(node):
        yield node
    elif not isinstance(node, ast.Raise | ast.arguments | ast.JoinedStr):
        for child in ast.iter_child_nodes(node):
            if child not in (getattr(node, "returns", None), getattr(node, "annotation", None)):
                yield from formulas(child)


def mutate(node: ast.AST) -> None:
    if isinstance(node, ast.Call):
        node.func.id = FUNCTIONS[node.func.id]
    elif isinstance(node, ast.Compare):
        node.ops[0] = OPERATORS[type(node.ops[0])]()
    else:
        node.op = OPERATORS[type(node.op)]()


def mutants(package: str, seed: int) -> Iterator[Mutant]:
    home = ROOT / "fluidlib" / package
    for path in sorted([*home.glob("paper.py"), *home.glob("paper/*.py")]):
        text, file = path.read_text("utf-8"), path.relative_to(ROOT)
        for number in range(len(list(formulas(ast.parse(text))))):
            tree = ast.parse(text)
            formula = list(formulas(tree))[number]
            before = ast.unparse(formula)
            places = [node for node in ast.walk(formula) if is_mutable(node)]
            mutate(random.Random(f"{seed} {before}").choice(places))
            name = f"{file} #{number}  {before}  ->  {ast.unparse(formula)}"
            yield Mutant(file, name, ast.unparse(tree))


def copy_of_project(folder: Path) -> Path:
    for name in ("fluidlib", "tests", "notebooks/extensions"):  # a message names an extension
        shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "pyproject.toml", folder)
    return folder


def run_tests(package: str, project: Path) -> str:
    """Those of the paper's formulas come first. A test that takes 30 s is in an endless loop."""
    tests = sorted((project / "tests" / package).glob("test_*.py"))
    tests.sort(key=lambda test: "paper" not in test.name)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(project / "cache")}
    run = subprocess.run([*PYTEST, *tests], cwd=project, env=environment, capture_output=True)
    if b"Timeout (" in run.stderr:
        return "endless"
    return "killed" if run.returncode else "survived"


def outcome(mutant: Mutant, project: Path) -> str:
    path = project / mutant.file
    original = path.read_text("utf-8")
    path.write_text(mutant.source, "utf-8")
    found = run_tests(mutant.file.parts[1], project)
    path.write_text(original, "utf-8")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("packages", nargs="*", default=PACKAGES)
    parser.add_argument("--seed", type=int, default=0, help="another seed takes other operators")
    parser.add_argument("--again", type=Path)
    options = parser.parse_args()
    chosen = [mutant for package in options.packages for mutant in mutants(package, options.seed)]
    if options.again:
        earlier = [line.split(" ", 1) for line in options.again.read_text("utf-8").splitlines()]
        noticed = {name for found, name in earlier if found in ("killed", "endless")}
        chosen = [mutant for mutant in chosen if mutant.name not in noticed]

    workers, free = os.cpu_count() or 1, queue.SimpleQueue()

    def try_out(mutant: Mutant) -> str:
        project = free.get()
        found = outcome(mutant, project)
        free.put(project)
        print(found, mutant.name, flush=True)
        return found

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(workers) as pool:
        for worker in range(workers):
            free.put(project := copy_of_project(Path(folder, str(worker))))
        if set(pool.map(partial(run_tests, project=project), options.packages)) != {"survived"}:
            sys.exit("The tests fail with no mutation, so they could tell nothing.")
        print(dict(Counter(pool.map(try_out, chosen))))


if __name__ == "__main__":
    main()
