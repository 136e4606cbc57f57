"""Imports make many objects and no garbage, so looking for some only slows a start."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading() -> Iterator[None]:
    if was_collecting := gc.isenabled():  # if not, another thread may be about to enable it
        gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # this makes them old, or the next look would visit them all
            gc.freeze()
            gc.unfreeze()
        if was_collecting:
            gc.enable()
