"""Runners run a model's graphs on a stream. The CUDA context must be current in every call."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from tdnet.learned.cuda.device import Device
from tdnet.model.folder import Model


class Tensor(NamedTuple):
    name: str
    address: int
    shape: tuple[int, ...]
    dtype: type


class Runner(Protocol):
    """It runs one graph on one stream."""

    def enqueue(self, data: Tensor, step: Tensor, output: Tensor) -> None: ...

    def close(self) -> None: ...


class Runners(Protocol):
    """It makes the runners of one model, and holds what they share."""

    def runner(self, graph: str, stream: Any) -> Runner: ...

    def close(self) -> None: ...


OpenRunners: TypeAlias = Callable[[Model, Device], Runners]
