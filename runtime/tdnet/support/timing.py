"""This module records where the time of one encode or decode goes, stage by stage."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Threads only append to it, which needs no lock.
_records: ContextVar[list[tuple[str, float]] | None] = ContextVar("records", default=None)


@contextmanager
def recording() -> Iterator[dict[str, float]]:
    """At its end it has the milliseconds by stage, with parts that ran side by side added up."""
    stages: dict[str, float] = {}
    token = _records.set([])
    try:
        yield stages
    finally:
        for name, milliseconds in _records.get() or ():
            stages[name] = stages.get(name, 0.0) + milliseconds
        _records.reset(token)


def is_recording() -> bool:
    return _records.get() is not None


def record(name: str, milliseconds: float) -> None:
    if (records := _records.get()) is not None:
        records.append((name, milliseconds))


class stage:  # noqa: N801 - a class, since a generator would slow every call
    def __init__(self, name: str) -> None:
        self._name = name

    def __enter__(self) -> None:
        self._start = time.perf_counter()

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if error is None:
            record(self._name, (time.perf_counter() - self._start) * 1000)
