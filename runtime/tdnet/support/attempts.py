"""In a batch, a refusal takes the place of its item's result, and the other items go on."""

from collections.abc import Callable
from typing import TypeAlias

from tdnet.errors import TDNetError, shortages_named
from tdnet.support.threads import Item, Result

Attempt: TypeAlias = Result | TDNetError


def attempting(work: Callable[[Item], Result]) -> Callable[[Attempt[Item]], Attempt[Result]]:
    """The function returns what `work` raises, and passes an earlier refusal on."""

    def attempt(item: Attempt[Item]) -> Attempt[Result]:
        try:
            with shortages_named():
                return item if isinstance(item, TDNetError) else work(item)
        except TDNetError as refusal:
            return refusal

    return attempt


def result_of(attempt: Attempt[Result]) -> Result:
    """A refusal is raised after all."""
    if isinstance(attempt, TDNetError):
        raise attempt
    return attempt
