"""What a Codec holds of the machine: its threads, and a backend for each model that it has used."""

import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from tdnet.errors import TDNetError
from tdnet.learned.choice import check_choice, open_backend
from tdnet.learned.pipeline import Pipeline
from tdnet.model.folder import Model
from tdnet.support import forks
from tdnet.support.threads import Item, Result, Workers

if TYPE_CHECKING:
    from tdnet.learned.devices import Devices, OneCard


class Pipelines:
    def __init__(self, backend: str | None, device: "Devices | OneCard", threads: int) -> None:
        check_choice(backend, device)
        self.backend_name = backend and str(backend)  # if None, the first model opened settles it
        self._asked_for = backend  # a PluggedBackend is more than its name
        self.workers = Workers(threads)
        self._device = device
        self._opened: dict[str, Pipeline] = {}
        self._lock = threading.Lock()
        self._gpu_is_the_parents = False
        forks.renew_in_children(self)

    def of(self, model: Model, first_graph: str = "decoder") -> Pipeline:
        """`first_graph` is the one that the caller is about to run."""
        if self._gpu_is_the_parents:
            raise TDNetError(
                f"this Codec's {self.backend_name} backend was opened before a fork, which CUDA "
                "does not survive; start processes with spawn, or use the cpu backend."
            )
        if model.location not in self._opened:
            with forks.held_back(), self._lock:
                if model.location not in self._opened:
                    choice = self._asked_for or self.backend_name
                    backend = open_backend(choice, model, self.workers, self._device, first_graph)
                    self.backend_name = backend.name
                    self._opened[model.location] = Pipeline(model, backend, self.workers)
        return self._opened[model.location]

    def stream(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """While one picture has the GPU, the others are read or entropy-coded on their threads."""
        return self.workers.stream(work, items, ahead=self.workers.threads + 2)

    def close_backends(self) -> None:
        while self._opened:
            self._opened.popitem()[1].backend.close()

    def renew_after_fork(self) -> None:
        forks.abandon((self._opened, self.workers))
        self._gpu_is_the_parents = self.backend_name not in (None, "cpu")
        self.workers = Workers(self.workers.threads)
        self._opened = {}
        self._lock = threading.Lock()
