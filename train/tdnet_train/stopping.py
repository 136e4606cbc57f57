"""Stopping between iterations, when Ctrl-C or a scheduler signals the whole process group."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """The function given tells whether a signal has come."""
    received: list[int] = []
    previous = {
        kind: signal.signal(kind, lambda number, _: received.append(number))
        for kind in _STOP_SIGNALS
    }
    try:
        yield lambda: bool(received)
    finally:
        for kind, handler in previous.items():
            signal.signal(kind, handler)


def ignore_stop_signals(_worker: int) -> None:
    """For loader workers. If one died, PyTorch would raise before the run could be saved."""
    for kind in _STOP_SIGNALS:
        signal.signal(kind, signal.SIG_IGN)


@contextmanager
def stop_signals_held_back() -> Iterator[None]:
    """Workers that start in here are safe until they can ignore the signals themselves."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
