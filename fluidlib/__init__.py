"""A reproducible companion to five papers on perturbation analysis and rare-event simulation.

Each paper has a package:

- `gg1`: the mean wait in a single-server queue (Zhang and Chan);
- `transfer_line`: unreliable machines in series, with buffers between them (Fu and Xie);
- `hedging`: threshold control of the feed to a workcenter (Yu and Cassandras);
- `replacement`: replacing parts in groups (Fu, Hu and Shi);
- `overflow`: the probability that a buffer overflows (Kroese and Nicola).

In each package, `estimate` simulates a model, `exact` solves it without simulation, and
`sample_path` lists the events of one replication. The packages share these modules:

- `laws`: probability distributions;
- `traces`: reading logs, and fitting laws to them;
- `estimates`: estimates with confidence intervals, and tables of them;
- `markov_fluid`: exact solutions of fluid queues;
- `streams` and `replication`: random numbers, and running replications in parallel;
- `errors`: exceptions and warnings.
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
    """Import a package when it is first used, so that the command line starts quickly."""
    if name in __dir__():
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    modules = [module.name for module in pkgutil.iter_modules(__path__)]
    return sorted({*globals(), *modules} - {"__main__"})
