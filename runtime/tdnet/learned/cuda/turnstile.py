"""Keeping our other threads out of CUDA while ONNX Runtime captures a graph.

It captures in CUDA's global mode, in which an allocation or a wait on any other thread fails.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE = 1.0  # seconds; a thread inside may be building an engine, or waiting for one outside


class Turnstile:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._inside: list[int] = []  # a thread's id for each time that it has entered
        self._only: set[int] = set()  # if any, no other thread may enter

    @contextmanager
    def entered(self) -> Iterator[None]:
        thread = threading.get_ident()
        with self._changed:
            self._changed.wait_for(lambda: not self._only or thread in (*self._only, *self._inside))
            self._inside.append(thread)
        try:
            yield
        finally:
            with self._changed:
                self._inside.remove(thread)
                self._changed.notify_all()

    @contextmanager
    def alone_with(self, helper: int) -> Iterator[bool]:
        """Waits for all but this thread and `helper` to leave, and gives whether they did."""
        ours = {threading.get_ident(), helper}
        try:
            with self._changed:
                self._only = self._only or ours
                self._changed.notify_all()
                is_alone = self._only is ours and self._changed.wait_for(
                    lambda: ours.issuperset(self._inside), _PATIENCE
                )
            yield is_alone
        finally:
            with self._changed:
                if self._only is ours:
                    self._only = set()
                    self._changed.notify_all()


TURNSTILE = Turnstile()  # one for all cards, since the mode acts on the whole process
