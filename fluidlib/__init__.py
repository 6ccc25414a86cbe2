"""A reproducible companion to five papers on perturbation analysis and rare-event simulation.

One package a paper: `transfer_line`, `gg1`, `overflow`, `replacement` and `hedging`. In each,
`estimate` simulates a model, `exact` solves it and `sample_path` returns one trace of events.
They stand on `laws`, `streams`, `estimates`, `replication`, `markov_fluid` and `traces`.
"""

import importlib
import pkgutil
from types import ModuleType

from fluidlib import compat

compat.install()

__version__ = "0.3.0"
__all__ = [
    "gg1",
    "hedging",
    "laws",
    "markov_fluid",
    "overflow",
    "replacement",
    "traces",
    "transfer_line",
]


def __getattr__(name: str) -> ModuleType:
    """Load a package when it is first used, so that the command line starts at once."""
    if name in __dir__():
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    modules = [module.name for module in pkgutil.iter_modules(__path__)]
    return sorted({*globals(), *modules} - {"__main__"})
