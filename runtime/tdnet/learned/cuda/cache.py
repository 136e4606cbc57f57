"""The cache holds what can always be built again: TensorRT's engines and caches, and cubins.

Each is a plain file that other tools can load, with its digest beside it as sha256sum writes one.
"""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

from filelock import FileLock
from platformdirs import user_cache_path

from tdnet.errors import TDNetError, notify
from tdnet.support.files import write_atomically

Loaded = TypeVar("Loaded")


def user_cache() -> Path:
    return Path(os.environ.get("TDNET_CACHE") or user_cache_path("tdnet"))


def cache_key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def cached(
    folders: Sequence[Path],
    names: Sequence[str],
    build: Callable[[], bytes],
    load: Callable[[bytes], Loaded | None],
) -> Loaded | None:
    """It loads any of `names` from any folder, or else builds the first where it can be kept.

    `load` gives None for what it cannot use. One process builds while the others wait for it.
    """
    rejected: set[tuple[bytes, bool]] = set()

    def look() -> Loaded | None:
        for path in (folder / name for folder in folders for name in names):
            try:
                content = path.read_bytes()
            except OSError:
                continue
            is_whole = _is_whole(path, content)
            state = hashlib.sha256(content).digest(), is_whole
            if state in rejected:
                continue
            if is_whole and (loaded := load(content)) is not None:
                return loaded
            rejected.add(state)
            fault = "is stale" if is_whole else "does not match a digest beside it"
            notify(f"{path} {fault}, so it is passed over and rebuilt if need be.")
        return None

    if (loaded := look()) is not None:
        return loaded
    with ExitStack() as locks:
        home = next((folder for folder in folders if _lock(locks, folder / names[0])), None)
        if (loaded := look()) is not None:
            return loaded
        content = build()
        try:
            if home is None:
                raise TDNetError("no cache folder can be written; point TDNET_CACHE at one.")
            _store(home / names[0], content)
        except TDNetError as error:
            notify(f"{names[0]} will be built again next time: {error}")
    return load(content)


def recall(name: str) -> bytes:
    """The result is what `keep` was given, or empty if that is missing or damaged."""
    path = user_cache() / name
    try:
        content = path.read_bytes()
    except OSError:
        return b""
    return content if _is_whole(path, content) else b""


def keep(name: str, content: bytes) -> None:
    """The content only saves time, so failing to write it is no error."""
    path = user_cache() / name
    with ExitStack() as locks, suppress(TDNetError):
        if _lock(locks, path) and content != recall(name):
            _store(path, content)


def _digest_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.sha256")


def _store(path: Path, content: bytes) -> None:
    """The digest goes first, so that a reader with no lock never finds a new file without one."""
    line = f"{hashlib.sha256(content).hexdigest()}  {path.name}\n"
    write_atomically(_digest_path(path), line.encode())
    write_atomically(path, content)


def _is_whole(path: Path, content: bytes) -> bool:
    try:
        line = _digest_path(path).read_bytes()
    except OSError:
        return False
    return line.startswith(hashlib.sha256(content).hexdigest().encode())


def _lock(locks: ExitStack, path: Path) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        locks.enter_context(FileLock(f"{path}.lock"))
    except OSError:
        return False
    return True
