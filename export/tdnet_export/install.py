"""A model's files are put in their folder so that a kill leaves the old model or the new.

Swapping the folder itself would strand a shell that is in it, and cannot be done to a mount. So
each of its names becomes, for a moment, a link through one switch:

    NAME -> .tdnet-export/current/NAME        .tdnet-export/current -> old, and then new

Every step but the turn of the switch leaves what each name holds as it was.
"""

import os
import shutil
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from tdnet.errors import TDNetError
from tdnet.model.folder import GRAPH_PORTS, TABLES, Model
from tdnet.model.manifest import MANIFEST
from tdnet.support.files import temporary_beside, write_atomically, writing
from tdnet.support.permissions import FileTraits, traits_of

_STAGING = ".tdnet-export"
_SWITCH = Path(_STAGING, "current")


def install(files: Mapping[str, bytes], folder: Path, checkpoint: Path | None = None) -> None:
    """Files in the folder that are no model's stay. None is more open than the `checkpoint`."""
    source = traits_of(checkpoint) if checkpoint else None
    with writing(folder):
        place = folder.resolve()
        if place.is_dir():
            with _one_export_at_a_time(place):
                _replace_model(files, place, source)
        else:
            _create_folder(files, place, source)


def _create_folder(files: Mapping[str, bytes], folder: Path, source: FileTraits | None) -> None:
    staging = temporary_beside(folder)
    try:
        staging.mkdir(parents=True)
        for name, content in files.items():
            write_atomically(staging / name, content, [source])
        staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _replace_model(files: Mapping[str, bytes], folder: Path, source: FileTraits | None) -> None:
    _settle(folder)  # an export that was killed
    staging, names = folder / _STAGING, sorted(_old_names(folder) | files.keys())
    try:
        (staging / "old").mkdir(parents=True)
        for name, content in files.items():
            replaced = traits_of(folder / name) or traits_of(folder / MANIFEST)
            write_atomically(staging / "new" / name, content, [replaced, source])
        try:
            (folder / _SWITCH).symlink_to("old", target_is_directory=True)
        except OSError:
            _replace_without_links(folder, names, files)
            return
        for name in names:
            _keep(folder / name, staging / "old" / name)
            _link(folder / name, _SWITCH / name, staging)
        _link(folder / _SWITCH, Path("new"), staging)
    finally:
        _settle(folder)


def _old_names(folder: Path) -> set[str]:
    names = {MANIFEST, TABLES, *(f"{graph}.onnx" for graph in GRAPH_PORTS)}
    with suppress(TDNetError):
        names |= Model(folder).manifest.sha256.keys()
    return names & {path.name for path in folder.iterdir()}


def _keep(path: Path, copy: Path) -> None:
    if path.exists():
        try:
            copy.hardlink_to(path.resolve())
        except OSError:
            write_atomically(copy, path.read_bytes(), [traits_of(path)])


def _link(path: Path, target: Path, staging: Path) -> None:
    """`path` becomes a link in one step, whatever it was."""
    (staging / "link").symlink_to(target)
    (staging / "link").replace(path)


def _settle(folder: Path) -> None:
    """The links turn back into plain files, of whichever model the switch points at."""
    for path in list(folder.iterdir()):
        if path.is_symlink() and path.readlink() == _SWITCH / path.name:
            if path.exists():
                (folder / _SWITCH / path.name).replace(path)
            else:
                path.unlink()
    shutil.rmtree(folder / _STAGING, ignore_errors=True)


def _replace_without_links(folder: Path, names: Collection[str], new: Collection[str]) -> None:
    """FAT needs this. The folder has no manifest meanwhile, so a mix never passes for a model."""
    (folder / MANIFEST).unlink(missing_ok=True)
    for name in sorted(names, key=lambda name: name == MANIFEST):
        if name in new:
            (folder / _STAGING / "new" / name).replace(folder / name)
        else:
            (folder / name).unlink()


@contextmanager
def _one_export_at_a_time(folder: Path) -> Iterator[None]:
    """It locks the folder itself, which leaves no lock file in it."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems have no such lock
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
