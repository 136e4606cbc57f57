"""A stream's work is waited for here, and timed stage by stage if a caller is recording."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

from pycuda import driver

from tdnet.support import timing
from tdnet_kernels.cuda.memory import wait_for


@contextmanager
def waited_for(stream: Any) -> Iterator[Callable[[str], None]]:
    """It gives a function to call with each stage's name, once that stage has been queued."""
    marks: list[tuple[str, Any]] = []

    def end_stage(name: str) -> None:
        if timing.is_recording():
            marks.append((name, driver.Event().record(stream)))

    end_stage("")
    try:
        yield end_stage
    finally:  # after a failure too: queued work must not outlive its buffers
        wait_for(stream)
    for (_, start), (name, end) in pairwise(marks):
        timing.record(name, end.time_since(start))
