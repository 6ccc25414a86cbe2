"""Which estimator suits a line."""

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
    """What `method="auto"` stands for."""
    preferred = ["spa2", "spa1", "paired"] if is_papers_model(line) else []
    return next(each for each in [*preferred, "longest_path", "difference"] if is_sound(line, each))


def is_papers_model(line: Line) -> bool:
    """Whether it has two machines of one speed that both fail, and a buffer that can fill."""
    two = len(line.machines) == 2 and line.synchronous
    return bool(two and line.failing.all() and not line.unlimited[0])


def is_sound(line: Line, method: str) -> bool:
    """Whether the method is unbiased for the line, with weights that can be trusted."""
    return not (
        unmet_requirement(line, method)
        or bias_reason(line, method)
        or infinite_variance_reason(line, method)
    )


def unmet_requirement(line: Line, method: str) -> str:
    """What the line lacks for the method to be computed at all."""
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
    """Which of the method's assumptions the line breaks."""
    if method not in two_machines.METHODS:
        return ""
    first, second = line.machines
    if method == "ipa":
        return "it misses the failures that more buffer brings before a blocking"
    if not first.up.has_density:
        return "it needs a density for the up time of machine 1"
    if method == "spa0" and not spa.regeneration_point(line):
        return "it needs a regeneration point, and so an up time of phase type"
    if method == "spa1" and not (first.repair.is_exponential and second.up.is_exponential):
        return "it needs exponential repairs of machine 1 and up times of machine 2"
    laws = (first.up, first.repair, second.up, second.repair)
    if method == "spa2" and not all(law.is_exponential for law in laws):
        return "it needs all four laws to be exponential"
    return ""


def infinite_variance_reason(line: Line, method: str) -> str:
    """Why the weights that the method gives to blockings vary too much for an interval."""
    if method in ("spa0", "spa1", "paired", "longest_path"):
        for j, up in line.blockable.items():
            earliest, early = up.quantile([1e-6, 1e-4]) - up.quantile(0)
            if up.has_density and early > _STEEP_QUANTILE_RATIO * earliest:
                steep = f"the hazard of machine {j + 1} is so steep near age 0"
                return f"{steep} that the variance is infinite"
    return ""
