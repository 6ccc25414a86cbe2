"""Reading a law from text, as the parameters of a notebook give it."""

import ast

from fluidlib import checks, laws
from fluidlib.laws.base import Law

_SMALLEST_MEAN, _LARGEST_MEAN = 1e-18, 1e18  # the solver of linear programs takes 1e20 for infinity


def parse(name: str, text: str) -> Law:
    """Read a law from text, such as a parameter of a notebook.

    The text is not executed.

    Parameters
    ----------
    name : str
        The name by which error messages refer to `text`.
    text : str
        A family of `fluidlib.laws` with its arguments, which must be numbers or lists of numbers.

    Returns
    -------
    Law
        The law that the text describes.

    Raises
    ------
    ValueError
        If the text describes no valid law, or the mean is not between 1e-18 and 1e18.

    Examples
    --------
    >>> from fluidlib import laws
    >>> laws.parse("service", "Erlang(2, mean=1.5)")
    Erlang(stages=2, mean=1.5)
    """
    try:
        call = ast.parse(str(text).strip(), mode="eval").body
        if not isinstance(call, ast.Call):
            raise ValueError("expected a law such as Erlang(2, 1)")
        families = [known for known in laws.__all__ if known[0].isupper() and known != "Law"]
        family = getattr(laws, checks.choice("law", ast.unparse(call.func), families))
        named = {str(k.arg): ast.literal_eval(k.value) for k in call.keywords}
        found = family(*map(ast.literal_eval, call.args), **named)
        if not _SMALLEST_MEAN < found.mean < _LARGEST_MEAN:
            raise ValueError("the mean must lie between 1e-18 and 1e18: choose another unit")
        return found
    except (SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"{name} = {text!r}: {error}") from None
