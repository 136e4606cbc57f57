"""A picture gets one notice, however many things were lost."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tdnet.errors import notices_to, notify

_MOST_NAMED = 7


@contextmanager
def one_notice() -> Iterator[None]:
    """After a refusal there is none: nothing was lost."""
    sentences: list[str] = []
    with notices_to(sentences.append):
        yield
    if sentences:
        first, *others = dict.fromkeys(sentences)
        notify(" ".join([first, *(other[0].upper() + other[1:] for other in others)]))


def listed(names: Sequence[str]) -> str:
    """A long list is cut short, since a file can hold any number of names."""
    *others, last = dict.fromkeys(names)
    if len(others) > _MOST_NAMED:
        others, last = others[:_MOST_NAMED], f"{len(others) + 1 - _MOST_NAMED:,} more"
    return f"{', '.join(others)} and {last}" if others else last
