"""Each worker process of a host takes a seat: a number by which it picks its card."""

import os
import platform
from functools import cache
from itertools import count

from filelock import FileLock, Timeout

from tdnet.learned.cuda.cache import cache_key, user_cache
from tdnet.support import forks


def seat(cards: tuple[int, ...]) -> int:
    """A process keeps the lowest number that no living process with these cards had."""
    return _seat(cards, os.getpid())


@cache
def _seat(cards: tuple[int, ...], process: int) -> int:
    # A cluster's hosts may share the cache folder.
    folder = user_cache() / f"seats-{cache_key(platform.node(), cards)}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return next(number for number in count() if _take(FileLock(folder / f"{number}.lock")))
    except (OSError, NotImplementedError):  # no locks here; workers' ids still differ
        return process


def _take(lock: FileLock) -> bool:
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return False
    forks.abandon(lock)
    return True
