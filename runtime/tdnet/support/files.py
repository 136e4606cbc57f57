"""Reading and writing files so that a failure is one clear line and leaves nothing half written."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from tdnet.errors import TDNetError, reason
from tdnet.support.permissions import FileTraits, create_within, traits_of


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise TDNetError(f"cannot read {path}: {reason(error)}; check the path.") from error


def temporary_beside(path: Path) -> Path:
    """A hidden name on the same file system, short whatever the length of the final one."""
    return path.with_name(f".tdnet-{os.urandom(6).hex()}.part")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's failures into a refusal that names `path`."""
    try:
        yield
    except OSError as error:
        raise TDNetError(
            f"cannot write {path}: {reason(error)}; free some space or choose another place."
        ) from error


@contextmanager
def atomic_file(
    path: Path, sources: Sequence[FileTraits | None] = (), times: tuple[int, int] | None = None
) -> Iterator[BinaryIO]:
    """A file that takes the name `path` only once it is whole and on disk.

    It is never more open than its `sources` or the file that it replaces.
    """
    with writing(path):
        if path.exists() and not path.is_file():  # renaming would replace a device or a pipe
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = temporary_beside(target)
        bounds = [traits for traits in (traits_of(target), *sources) if traits is not None]
        try:
            with create_within(temporary, bounds) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if times is not None:
                os.utime(temporary, ns=times)
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def write_atomically(
    path: Path,
    data: bytes,
    sources: Sequence[FileTraits | None] = (),
    times: tuple[int, int] | None = None,
) -> None:
    with atomic_file(path, sources, times) as file:
        file.write(data)


def walk_files(folder: Path) -> list[Path]:
    """Every visible file below `folder`, sorted. Links are followed, each folder once."""

    def refuse(error: OSError) -> None:
        raise TDNetError(f"cannot list {error.filename}: {reason(error)}; check the path.")

    found: list[Path] = []
    seen: set[Path] = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = Path(parent).resolve()
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        found += [Path(parent, name) for name in names if not name.startswith(".")]
    return sorted(found)
