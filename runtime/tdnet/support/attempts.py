"""In a batch, a refusal takes the place of its item's result, and the other items go on."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

from tdnet.errors import TDNetError, shortages_named
from tdnet.support.threads import Item, Result

Attempt: TypeAlias = Result | TDNetError


def attempting(work: Callable[[Item], Result]) -> Callable[[Attempt[Item]], Attempt[Result]]:
    """The function returns what `work` raises, and passes an earlier refusal on."""

    def attempt(item: "Attempt[Item]") -> "Attempt[Result]":  # unquoted, they cost each call
        try:
            with shortages_named():
                return item if isinstance(item, TDNetError) else work(item)
        except TDNetError as refusal:
            return refusal

    return attempt


def gathered(
    items: Iterable[Item], size_of: Callable[[Item], int], enough: Callable[[], int]
) -> Iterator[list[Item]]:
    """Each batch ends with the item that makes it large enough."""
    batch, size = [], 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if size >= enough():
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def result_of(attempt: Attempt[Result]) -> Result:
    """A refusal is raised after all."""
    if isinstance(attempt, TDNetError):
        raise attempt
    return attempt
