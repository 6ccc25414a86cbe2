"""The up times and repair times of each machine in a log, and the laws fitted to them."""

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
    """The up times and repair times of one machine, in the unit of its log.

    The time before the machine's first stoppage is not used, since its beginning was not observed.

    Attributes
    ----------
    up : numpy.ndarray
        The complete up times, in order.
    repair : numpy.ndarray
        The complete repair times, in order.
    still_up : numpy.ndarray
        The time from the last repair to the end of the log, which is a right-censored up time. The
        array has one entry, or none if the machine never stopped, or was not up again when the log
        ended.
    """

    up: Floats
    repair: Floats
    still_up: Floats

    @property
    def up_times(self) -> Lifetimes:
        """The complete up times and the censored one together, as `Lifetimes`."""
        times = np.append(self.up, self.still_up)
        return Lifetimes(times, failed=np.arange(len(times)) < len(self.up))

    @property
    def mean_up(self) -> float:
        """The total up time, including `still_up`, divided by the number of complete up times."""
        if not len(self.up):
            raise ValueError("a machine needs two stoppages to give one up time")
        return float(self.up.sum() + self.still_up.sum()) / len(self.up)

    def laws(self, family: str = "auto") -> tuple[Law, Law]:
        """Fit laws to the up times and the repair times, as `transfer_line.Machine` takes them.

        Availability depends on the two means, so each law is scaled to the mean in the log.

        Parameters
        ----------
        family : str, default "auto"
            With "auto", the up times get the best fit, and the repair times their `Empirical`
            law. Any other family of `fit` is used for both. "phase_type" gives laws that
            `transfer_line.exact` can solve.

        Returns
        -------
        up : Law
            The law of the up times, whose mean is `mean_up`.
        repair : Law
            The law of the repair times.

        Raises
        ------
        ValueError
            If the machine has too few stoppages, or the family cannot be fitted.

        Warns
        -----
        AssumptionWarning
            If the times vary too little for a "phase_type" law of 10 phases.
        DataWarning
            If "auto" leaves out a family that cannot be fitted.
        """
        mean_up = self.mean_up
        sample = self.up if family == "phase_type" else self.up_times
        up = fit_with_mean(sample, family, mean_up)
        if family == "auto":
            return up, Empirical(self.repair)
        return up, fit_with_mean(self.repair, family, float(self.repair.mean()))


class Stoppages(dict[str, Record], Accounted):
    """A dict with the `Record` of each machine, by name, and the account of the log.

    Attributes
    ----------
    account : pandas.DataFrame
        For each machine, the "rows_used" and "rows_left_out", and the time "up", "down", "idle",
        "off_shift" and "unlogged". These five add up to the time from the start of the log to its
        end. Unlogged time is working time that is neither idle nor in the machine's `Record`.
    columns : pandas.Series
        For each column of the file, the argument for which it was used, or "unused". A column in
        `where` or `ignore` has "named in an option".
    left_out : pandas.Series
        For each row that was left out, the reason.
    periods : pandas.DataFrame
        The "start", "end" and "state" of each row that was used, and its "machine", from which to
        draw a timeline.
    notes : list of str
        The parts of the reader's warning. It is empty if there was no warning.
    unit : float or None
        The unit of all times, in seconds, or None if the log does not give it.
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
