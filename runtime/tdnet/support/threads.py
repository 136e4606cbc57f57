"""A Codec's threads. The outermost loop that can fill them gets them; inner loops run inline."""

import contextvars
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_on_worker = contextvars.ContextVar("on_worker", default=False)


def usable_cores() -> int:
    """More threads than a container's quota would only be made to wait in turns."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(cores or 1, cpu_quota())), 1)


def cpu_quota(root: str | os.PathLike[str] = "") -> float:
    """The cores' worth of time that Linux's control groups allow this process; infinite if all."""
    try:
        memberships = _text(f"{root}/proc/self/cgroup").splitlines()
    except OSError:
        return math.inf
    quotas = [math.inf]
    for membership in memberships:
        controllers, _, group = membership.partition(":")[2].partition(":")
        if not controllers:  # version 2
            mount, files = "sys/fs/cgroup", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, files = "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # Any group above this one can set a limit, and in a container only the top may be there.
        steps = group.split("/")
        folders = (
            "/".join([f"{root}/{mount}", *steps[: depth + 1]]) for depth in range(len(steps))
        )
        quotas += [_quota_in(folder, files) for folder in folders]
    return min(quotas)


def _text(path: str) -> str:
    with open(path, errors="replace") as file:  # pathlib is slow to load
        return file.read()


def _quota_in(folder: str, files: Sequence[str]) -> float:
    try:
        quota, period = map(int, " ".join(_text(f"{folder}/{name}") for name in files).split())
    except (OSError, ValueError):  # no such group, or a quota of "max"
        return math.inf
    return quota / period if quota > 0 and period > 0 else math.inf


def in_order(futures: Iterable[Future[Result]], ahead: int) -> Iterator[Result]:
    """Results of lazily submitted work, with at most `ahead` items under way or waiting."""
    pending: deque[Future[Result]] = deque()
    try:
        for future in futures:
            pending.append(future)
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


class Workers:
    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool: Executor = ThreadPoolExecutor(threads, thread_name_prefix="tdnet")

    @property
    def available(self) -> int:
        """How many threads the calling code may keep busy."""
        return 1 if _on_worker.get() else self.threads

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self.available == 1 or len(items) == 1:
            return [work(item) for item in items]
        return list(self.stream(work, items, len(items)))

    def together(self, work: Callable[[], None], useful: int) -> None:
        """Run `work` here and on up to `useful` threads in all. Any one call can do all of it."""
        helpers = [self._pool.submit(work) for _ in range(min(self.available, useful) - 1)]
        try:
            work()
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
            for helper in started:
                helper.exception()  # waits, so that nothing is still at work after an error
        for helper in started:
            helper.result()

    def start(self, work: Callable[[], object]) -> None:
        """Run `work` on a thread, and ignore its outcome."""
        self._pool.submit(work)

    def stream(
        self, work: Callable[[Item], Result], items: Iterable[Item], ahead: int
    ) -> Iterator[Result]:
        def on_worker(item: Item) -> Result:
            _on_worker.set(True)
            return work(item)

        futures = (
            self._pool.submit(contextvars.copy_context().run, on_worker, item) for item in items
        )
        return in_order(futures, ahead)

    def close(self) -> None:
        self._pool.shutdown()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SerialBlas:
    """Tiles are the unit of parallel work, so BLAS keeps to one thread while any is under way."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


serial_blas = _SerialBlas()
