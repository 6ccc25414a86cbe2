"""Compatibility with programs and files from earlier releases. A reader can skip this module."""

import copy
import functools
import importlib
import itertools
import sys
import traceback
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _modules_of(paper: str) -> tuple[str, ...]:
    files = ("experiments", "tables", "figures", "findings", "own_data")
    return tuple(f"fluidpapers.{paper}.{file}" for file in files)


# Functions that the notebooks of release 519728b call, and the present notebooks do not


class _Findings:
    @staticmethod
    def window(run: Any, two: Any, five: Any) -> None:
        from fluidpapers.fu_hu_shi.findings import window_rate

        window_rate(run, two, five)


class _OwnParts:
    @staticmethod
    def best_threshold(run: Any, policy: Any, lives: Any, family: str) -> None:
        from fluidpapers.fu_hu_shi.own_data import your_threshold

        your_threshold(run, policy, lives, family)


class _KroeseNicola:
    @staticmethod
    def table_2(run: Any, flow: Any) -> Any:
        import numpy as np

        from fluidlib.overflow import estimate
        from fluidpapers.kroese_nicola import experiments, tables

        k = run.parameters["levels"][:3][-1]
        samples = {}
        for b in experiments.allowed(flow, run.parameters["beta"] / 8 * np.arange(1.0, 11)):
            seeds = [run.seed("RE", k, b, n) for n in range(run.size(12, 5))]
            with experiments.weak_intervals_expected():
                samples[b] = [estimate(flow, level=k, beta=b, cycles=10**4, seed=s) for s in seeds]
        return tables.table_2(run, flow, k, samples)


class _YuCassandras:
    @staticmethod
    def search(run: Any, number: int, center: Any, horizon: float) -> Any:
        from fluidlib.hedging import estimate_surface
        from fluidpapers.yu_cassandras import experiments

        points = experiments.near_the_top(center)
        seed = run.seed("search", number)
        pieces: Any = {"model": "discrete", "horizon": horizon / 50, "replications": 50}
        with experiments.poor_estimates_expected():
            objective = estimate_surface(center, thresholds=points, seed=seed, **pieces)
        return experiments.Search(points, objective, experiments.solved(center, "discrete"))


class _FuXie:
    @staticmethod
    def table_allocations(run: Any) -> None:
        """Compare our allocations of 60 units with Zhou et al. (2018), doi:10.1002/oca.2341."""
        from fluidlib.laws import Exponential
        from fluidlib.transfer_line import Line, Machine, estimate, optimize

        means = [(20, 7), (20, 10), (30, 7), (22, 5), (30, 5), (30, 8), (20, 8), (25, 9), (26, 10)]
        machines = [Machine(Exponential(up), Exponential(repair)) for up, repair in means]
        published = {
            0.6161: [24, 22, 11, 3],
            0.5767: [12, 15, 10, 8, 8, 7],
            0.5212: [5, 9, 8, 6, 7, 9, 10, 6],
        }
        rows: list[tuple[object, ...]] = []
        for printed, theirs in published.items():
            count = len(theirs) + 1
            line = Line(machines[:count], [0] * len(theirs))
            seed = run.seed("shares", count)
            best = optimize(line, total=60, horizon=1e4, seed=run.seed("best", count)).buffers
            old, new = (
                estimate(line.with_buffers(one), gradient=False, horizon=5e4, seed=seed).throughput
                for one in (theirs, best)
            )
            text = f"{count} machines: what our shares gain over the published ones"
            run.claim(text, new - old, 0, relation="≥")
            rows.append((count, "published", ", ".join(map(str, theirs)), printed, old, None))
            rows.append((count, "ours", ", ".join(f"{c:.1f}" for c in best), None, new, new - old))
        headings = ["machines", "source", "buffers", "L, published", "L, simulated", "gain"]
        run.table("allocations", rows, "Sixty units of buffer space, shared out.", headings)


