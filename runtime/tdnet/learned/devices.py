"""A Codec's `device` says which GPUs it takes."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

from tdnet.errors import TDNetError


class OneCard(NamedTuple):
    """A worker takes one of these GPUs, or of all, so that a host's workers spread out."""

    among: tuple[int, ...] | None


Devices: TypeAlias = int | Sequence[int] | None


def named_devices(choice: Devices | OneCard) -> tuple[int, ...] | None:
    """The result is None if the user gave no numbers."""
    if isinstance(choice, OneCard):
        return choice.among
    if choice is None:
        return None
    numbers: tuple[Any, ...] = tuple(choice) if isinstance(choice, Sequence) else (choice,)
    whole = all(isinstance(number, Integral) for number in numbers)
    if not numbers or not whole or len(set(numbers)) < len(numbers):
        raise TDNetError(
            f"the device {choice!r} is not valid; give GPU numbers, each of them once."
        )
    return tuple(map(int, numbers))
