"""A Codec holds this much of the machine: its threads, and a coder for each model in use."""

import threading
from collections.abc import Callable, Iterable, Iterator

from tdnet.errors import TDNetError, shortages_named
from tdnet.learned.choice import check_choice, cpu_coder, open_coder
from tdnet.learned.devices import Devices, OneCard
from tdnet.learned.graphs import GraphCoder
from tdnet.learned.interface import LearnedCoder
from tdnet.model.folder import Model
from tdnet.support import forks
from tdnet.support.attempts import gathered
from tdnet.support.threads import Item, Result, Workers

# A GPU's parse needs over a thousand tiles, of a tenth of a megapixel each, to be kept busy.
_BATCH_PIXELS = 1 << 28


class Machine:
    def __init__(self, backend: str | None, device: Devices | OneCard, threads: int) -> None:
        check_choice(backend, device)
        self.backend = backend  # if None, the first model to be opened settles it
        self.workers = Workers(threads)
        self._device, self._ahead = device, threads + 2
        self._coders: dict[str, LearnedCoder] = {}
        self._previewers: dict[str, GraphCoder] = {}
        self._lock = threading.Lock()
        self._gpu_is_the_parents = False
        forks.renew_in_children(self)

    def coder(self, model: Model, first_graph: str = "decoder") -> LearnedCoder:
        """`first_graph` is the one that the caller is about to run."""
        if self._gpu_is_the_parents:
            raise TDNetError(
                f"this Codec's {self.backend} backend was opened before a fork, which CUDA "
                "does not survive; start processes with spawn, or use the cpu backend."
            )
        if model.location not in self._coders:
            with forks.held_back(), self._lock, shortages_named():
                if model.location not in self._coders:
                    coder = open_coder(self.backend, model, self.workers, self._device, first_graph)
                    self.backend = self.backend or coder.backend
                    self._coders[model.location] = coder
        return self._coders[model.location]

    def previewer(self, model: Model) -> GraphCoder:
        """Previews are made on the CPU, whatever the backend."""
        return self._previewers.setdefault(model.location, cpu_coder(model, self.workers))

    @property
    def batch_pixels(self) -> int:
        """So many pixels may be under way, in all. A CPU gains nothing by batches."""
        return 0 if self.backend in (None, "cpu") else _BATCH_PIXELS

    def stream(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """While one item has the GPU, the others are read or put together on their threads."""
        return self.workers.stream(work, items, self._ahead)

    def batches(
        self, items: Iterable[Item], pixels_of: Callable[[Item], int]
    ) -> Iterator[list[Item]]:
        return gathered(items, pixels_of, lambda: self.batch_pixels // self._ahead)

    def close(self) -> None:
        self._previewers.clear()
        while self._coders:
            self._coders.popitem()[1].close()

    def renew_after_fork(self) -> None:
        forks.abandon((self._coders, self._previewers))
        self._gpu_is_the_parents = self.backend not in (None, "cpu")
        self._coders, self._previewers = {}, {}
        self._lock = threading.Lock()
