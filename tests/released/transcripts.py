"""Running a line as at Python's prompt, and judging what it prints against what a release printed.

A later release may draw other random numbers, and its results may gain fields. So two estimates
agree if their intervals allow it, and every line of the old output must be among the new.
"""

import contextlib
import io
import math
import re
import warnings
from decimal import Decimal

_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"
_QUANTITY = re.compile(
    rf"\((?P<scaled>{_NUMBER}) ± (?P<scaled_width>{_NUMBER})\)e(?P<power>-?\d+)"
    rf"|(?<!\w)(?P<mean>{_NUMBER})%?(?: ± (?P<width>{_NUMBER})%?)?"
)
HALF_WIDTHS = 2.5  # about five standard errors
SOLVED, DRAWN = 1e-4, 0.25  # the relative error of a number with no interval, by its origin


def printed(source, namespace):
    """What a statement shows. A release may add warnings, so they are not heeded."""
    with contextlib.redirect_stdout(io.StringIO()) as shown, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exec(compile(source, "<released>", "single"), namespace)
    return shown.getvalue()


def agrees(old, new, *, drawn=False):
    """Whether the `new` output says all that the `old` one did.

    A number with no interval is taken to be `drawn` at random if it stands among intervals.
    """
    relative = DRAWN if drawn or re.search(r"±|\d%? to ", old) else SOLVED
    return all(
        any(_same_line(was, now, relative) for now in new.splitlines()) for was in old.splitlines()
    )


def words(text):
    return _QUANTITY.sub("#", text).replace(" ", "")


def _same_line(old, new, relative):
    pairs = zip(_quantities(old), _quantities(new), strict=True)
    return words(old) == words(new) and all(_close(*was, *now, relative) for was, now in pairs)


def _close(was, old_width, old_digit, now, new_width, new_digit, relative):
    if old_width is None or new_width is None:
        allowed = relative * abs(was) + 1e-12
        return old_width == new_width and abs(now - was) <= allowed
    rounding = (old_digit + new_digit) / 2
    return abs(now - was) <= HALF_WIDTHS * math.hypot(old_width, new_width) + rounding


def _quantities(line):
    """For each number in a line: its value, its half-width if any, and its last digit's worth."""
    for found in _QUANTITY.finditer(line):
        unit = 10.0 ** int(found["power"] or 0)
        mean = Decimal((found["scaled"] or found["mean"]).replace(",", ""))
        width = found["scaled_width"] or found["width"]
        digit = 10.0 ** mean.as_tuple().exponent
        yield float(mean) * unit, width and float(width) * unit, digit * unit
