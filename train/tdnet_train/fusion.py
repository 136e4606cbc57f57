"""Runs of elementwise operations that `--compile` turns into one pass over memory each.

Unfused, they take over half of an iteration on a CPU. Compiling the whole network would take many
minutes, and again for each phase.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

Rest = ParamSpec("Rest")
Result = TypeVar("Result")

_LEAST_SIZE = 150_000  # values; each new shape is compiled anew, which pays only for large ones
_fusing = ContextVar("fusing", default=False)


@contextmanager
def fusing(wanted: bool) -> Iterator[None]:
    token = _fusing.set(wanted)
    try:
        yield
    finally:
        _fusing.reset(token)


def fused(
    function: Callable[Concatenate[Tensor, Rest], Result],
) -> Callable[Concatenate[Tensor, Rest], Result]:
    """The function as it is, or compiled while `fusing` and its first argument is large."""
    compiled = cache(lambda: torch.compile(function, dynamic=False))

    @wraps(function)
    def run(first: Tensor, /, *rest: Rest.args, **named: Rest.kwargs) -> Result:
        if torch.compiler.is_compiling() or not _fusing.get() or first.numel() < _LEAST_SIZE:
            return function(first, *rest, **named)
        return compiled()(first, *rest, **named)

    return run
