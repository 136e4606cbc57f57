"""A file that is made here is never more open than those that it replaces or comes from."""

import os
import stat
import struct
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

_ACL_HEADER_SIZE = 4
_ACL_ENTRY = struct.Struct("<HHI")  # kind, permissions, id
_ACL_GROUP_CLASS = (0x02, 0x04, 0x08)  # named users, the owning group, named groups


class FileTraits(NamedTuple):
    mode: int
    owner: int
    group: int
    acl: tuple[tuple[int, int, int], ...]  # whom else the mode's group bits admit
    times: tuple[int, int]  # accessed and modified, in nanoseconds

    def has_audience_of(self, other: "FileTraits") -> bool:
        return (self.group, self.acl) == (other.group, other.acl)


def traits_of(file: Path | int) -> FileTraits | None:
    """Only a regular file has them: a pipe's or a device's say nothing of what they carry."""
    try:
        status = os.stat(file)  # noqa: PTH116, since it may be a descriptor
    except OSError:
        return None
    if not stat.S_ISREG(status.st_mode):
        return None
    times = (status.st_atime_ns, status.st_mtime_ns)
    return FileTraits(stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid, _acl(file), times)


def create_within(path: Path, bounds: Sequence[FileTraits]) -> BinaryIO:
    """The new file admits nobody whom the umask or any of `bounds` keeps out.

    That holds before its first byte, since whoever opens a file can read it ever after.
    """
    if os.name != "posix" or not bounds:
        return path.open("x+b")
    mode = 0o666
    for bound in bounds:
        mode &= bound.mode
    file = _create(path, mode)
    made = traits_of(file.fileno())
    if made and made.mode != _alike_for_all(made.mode) and not _fits(made, bounds):
        # Its group bits would admit other people than theirs do. Begin again, in private.
        file.close()
        path.unlink()
        file = _create(path, mode & stat.S_IRWXU)
        with suppress(OSError):
            os.fchown(file.fileno(), -1, bounds[0].group)
        regrouped = traits_of(file.fileno())
        fits = regrouped is not None and _fits(regrouped._replace(mode=made.mode), bounds)
        with suppress(OSError):
            os.fchmod(file.fileno(), made.mode if fits else _alike_for_all(made.mode))
    owners = {bound.owner for bound in bounds}
    if os.geteuid() == 0 and len(owners) == 1 and not mode & stat.S_IROTH:
        with suppress(OSError):  # or root would lock people out of their own private pictures
            os.fchown(file.fileno(), owners.pop(), -1)
    return file


def _create(path: Path, mode: int) -> BinaryIO:
    return open(path, "x+b", opener=lambda name, flags: os.open(name, flags, mode))


def _fits(made: FileTraits, bounds: Sequence[FileTraits]) -> bool:
    """Each bound must have the same group, or give everyone as much as `made` gives anyone."""
    granted = (made.mode >> 3 | made.mode) & 0o7
    return all(
        made.has_audience_of(bound) or _alike_for_all(bound.mode) & granted == granted
        for bound in bounds
    )


def _alike_for_all(mode: int) -> int:
    """The group and the others each get only what both had."""
    common = mode >> 3 & mode & 0o7
    return mode & stat.S_IRWXU | common << 3 | common


def _acl(file: Path | int) -> tuple[tuple[int, int, int], ...]:
    if not hasattr(os, "getxattr"):
        return ()
    try:
        stored = os.getxattr(file, "system.posix_acl_access")
    except OSError:
        return ()
    entries = _ACL_ENTRY.iter_unpack(stored[_ACL_HEADER_SIZE:])
    return tuple(entry for entry in entries if entry[0] in _ACL_GROUP_CLASS)
