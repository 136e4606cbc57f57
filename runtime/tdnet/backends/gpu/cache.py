"""Build products that can always be made again: TensorRT engines and cubins."""

import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from filelock import FileLock
from platformdirs import user_cache_path

from tdnet.errors import TDNetError, notify
from tdnet.support.files import write_atomically

Loaded = TypeVar("Loaded")
_DIGEST_SIZE = 32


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
    """Load any of `names` from any folder; failing that, build the first where it can be kept.

    `load` gives None for what it cannot use. One process builds while the others wait for it.
    """
    rejected: set[bytes] = set()

    def look() -> Loaded | None:
        for path in (folder / name for folder in folders for name in names):
            try:
                stored = path.read_bytes()
            except OSError:
                continue
            digest, content = hashlib.sha256(stored).digest(), stored[_DIGEST_SIZE:]
            if digest in rejected:
                continue
            whole = hashlib.sha256(content).digest() == stored[:_DIGEST_SIZE]
            if whole and (loaded := load(content)) is not None:
                return loaded
            rejected.add(digest)
            fault = "is stale" if whole else "is damaged"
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
            write_atomically(home / names[0], hashlib.sha256(content).digest() + content)
        except TDNetError as error:
            notify(f"{names[0]} will be built again next time: {error}")
    return load(content)


def _lock(locks: ExitStack, path: Path) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        locks.enter_context(FileLock(f"{path}.lock"))
    except OSError:
        return False
    return True
