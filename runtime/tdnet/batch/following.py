"""A batch follows its files to their Outcomes, whatever becomes of the workers that have them."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Future, wait
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tdnet.batch.planning import Outcome
from tdnet.errors import TDNetError, notify, reason, shortages_named
from tdnet.support.threads import Workers

Report = Callable[[Outcome], None]

_GRACE = 0.25  # seconds after Ctrl-C, in which a file that is being written may yet be counted
_BETWEEN_LOOKS = 2.0  # seconds
_RESUME = "then resume with --skip-existing."
SCHEDULER_LOST = f"the Dask scheduler was lost; start it again, {_RESUME}"


class Cluster:
    """It watches a Dask cluster, which would otherwise leave a job waiting without a word."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._has_warned = False

    def check_connected(self) -> None:
        if self._client.status != "running":
            raise TDNetError(SCHEDULER_LOST)

    def look(self) -> None:
        self.check_connected()
        try:
            workers = self._client.nthreads(callback_timeout=_BETWEEN_LOOKS)
            trouble = None if workers else "the Dask cluster has no workers"
        except OSError:
            self.check_connected()
            trouble = "the Dask scheduler does not answer"
        if trouble and not self._has_warned:  # it may be growing on demand, so the job goes on
            notify(f"{trouble}, so the job waits; see to that, or stop it with Ctrl-C.")
        self._has_warned = bool(trouble)


def follow(
    entries: Iterable[Outcome],
    submit: Callable[[Outcome], Future[Outcome]],
    ahead: int,
    report: Report,
    cluster: Cluster | None = None,
) -> None:
    """`report` gets each entry's Outcome in order. After Ctrl-C it gets those that had finished."""
    pending: deque[tuple[Outcome, Future[Outcome]]] = deque()

    def failed(entry: Outcome, error: Exception) -> Outcome:
        return replace(entry, error=_explained(error, cluster))

    def begin(entry: Outcome) -> Future[Outcome]:
        if not (entry.error or entry.skipped):
            try:
                if cluster:
                    cluster.check_connected()
                return submit(entry)
            except Exception as error:
                entry = failed(entry, error)
        settled: Future[Outcome] = Future()
        settled.set_result(entry)
        return settled

    def report_oldest() -> None:
        entry, future = pending[0]
        try:
            while cluster and not future.done() and not wait([future], _BETWEEN_LOOKS).done:
                cluster.look()
            outcome = future.result()
        except Exception as error:
            outcome = failed(entry, error)
        pending.popleft()
        report(outcome)

    try:
        for entry in entries:
            pending.append((entry, begin(entry)))
            if len(pending) >= ahead:
                report_oldest()
        while pending:
            report_oldest()
    finally:
        if pending:
            _give_up([future for _, future in pending], report)


def _give_up(futures: list[Future[Outcome]], report: Report) -> None:
    # A cluster is asked about each in turn, which takes too long to wait for.
    Workers(1).submit(lambda: [future.cancel() for future in futures])
    wait(futures, _GRACE)
    for future in futures:
        with suppress(Exception):
            report(future.result(timeout=0))


def _explained(error: Exception, cluster: Cluster | None) -> str:
    try:
        if cluster and not isinstance(error, TDNetError):
            cluster.check_connected()  # which it blames on a cancelled task or a closed stream
        with shortages_named():
            raise error
    except TDNetError as refusal:
        return str(refusal)
    except BrokenExecutor:
        return f"a worker died and took its pool with it; give the workers more memory, {_RESUME}"
    except CancelledError:
        return f"the executor cancelled its task; check that it is running, {_RESUME}"
    except Exception:
        name = type(error).__name__
    if name == "KilledWorker":
        return f"several workers died in turn while they had it; give them more memory, {_RESUME}"
    return f"it failed unexpectedly ({name}: {reason(error)}); please report this."
