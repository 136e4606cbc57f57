"""This module records where the time of one encode or decode goes, stage by stage."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_milliseconds: ContextVar[dict[str, float] | None] = ContextVar("milliseconds", default=None)
_lock = threading.Lock()


def _renew_lock() -> None:
    """A forked child may inherit it held."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def recording() -> Iterator[dict[str, float]]:
    """It collects milliseconds by stage, and adds up parts that run side by side."""
    stages: dict[str, float] = {}
    token = _milliseconds.set(stages)
    try:
        yield stages
    finally:
        _milliseconds.reset(token)


def is_recording() -> bool:
    return _milliseconds.get() is not None


def record(name: str, milliseconds: float) -> None:
    stages = _milliseconds.get()
    if stages is not None:
        with _lock:
            stages[name] = stages.get(name, 0.0) + milliseconds


@contextmanager
def stage(name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    record(name, (time.perf_counter() - start) * 1000)
