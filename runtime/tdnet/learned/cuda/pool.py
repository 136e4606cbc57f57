"""Threads take turns at the cards' lanes, so that one lane copies while another computes."""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Generic, TypeVar

from tdnet.learned.cuda.device import Device
from tdnet.support.threads import Item, Result, Workers

Lane = TypeVar("Lane")


class LanePool(Generic[Lane]):
    """Last in is first out, so a lone thread stays on one lane, and the others cost no memory."""

    def __init__(self, lanes: Mapping[Device, Sequence[Lane]]) -> None:
        self._free = {device: list(own) for device, own in lanes.items()}
        self._returned = threading.Condition()

    @contextmanager
    def lane(self, gpu: int | None) -> Iterator[Lane]:
        """It is on that card, or else on the least busy one, whose context is then current."""
        cards = [device for device in self._free if gpu in (None, device.index)]
        with self._returned:
            self._returned.wait_for(lambda: any(self._free[device] for device in cards))
            device = max(cards, key=lambda each: len(self._free[each]))
            lane = self._free[device].pop()
        try:
            with device.current():
                yield lane
        finally:
            with self._returned:
                self._free[device].append(lane)
                self._returned.notify_all()


def on_lanes(
    work: Callable[[Item], Result], items: Iterable[Item], lanes: int
) -> Generator[Result, None, None]:
    """A few items are under way while the caller makes later ones or works on earlier results.

    Its threads mostly sleep until the device is done, so they are not taken from the Codec's.
    """
    if lanes == 1:
        yield from map(work, items)
        return
    with closing(Workers(lanes)) as workers:
        yield from workers.stream(work, items, lanes + 1)
