"""The name `-` stands for standard input or standard output."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TextIO

from tdnet.support.files import reading

STREAM = "-"


@contextmanager
def opened_input(name: str) -> Iterator[BinaryIO]:
    if name == STREAM:
        with reading(Path("stdin")):
            yield blocking(sys.stdin)
    else:
        with reading(Path(name)), Path(name).open("rb") as file:
            yield file


def blocking(stream: TextIO) -> BinaryIO:
    """A pipe that another program left non-blocking would seem to end whenever it paused."""
    with suppress(OSError, AttributeError):  # Windows has no such mode for most streams
        os.set_blocking(stream.fileno(), True)
    return stream.buffer
