"""This module gets at the bytes of a path, a file-like object, or the file behind an open image."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import IO, Any, Protocol, cast

from PIL import Image, ImageFile

from tdnet.errors import TDNetError, reason

_READ_SIZE = 1 << 20


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


FileSource = str | os.PathLike[str] | Readable
HeadCheck = Callable[[bytes], object]  # may refuse a long file by its start, before it is copied


@contextmanager
def opened(source: FileSource, check: HeadCheck = len) -> Iterator[IO[bytes]]:
    """The file can seek. A caller's own is read from its start, and is left open."""
    if isinstance(source, str | os.PathLike):
        with Path(os.fsdecode(source)).open("rb") as file:
            yield _seekable(file, check)
    else:
        yield _seekable(source, check)


def _seekable(source: Readable, check: HeadCheck = len) -> IO[bytes]:
    is_plain = isinstance(source, io.BytesIO | io.BufferedReader) and source.seekable()
    return cast(IO[bytes], source) if is_plain else in_memory(source, check)


@contextmanager
def position_kept(file: IO[bytes] | None) -> Iterator[None]:
    """An open image goes on to its next frame from wherever its file stands."""
    position = file.tell() if file else 0
    try:
        yield
    finally:
        if file and not getattr(file, "closed", False):
            file.seek(position)


def in_memory(source: Readable, check: HeadCheck = len) -> io.BytesIO:
    """The source needs no method but `read`."""
    with suppress(AttributeError, OSError, NotImplementedError):
        source.seek(0)  # type: ignore[attr-defined]
    if isinstance(source, io.TextIOBase):
        raise TDNetError('the file is open as text; open it with mode "rb".')
    copy = io.BytesIO()
    while piece := source.read(_READ_SIZE):
        if copy.tell() < _READ_SIZE <= copy.tell() + len(piece):
            check(copy.getvalue() + piece)
        copy.write(piece)
    return copy


def is_loaded(image: Image.Image) -> bool:
    """Until it is, nobody can have changed its pixels."""
    return not getattr(image, "tile", None) and image._im is not None


def is_as_in_file(image: Image.Image) -> bool:
    """It is neither loaded nor drafted, so its pixels and its size are the file's."""
    return not is_loaded(image) and not getattr(image, "decoderconfig", ())


@contextmanager
def file_behind(image: Image.Image) -> Iterator[IO[bytes] | None]:
    """An image that was made in memory, or whose file is gone, gives None.

    Loading makes Pillow let go of `fp`, so this looks wherever its plugins keep the file.
    """
    # Once loaded, these may have their decoded pixels as `fp`.
    has_pixels = image.format in ("AVIF", "WEBP", "JXL") and is_loaded(image)
    held: list[Any] = [
        getattr(image, "_fp", None),
        None if has_pixels else getattr(image, "fp", None),
    ]
    if isinstance(content := getattr(image, "fc", None), bytes):  # JPEG XL's
        held.insert(0, io.BytesIO(content))
    for file in held:
        try:
            file.tell()
        except (AttributeError, ValueError, OSError):
            continue
        with position_kept(file):
            seekable = _seekable(file)
        yield seekable
        return
    names = [getattr(image, "filename", None)]
    with suppress(ValueError):  # what Pillow leaves in place of a closed file raises this
        names += [getattr(file, "name", None) for file in held]
    for name in names:
        if isinstance(name, str | bytes) and Path(os.fsdecode(name)).is_file():
            with opened(os.fsdecode(name)) as file:
                yield file
            return
    yield None


@cache
def register_optional_plugins() -> None:
    with suppress(ImportError):
        import_module("pillow_heif").register_heif_opener()
    with suppress(ImportError):
        register_jxl_plugin()


@cache
def register_jxl_plugin() -> None:
    """pillow-jxl-plugin 1.3 lists its tile as a plain tuple, which Pillow 13.1 cannot load."""

    def load_prepare(image: ImageFile.ImageFile) -> None:
        image.tile = [ImageFile._Tile(*tile) for tile in image.tile]
        ImageFile.ImageFile.load_prepare(image)

    import_module("pillow_jxl.JpegXLImagePlugin").JXLImageFile.load_prepare = load_prepare


@contextmanager
def unreadable_is_refused() -> Iterator[None]:
    try:
        yield
    except (TDNetError, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise TDNetError(
            "the picture is past the limit on pixels; raise --max-pixels (in Python, "
            "Limits.max_pixels and PIL.Image.MAX_IMAGE_PIXELS) if you trust it."
        ) from error
    except Exception as error:  # Pillow's plugins raise nearly every type on a broken file
        raise TDNetError(f"cannot read the picture: {reason(error)}; check the file.") from error
