"""Tensors that never change, made once for each device so that a training step copies nothing."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor


# It holds all that a step of training uses, on which a recorded step relies.
@lru_cache(maxsize=96)
def _made(source: Any, arguments: tuple[Any, ...], device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        values = source(*arguments) if callable(source) else source
        return torch.as_tensor(values, dtype=torch.float32).to(device)


def constant(like: Tensor, source: tuple[Any, ...] | Callable[..., Any], *arguments: Any) -> Tensor:
    """The nested tuples `source`, or what `source(*arguments)` gives, on the device of `like`."""
    return _made(source, arguments, like.device)
