"""A Codec's calls take turns here, and closing it frees nothing that one of them uses."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice

from tdnet.errors import TDNetError, shortages_named
from tdnet.support import forks
from tdnet.support.threads import Workers


class Calls:
    """These are the calls under way in one Codec. So many have `turns` at once, or else all."""

    def __init__(self, workers: Workers, turns: int | None = None) -> None:
        self._workers, self._turns = workers, turns
        self._state = threading.Condition()
        self._under_way: set[object] = set()
        self._line: dict[int, object] = {}  # by thread, the calls that have a turn or wait for one
        self._closed = False
        forks.renew_in_children(self)

    def check_open(self) -> None:
        if self._closed:
            raise TDNetError("this Codec is closed; make a new one.")

    @contextmanager
    def one(self) -> Iterator[Callable[[], None]]:
        """It gives a function that waits for the call's turn, which lasts as long as the block.

        Turns bound the calls' memory. The workers must take none, since a call that has one may be
        waiting for them.
        """
        call, thread = object(), threading.get_ident()

        def has_turn() -> bool:
            return thread in islice(self._line, self._turns)

        def take_turn() -> None:
            with self._state:  # a call inside another, as from a signal's handler, shares its turn
                self._line.setdefault(thread, call)
                self._state.wait_for(has_turn)

        with shortages_named(), forks.held_back(uses_pool=self._workers.available > 1):
            try:
                with self._state:
                    self.check_open()
                    self._under_way.add(call)
                yield take_turn
            finally:
                with self._state:
                    self._under_way.discard(call)
                    if self._line.get(thread) is call:
                        del self._line[thread]
                    if self._line or self._closed:
                        self._state.notify_all()

    def close(self, then: Callable[[], object]) -> None:
        """New calls are refused, and `then` runs once those under way have ended.

        Another thread does the waiting if this one is inside a call, as a signal's handler may be,
        or is on its way out after Ctrl-C.
        """

        def finish() -> None:
            with self._state:
                self._state.wait_for(lambda: not self._under_way)
            then()

        self._closed = True
        if forks.is_held_back() or isinstance(sys.exception(), KeyboardInterrupt):
            Workers(1).submit(finish)
        else:
            finish()

    def renew_after_fork(self) -> None:
        self._state = threading.Condition()
        self._under_way.clear()
        self._line.clear()
