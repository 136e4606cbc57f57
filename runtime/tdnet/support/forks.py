"""A forked child has all of its parent's memory, but only the thread that forked.

A lock that another thread held, in our code, in a library or in an import, stays locked in the
child for good. So a fork first lets the calls under way end, and the child then renews whatever
owns threads.
"""

import ctypes

# Hooks that are registered last run first. Ours must wait before this module's takes a lock that
# the calls under way may need.
import logging  # noqa: F401
import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

PATIENCE = 3.0  # seconds; a call may be waiting for its input, or for the thread that forks


class Renewable(Protocol):
    def renew_after_fork(self) -> None: ...


_state = threading.Condition()
_calls: dict[object, bool] = {}  # whether each hands work to a pool of threads
_forking: set[int] = set()  # thread ids
_own_call: ContextVar[object | None] = ContextVar("own_call", default=None)
_renewables: weakref.WeakSet[Renewable] = weakref.WeakSet()


def renew_in_children(renewable: Renewable) -> None:
    _renewables.add(renewable)


def abandon(inherited: object) -> None:
    """It is never freed, since its destructor would wait for threads that are not there."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))


def is_held_back() -> bool:
    """It says whether the caller is inside a block of `held_back`."""
    return _own_call.get() is not None


@contextmanager
def held_back(uses_pool: bool = False) -> Iterator[None]:
    """A fork in another thread waits for this block to end, for at most PATIENCE."""
    if is_held_back():
        yield
        return

    def may_begin() -> bool:
        # A call that waited on a pool's thread would hold up those that need the pool to end.
        return not _forking or (not uses_pool and any(_calls.values()))

    call = object()
    token = _own_call.set(call)
    try:
        with _state:
            if _forking:
                _state.wait_for(may_begin)
            _calls[call] = uses_pool
        yield
    finally:
        with _state:
            _calls.pop(call, None)
            if _forking:
                _state.notify_all()
        _own_call.reset(token)


def _before() -> None:
    with _state:
        _forking.add(threading.get_ident())
        _state.wait_for(lambda: _calls.keys() <= {_own_call.get()}, PATIENCE)


def _after_in_parent() -> None:
    with _state:
        _forking.discard(threading.get_ident())
        _state.notify_all()


def _after_in_child() -> None:
    global _state
    _state = threading.Condition()
    _calls.clear()
    _forking.clear()
    for renewable in list(_renewables):
        renewable.renew_after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before, after_in_parent=_after_in_parent, after_in_child=_after_in_child
    )