# For each removed module, the places where its names are now, in the order of search. A place is a
# module, or a class of replacements for functions that have changed.
MOVED: dict[str, tuple[str | type, ...]] = {
    "fluidlib.cluster": ("fluidlib.replication.cluster",),
    "fluidlib.progress": ("fluidlib.replication.progress",),
    "fluidlib.ties": ("fluidlib.laws.ties",),
    "fluidlib.gg1.passes": ("fluidlib.gg1.beyond.ranging",),
    "fluidlib.gg1.perturbation": ("fluidlib.gg1",),
    "fluidlib.gg1.linear_program": ("fluidlib.gg1.paper",),
    "fluidlib.transfer_line.estimators": ("fluidlib.transfer_line",),
    "fluidlib.transfer_line.finite_horizon": ("fluidlib.transfer_line.compare",),
    "fluidlib.overflow.conjugate": ("fluidlib.overflow.paper.conjugate",),
    "fluidlib.traces.records": ("fluidlib.traces.machines",),
    "fluidlib.companion.papers": (),
    "fluidlib.companion.papers.fu_hu_shi": (
        "fluidpapers.fu_hu_shi.experiments",
        "fluidpapers.fu_hu_shi.own_data",
    ),
    "fluidlib.companion.papers.fu_hu_shi.figures": _modules_of("fu_hu_shi"),
    "fluidlib.companion.papers.fu_hu_shi.tables": _modules_of("fu_hu_shi"),
    "fluidlib.companion.papers.fu_hu_shi.findings": (_Findings, *_modules_of("fu_hu_shi")),
    "fluidlib.companion.papers.fu_hu_shi.own_parts": (_OwnParts, *_modules_of("fu_hu_shi")),
    "fluidlib.companion.papers.fu_xie": (_FuXie, *_modules_of("fu_xie")),
    "fluidlib.companion.papers.kroese_nicola": (_KroeseNicola, *_modules_of("kroese_nicola")[:-1]),
    "fluidlib.companion.papers.yu_cassandras": (_YuCassandras, *_modules_of("yu_cassandras")),
    "fluidlib.companion.papers.zhang_chan": _modules_of("zhang_chan"),
}


def restore(self: object, state: dict[str, Any]) -> None:
    """Act as `__setstate__`, but drop cached properties, whose layout may have changed."""
    for name, value in state.items():
        if not isinstance(getattr(type(self), name, None), functools.cached_property):
            vars(self)[name] = value


def deep_copy_of_estimate(estimate: Any, memo: dict[int, Any]) -> Any:
    """Act as the `__deepcopy__` of an `Estimate`, which `dataclasses.asdict` also calls.

    In release 718db7a, `asdict` turned an estimate into a dict, which `json` can write. In 519728b
    it kept the estimate. So `asdict` now gets a copy that is both, and other callers get a plain
    estimate.
    """
    from fluidlib.estimates import Estimate

    fields = copy.deepcopy(vars(estimate), memo)
    if not (isinstance(estimate, dict) or _called_by_users_asdict()):
        return Estimate(**fields)
    both = _also_a_dict()(**fields)
    both.update({name: fields[name] for name in both.__match_args__})
    return both


def _called_by_users_asdict() -> bool:
    """Whether the caller is `asdict`, and was not itself called by pandas.

    pandas calls `asdict` to make a DataFrame of results, and would treat a dict as a column.
    `asdict` offers no hook, so only the call stack can distinguish the two cases.
    """
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    modules = (frame.f_globals.get("__name__", "") for frame in frames)
    callers = (name for name, _ in itertools.groupby(modules) if name not in (__name__, "copy"))
    if next(callers, "") != "dataclasses":
        return False
    return not next(callers, "").startswith("pandas.core.internals")


@functools.cache
def _also_a_dict() -> type:
    from fluidlib.estimates import Estimate

    class EstimateAndDict(Estimate[Any], dict[str, Any]):  # type: ignore[misc]
        def __ne__(self, other: object) -> Any:
            return object.__ne__(self, other)

        def __reduce__(self) -> Any:
            return Estimate, tuple(vars(self).values())

        def __getattr__(self, name: str) -> None:
            """pandas prints a dict by its items, unless it seems to have a `__next__`."""
            if name != "__next__":
                raise AttributeError(f"an estimate has no attribute {name!r}")

    return EstimateAndDict


class _Moved(ModuleType):
    """A replacement for a removed module, which an old program or pickle imports."""

    def __getattr__(self, name: str) -> Any:
        if f"{self.__name__}.{name}" in MOVED:
            return importlib.import_module(f"{self.__name__}.{name}")
        if not name.startswith("__"):
            for place in MOVED[self.__name__]:
                home = importlib.import_module(place) if isinstance(place, str) else place
                if hasattr(home, name):
                    return getattr(home, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Call the function with this module's name, which importing the module has hidden."""
        return getattr(self, self.__name__.rpartition(".")[2])(*arguments, **options)


class _Importer:
    """An import hook. It comes last, so it sees only the modules that Python could not find."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _Moved(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Do nothing, since the module has no code."""


def install() -> None:
    """Make the modules of `MOVED` importable."""
    sys.meta_path.append(_Importer())
