"""Files are read and written so that a failure is one clear line and leaves nothing half done."""

import heapq
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from tdnet.errors import TDNetError, notify, reason
from tdnet.support.permissions import FileTraits, create_within, traits_of

_unfinished: set[Path] = set()  # the temporary files that are being written


class OutputExistsError(TDNetError):
    def __init__(self, path: object) -> None:
        super().__init__(f"{path} exists; give --force to overwrite it.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """The system's failures become a refusal that names `path`."""
    try:
        yield
    except OSError as error:
        raise TDNetError(f"cannot read {path}: {reason(error)}; check the path.") from error


def read_bytes(path: Path) -> bytes:
    with reading(path):
        return path.read_bytes()


def temporary_beside(path: Path) -> Path:
    """The name is hidden, on the same file system, and short however long the final one is."""
    return path.with_name(f".tdnet-{os.urandom(6).hex()}.part")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The system's failures become a refusal that names `path`."""
    try:
        yield
    except OSError as error:
        raise TDNetError(
            f"cannot write {path}: {reason(error)}; free some space or choose another place."
        ) from error


@contextmanager
def atomic_file(
    path: Path,
    sources: Sequence[FileTraits | None] = (),
    times: tuple[int, int] | None = None,
    overwrite: bool = True,
) -> Iterator[BinaryIO]:
    """The file takes the name `path` only once it is whole and on disk.

    It is never more open than its `sources` or the file that it replaces.
    """
    with writing(path):
        if path.exists() and not path.is_file():  # renaming would replace a device or a pipe
            with path.open("wb") as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = temporary_beside(target)
        bounds = [traits for traits in (traits_of(target), *sources) if traits is not None]
        try:
            _unfinished.add(temporary)
            with create_within(temporary, bounds) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if times is not None:
                os.utime(temporary, ns=times)
            if overwrite:
                temporary.replace(target)
            elif not _take_free_name(temporary, target):
                raise OutputExistsError(path)
        finally:
            with suppress(OSError):
                temporary.unlink()
            _unfinished.discard(temporary)


def _take_free_name(temporary: Path, target: Path) -> bool:
    try:
        target.hardlink_to(temporary)  # unlike a rename, it fails if the name is taken
    except OSError:  # or if the file system has no hard links, as FAT has none
        if target.exists():
            return False
        temporary.replace(target)
    return True


def remove_unfinished_files() -> None:
    """A process calls this if it is about to end without waiting for its threads."""
    for temporary in _unfinished.copy():
        with suppress(OSError):
            temporary.unlink()


def write_atomically(
    path: Path,
    data: bytes,
    sources: Sequence[FileTraits | None] = (),
    times: tuple[int, int] | None = None,
    overwrite: bool = True,
) -> None:
    with atomic_file(path, sources, times, overwrite) as file:
        file.write(data)


def walk_files(folder: Path, on_problem: Callable[[Path, str], None] | None = None) -> list[Path]:
    """It lists every visible file below `folder`, sorted.

    Links are followed, and each folder is listed once, under its own name if that is reached.
    `on_problem` hears of any folder that cannot be listed. Without it, a subfolder gets a notice.
    """
    found: list[Path] = []
    seen: set[str] = set()
    # What is behind no link comes first. Then a folder comes before those in it, and a folder's
    # own name before a link to it.
    waiting = [(False, os.path.realpath(folder), False, folder)]
    while waiting:
        is_behind_link, real, _, parent = heapq.heappop(waiting)
        if real in seen:
            continue
        seen.add(real)
        try:
            with os.scandir(parent) as listing:
                entries = [entry for entry in listing if not entry.name.startswith(".")]
        except OSError as error:
            problem = f"cannot list {parent}: {reason(error)}; check its permissions and its path."
            if on_problem is not None:
                on_problem(parent, problem)
            elif parent == folder:
                raise TDNetError(problem) from error
            else:
                notify(problem)
            continue
        for entry in entries:
            path = parent / entry.name
            if _is_folder(entry):
                is_link, target = entry.is_symlink(), os.path.realpath(path)
                heapq.heappush(waiting, (is_behind_link or is_link, target, is_link, path))
            else:
                found.append(path)
    return sorted(found)


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError as error:  # a link into a closed folder is then reported as one
        return isinstance(error, PermissionError)
