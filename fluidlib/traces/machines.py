"""What a log says of each machine, and the laws that a line needs from it."""

from dataclasses import dataclass

import numpy as np

from fluidlib import checks
from fluidlib.checks import Floats
from fluidlib.estimates import Printable
from fluidlib.laws import Empirical, Law
from fluidlib.traces.account import Accounted
from fluidlib.traces.fitting import fit_with_mean
from fluidlib.traces.samples import Lifetimes

_SHOWN_MACHINES = 20  # when a log is printed


@dataclass(frozen=True, repr=False, eq=False)
class Record(Printable):
    """One machine's complete `up` and `repair` times, in order.

    `still_up` is how long it had been running when the log ended, if it was: an up time known only
    to be longer. The time before its first stoppage is not used.
    """

    up: Floats
    repair: Floats
    still_up: Floats

    @property
    def up_times(self) -> Lifetimes:
        """`up` and `still_up` together."""
        times = np.append(self.up, self.still_up)
        return Lifetimes(times, failed=np.arange(len(times)) < len(self.up))

    @property
    def mean_up(self) -> float:
        """The time up, over the failures that ended it."""
        if not len(self.up):
            raise ValueError("a machine needs two stoppages to give one up time")
        return float(self.up.sum() + self.still_up.sum()) / len(self.up)

    def laws(self, family: str = "auto") -> tuple[Law, Law]:
        """The laws of up times and of repairs, as `transfer_line.Machine` takes them.

        Availability rests on the two means, so each law is scaled to keep the log's own. With
        `"auto"`, up times get the best fit and repairs are resampled. Another `family` of `fit`
        serves for both; `"phase_type"` gives laws that `transfer_line.exact` can solve.
        """
        mean_up = self.mean_up
        sample = self.up if family == "phase_type" else self.up_times
        up = fit_with_mean(sample, family, mean_up)
        if family == "auto":
            return up, Empirical(self.repair)
        return up, fit_with_mean(self.repair, family, float(self.repair.mean()))


class Stoppages(dict[str, Record], Accounted):
    """A `Record` for each machine, by name.

    In its `account`, each machine's `up`, `down`, `idle`, `off_shift` and `unlogged` add up to the
    time from the log's first moment to its last.
    """

    def __missing__(self, name: object) -> Record:
        return self[checks.choice("machine", str(name), self)]

    def __repr__(self) -> str:
        lines = [
            f"{name}: {len(r.up):,} up times, {len(r.repair):,} repairs" for name, r in self.items()
        ]
        if len(lines) > _SHOWN_MACHINES:
            lines[_SHOWN_MACHINES:] = [f"... {len(lines):,} machines in all"]
        return "\n".join([*lines, *self.notes])
