"""Compiling kernels with Numba.

A kernel releases the GIL and allocates no memory: its caller passes it every array.

With `NUMBA_DISABLE_JIT=1` in the environment, kernels run as plain Python, for a debugger.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
import scipy.special
from llvmlite import binding, ir
from numba.extending import get_cython_function_address, intrinsic

from fluidlib import cache

F = TypeVar("F", bound=Callable[..., Any])

COMPILING = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def kernel(function: F) -> F:
    """Compile a function on its first call, and keep the machine code on disk."""
    return _compile(function)


def step(function: F) -> F:
    """Compile a small `kernel` that is inlined into the kernels that call it."""
    return _compile(function, forceinline=True)


def _compile(function: F, **options: bool) -> F:
    if not COMPILING:
        return _interpret(function)
    return cast(F, cache.njit(function, nogil=True, error_model="numpy", **options))


def _interpret(function: F) -> F:
    """Run a kernel as Python. As in Numba, record fields are attributes and overflow is silent."""

    @functools.wraps(function)
    def interpreted(*arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            named = {name: _with_attributes(value) for name, value in named.items()}
            return function(*map(_with_attributes, arguments), **named)

    return cast(F, interpreted)


def _with_attributes(value: Any) -> Any:
    """Return a view of `value` in which the fields of records can be used as attributes."""
    if isinstance(value, tuple):
        entries = map(_with_attributes, value)
        return type(value)(*entries) if hasattr(value, "_fields") else tuple(entries)
    if type(value) is np.void:
        return np.asarray(value).reshape(1).view(np.recarray)[0]  # still the same memory
    if type(value) is np.ndarray and value.dtype.names:
        return value.view(np.recarray)
    return value


def special(name: str) -> Callable[..., float]:
    """Return a function of scipy.special, linked by name so that its callers can be cached.

    Cython gives the function one more argument, a flag that must always be 0.
    """
    function = getattr(scipy.special, name)
    if not COMPILING:
        return lambda *arguments: function(*arguments[:-1])
    address = get_cython_function_address("scipy.special.cython_special", name)
    binding.add_symbol(f"fluidlib_{name}", address)
    signature = numba.float64(*[numba.float64] * function.nin, numba.intc)
    return numba.types.ExternalFunction(f"fluidlib_{name}", signature)


def primitive(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Define an operation in LLVM code. Without compilation, the function `plain` replaces it."""
    return lambda definition: intrinsic(definition) if COMPILING else plain


@primitive(lambda condition, yes, no: yes if condition else no)
def pick(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    """Return `yes if condition else no` without a branch, for a condition that is random."""
    kind = typing.unify_types(yes, no)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return kind(numba.boolean, kind, kind), emit


@primitive(lambda flags, index: flags[index])
def read_shared(typing: Any, flags: Any, index: Any) -> Any:
    """Read `flags[index]` from memory every time, because another thread may have written it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> ir.Value:
        data = context.make_array(flags)(context, builder, arguments[0]).data
        return builder.load_atomic(builder.gep(data, [arguments[1]]), "monotonic", 8)

    return flags.dtype(flags, numba.intp), emit
