"""A call keeps several lanes at work, so that one copies while another computes."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing

from tdnet.support.threads import Item, Result, Workers


def on_device(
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
