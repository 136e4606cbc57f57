"""A Codec's threads go to the outermost loop that can fill them, and inner loops run inline."""

import atexit
import contextvars
import math
import os
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

from tdnet.errors import notify, remember_caller
from tdnet.support import forks

Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_A_WAIT = 0.25  # a signal that comes just as a wait begins is heard only when that ends


def usable_cores() -> int:
    """More threads than a container's quota would only be made to wait in turns."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(math.ceil(min(cores or 1, cpu_quota())), 1)


def cpu_quota(root: str | os.PathLike[str] = "") -> float:
    """Linux's control groups allow this process so many cores' worth of time, or infinity."""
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


class _Task(Future[Any]):
    """Work that has begun cannot be cancelled, so it is asked to stop at its next check."""

    is_wanted = True

    def cancel(self) -> bool:
        self.is_wanted = False
        return super().cancel()

    def run(self, work: Callable[[], object]) -> None:
        if self.set_running_or_notify_cancel():
            try:
                self.set_result(work())
            except BaseException as error:
                self.set_exception(error)


_Queue = SimpleQueue[tuple[_Task, Callable[[], object]] | None]  # None ends the threads

_on_worker = contextvars.ContextVar("on_worker", default=False)
_own_task: contextvars.ContextVar[_Task | None] = contextvars.ContextVar("own_task", default=None)
_running_tasks: dict[_Task, int] = {}  # each with its process's id, since a fork copies them


def stop_if_unwanted() -> None:
    """This ends the calling task if its result will not be read, as after Ctrl-C."""
    task = _own_task.get()
    if task is not None and not task.is_wanted:
        raise CancelledError


def in_order(futures: Iterable[Future[Result]], ahead: int) -> Iterator[Result]:
    """The futures are made lazily, so at most `ahead` results are under way or waiting."""
    pending: deque[Future[Result]] = deque()

    def oldest() -> Result:
        stop_if_unwanted()
        while not pending[0].done():  # while it is still among those that Ctrl-C cancels
            with suppress(TimeoutError):
                pending[0].exception(_SECONDS_A_WAIT)
        return pending.popleft().result()

    try:
        for future in futures:
            pending.append(future)
            if len(pending) >= ahead:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        for future in pending:
            future.cancel()


class Workers:
    """These threads start when they are first needed, and again in a forked child.

    Python's own pool would refuse all work once the main thread has ended, and whenever the system
    refuses it one more thread.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._begin()
        forks.renew_in_children(self)

    def _begin(self) -> None:
        self._queue: _Queue = SimpleQueue()
        self._idle = threading.Semaphore(0)
        self._lock = threading.RLock()  # a signal's handler may come back in
        self._started: list[threading.Thread] = []
        self._room = self.threads
        self._end = weakref.finalize(self, self._queue.put, None)
        self._end.atexit = False

    @property
    def available(self) -> int:
        """The calling code may keep so many threads busy."""
        return 1 if _on_worker.get() else self.threads

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if self.available > 1 and len(items) > 1:
            return list(self.stream(work, items, len(items)))
        results = []
        for item in items:
            stop_if_unwanted()
            results.append(work(item))
        return results

    def together(self, work: Callable[[], None], useful: int) -> None:
        """`work` runs here and on up to `useful` threads in all. Any one call can do all of it."""
        if useful < 2 or self.available < 2:
            work()
            return
        helpers = [self._enqueue(_Task(), work) for _ in range(min(self.available, useful) - 1)]
        try:
            work()
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
            for helper in started:
                helper.exception()  # waits, so that nothing is still at work after an error
        for helper in started:
            helper.result()

    def submit(self, work: Callable[[], Result], is_alone: bool = False) -> Future[Result]:
        """`work` runs its own loops inline, unless it `is_alone` and they use other Workers."""
        task, context = _Task(), contextvars.copy_context()
        remember_caller(context)
        context.run(_own_task.set, task)
        if not is_alone:
            context.run(_on_worker.set, True)
        return self._enqueue(task, partial(context.run, work))

    def stream(
        self, work: Callable[[Item], Result], items: Iterable[Item], ahead: int
    ) -> Iterator[Result]:
        return in_order((self.submit(partial(work, item)) for item in items), ahead)

    def close(self) -> None:
        """This waits for the work that was given. Any later work runs on its caller's thread."""
        with self._lock:
            started, self._started, self._room = self._started, [], 0
            self._end()
        for thread in started:
            if thread is not threading.current_thread():
                thread.join()

    def renew_after_fork(self) -> None:
        forks.abandon(self._queue)
        self._begin()

    def _enqueue(self, task: _Task, work: Callable[[], object]) -> _Task:
        with self._lock:
            if self._room and not self._idle.acquire(blocking=False):
                self._add_thread()
            if self._started:
                self._queue.put((task, work))
                return task
        task.run(work)
        if isinstance(task.exception(), KeyboardInterrupt):
            task.result()
        return task

    def _add_thread(self) -> None:
        _wait_for_tasks_at_exit()
        name = f"tdnet_{len(self._started)}"
        thread = threading.Thread(None, _serve, name, (self._queue, self._idle), daemon=True)
        try:
            thread.start()
        except RuntimeError:
            self._room = 0
            if self.threads > 1:
                notify(f"the system would not start {self.threads} threads, so fewer do the work.")
        else:
            self._started.append(thread)
            self._room -= 1


def _serve(queue: _Queue, idle: threading.Semaphore) -> None:
    """It holds nothing while it waits, so that Workers that are dropped are freed."""
    while (given := queue.get()) is not None:
        task, work = given
        _running_tasks[task] = os.getpid()
        task.run(work)
        del _running_tasks[task], given, task, work
        idle.release()
    queue.put(None)  # for the next thread


@cache
def _wait_for_tasks_at_exit() -> None:
    """A thread that came back from native code after the interpreter's end would abort it."""

    @atexit.register
    def wait() -> None:
        while tasks := [task for task, pid in _running_tasks.copy().items() if pid == os.getpid()]:
            with suppress(CancelledError):
                tasks[0].exception()


def interruptibly(work: Callable[[], Result]) -> Result:
    """`work` runs on another thread, since Python hears no signal during a call to native code."""
    workers = Workers(1)
    (result,) = in_order([workers.submit(work, is_alone=True)], 1)
    workers.close()
    return result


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
