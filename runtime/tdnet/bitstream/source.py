"""Whatever a caller gives as a .tdn file becomes its bytes here."""

import io
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeAlias

from tdnet.bitstream.header import MAGIC
from tdnet.errors import TDNetError, reason

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, SupportsRead

TdnFile: TypeAlias = "ReadableBuffer | str | os.PathLike[str] | SupportsRead[bytes]"

_READ_SIZE = 1 << 16


def tdn_bytes(source: TdnFile) -> bytes:
    """A tensor of bytes counts as a buffer. An open file is read from its start, and left open."""
    if type(source) is bytes:
        return source
    given: Any = source
    if not (is_path := isinstance(given, str | os.PathLike)):  # NumPy's strings are buffers too
        with suppress(TypeError, ValueError, RuntimeError):
            return memoryview(given.numpy() if hasattr(given, "numpy") else given).tobytes()
        if isinstance(given, io.TextIOBase):
            raise TDNetError('the file is open as text; open it with mode "rb".')
        if not hasattr(given, "read"):
            raise TDNetError(
                f"cannot decode a {type(given).__name__}; give the bytes of a .tdn file, its path "
                "or a binary file."
            )
    try:
        if is_path:
            with open(given, "rb") as file:  # noqa: PTH123 - pathlib is slow to load
                return read_tdn(file)
        with suppress(AttributeError, OSError, NotImplementedError):
            given.seek(0)
        return read_tdn(given)
    except (OSError, ValueError) as error:  # the latter is for a closed file, or a null in a path
        name, cure = (f"{os.fsdecode(given):.300}", "the path") if is_path else ("the file", "it")
        raise TDNetError(f"cannot read {name}: {reason(error)}; check {cure}.") from error


def read_tdn(file: "SupportsRead[bytes]") -> bytes:
    """Of any other kind of file, it reads only enough for `unpack` to refuse it."""
    data = bytearray()
    while MAGIC.startswith(data[: len(MAGIC)]) and (piece := file.read(_READ_SIZE)):
        data += piece
    return bytes(data)


def check_is_several(files: object) -> None:
    """One file can be iterated too, by letter, byte or line."""
    is_one = isinstance(files, str | bytes | bytearray | memoryview | io.IOBase)
    if is_one or not (isinstance(files, Iterable) or hasattr(files, "__getitem__")):
        raise TDNetError(
            f"this call takes a list of pictures, and got one {type(files).__name__}; "
            "put it in a list."
        )
