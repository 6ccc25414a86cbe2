"""Laws written as text, which is how a notebook's parameters give them."""

import ast

from fluidlib import checks, laws
from fluidlib.laws.base import Law

_SMALLEST_MEAN, _LARGEST_MEAN = 1e-18, 1e18  # the solver of linear programs takes 1e20 for infinity


def parse(name: str, text: str) -> Law:
    """The law that `text` spells out, such as `"Erlang(2, 1)"`. Errors cite the parameter `name`.

    Nothing is executed: the arguments must be numbers, or lists of them.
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
