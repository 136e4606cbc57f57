"""An attribute can be computed when it is first read.

Python 3.11's `cached_property` has one lock for all objects of a class. Threads that work on
different pictures would take turns, and a fork could leave it held.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

Owner = TypeVar("Owner")
Value = TypeVar("Value")


class cached(Generic[Owner, Value]):  # noqa: N801 - a decorator, named like `property`
    def __init__(self, compute: Callable[[Owner], Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Owner, _: object = None) -> Value:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
