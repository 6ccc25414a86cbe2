"""Choosing an estimator for a line, and the conditions under which each estimator is valid."""

import math

from fluidlib.transfer_line.beyond import two_machines
from fluidlib.transfer_line.model import Line
from fluidlib.transfer_line.paper import spa

METHODS = ("auto", *two_machines.METHODS, "longest_path", "difference")

# If F(x) grows like x^k near age 0, its quantiles at 1e-4 and 1e-6 have the ratio 100^(1/k). The
# squared hazard rate has no finite integral if k <= 1/2, which is a ratio of 10,000 or more. The
# threshold is just below that, so that rounding error cannot hide k = 1/2.
_STEEP_QUANTILE_RATIO = 9999


def best_method(line: Line) -> str:
    """Return the estimator that `method="auto"` chooses."""
    preferred = ["spa2", "spa1", "paired"] if is_papers_model(line) else []
    return next(each for each in [*preferred, "longest_path", "difference"] if is_sound(line, each))


def is_papers_model(line: Line) -> bool:
    """Whether the line has two failing machines of equal speed, and a buffer that can fill."""
    two = len(line.machines) == 2 and line.synchronous
    return bool(two and line.failing.all() and not line.unlimited[0])


def is_sound(line: Line, method: str) -> bool:
    """Whether the method applies to the line, and is unbiased with a finite variance."""
    return not (
        unmet_requirement(line, method)
        or bias_reason(line, method)
        or infinite_variance_reason(line, method)
    )


def unmet_requirement(line: Line, method: str) -> str:
    """Return what the line lacks for the method to be computed at all, or ""."""
    if method == "longest_path" and not all(up.has_density for up in line.blockable.values()):
        return "up times with a density"
    if method not in two_machines.METHODS:
        return ""
    if not line.synchronous:
        return "machines of equal speed"
    if len(line.machines) > 2:
        return "a line of two machines"
    return "a finite buffer" if line.buffers[0] == math.inf else ""


def bias_reason(line: Line, method: str) -> str:
    """Return why the method is biased for the line, or ""."""
    if method not in two_machines.METHODS:
        return ""
    first, second = line.machines
    if method == "ipa":
        return "it ignores the failures that a larger buffer allows just before a blocking"
    if not first.up.has_density:
        return "it needs an up time with a density for machine 1"
    if method == "spa0" and not spa.regeneration_point(line):
        return "it needs a regeneration point, and therefore an up time of phase type"
    if method == "spa1" and not (first.repair.is_exponential and second.up.is_exponential):
        return "it needs exponential repair times for machine 1 and up times for machine 2"
    laws = (first.up, first.repair, second.up, second.repair)
    if method == "spa2" and not all(law.is_exponential for law in laws):
        return "it needs all four laws to be exponential"
    return ""


def infinite_variance_reason(line: Line, method: str) -> str:
    """Return why the weights that the method gives to blockings have infinite variance, or ""."""
    if method in ("spa0", "spa1", "paired", "longest_path"):
        for j, up in line.blockable.items():
            earliest, early = up.quantile([1e-6, 1e-4]) - up.quantile(0)
            if up.has_density and early > _STEEP_QUANTILE_RATIO * earliest:
                steep = f"the hazard rate of machine {j + 1} is so steep near age 0"
                return f"{steep} that the gradient's estimate has infinite variance"
    return ""
