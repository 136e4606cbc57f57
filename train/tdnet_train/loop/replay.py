"""Thousands of small operations as one CUDA graph, which a GPU runs without waiting for Python."""

from collections.abc import Callable

import torch
from torch import Tensor

_WARM_UP_CALLS = 3  # in which libraries set themselves up and constants reach the device


class Replayed:
    """Calls `work` a few times, records it, and from then on replays it with new inputs.

    `work` must do the same each time, and neither copy from the host nor wait for the device.
    """

    def __init__(self, work: Callable[..., Tensor]) -> None:
        self._work, self._calls = work, 0
        self._stream = torch.cuda.Stream()  # type: ignore[no-untyped-call]
        self._graph = torch.cuda.CUDAGraph()

    def __call__(self, *inputs: Tensor) -> Tensor:
        self._calls += 1
        if self._calls <= _WARM_UP_CALLS:
            return self._warm_up(inputs)
        if self._calls == _WARM_UP_CALLS + 1:
            self._inputs = [tensor.clone() for tensor in inputs]
            # A loader's thread may pin memory meanwhile.
            with torch.cuda.graph(
                self._graph, stream=self._stream, capture_error_mode="thread_local"
            ):
                self._output = self._work(*self._inputs)
        for recorded, tensor in zip(self._inputs, inputs, strict=True):
            recorded.copy_(tensor)
        self._graph.replay()
        return self._output.clone()

    def _warm_up(self, inputs: tuple[Tensor, ...]) -> Tensor:
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream):
            output = self._work(*inputs)
        torch.cuda.current_stream().wait_stream(self._stream)
        return output
