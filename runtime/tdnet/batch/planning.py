"""Which input goes to which output, and which may not be written, settled before work starts."""

import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

from tdnet.errors import TDNetError
from tdnet.support.files import walk_files
from tdnet.support.permissions import FileTraits

PathLike: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Outcome:
    """What became of one input. It was written unless it has an `error` or was `skipped`."""

    source: Path
    output: Path
    error: str | None = None
    skipped: bool = False
    notices: tuple[str, ...] = ()
    source_size: int = 0  # bytes
    output_size: int = 0


class OutputPolicy(NamedTuple):
    force: bool = False
    skip_existing: bool = False
    keep_times: bool = False

    def times_from(self, source: FileTraits | None) -> tuple[int, int] | None:
        """What to give the output, or None to leave it the time of writing."""
        if not self.keep_times:
            return None
        if source is None:
            raise TDNetError("the input is no regular file and has no times; drop --keep-times.")
        return source.times


class Plan(NamedTuple):
    entries: list[Outcome]
    strays: int  # files in the folders that are not of the kind asked for
    policy: OutputPolicy


def make_plan(
    sources: PathLike | Iterable[PathLike],
    output: PathLike | None,
    wanted: Callable[[Path], bool],
    suffix: str,
    policy: OutputPolicy,
) -> Plan:
    if policy.force and policy.skip_existing:
        raise TDNetError("--force and --skip-existing contradict each other; give one of them.")
    paths = [Path(s) for s in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    folder = None if output is None else Path(output)
    if output is not None and not _means_folder(output, paths):
        entries, strays = [Outcome(paths[0], Path(output))], 0
    elif folder is not None and (os.path.isfile(folder) or _names_a_file(output, suffix)):
        raise TDNetError(f"{output} is one file and the input is not; give a folder (DIR/).")
    else:
        entries, strays = _mirror(paths, folder, wanted, suffix)
    if not entries:
        where = ", ".join(map(str, paths)) or "the input"
        raise TDNetError(f"found nothing to convert in {where}; check the path.")
    return Plan(vet(entries, policy), strays, policy)


def vet(entries: Sequence[Outcome], policy: OutputPolicy) -> list[Outcome]:
    """Mark each entry that must not be written."""
    inputs = {_identity(entry.source) for entry in entries}
    claims = defaultdict(list)
    for entry in entries:
        claims[_identity(entry.output)].append(entry.source)

    def vetted(entry: Outcome) -> Outcome:
        target = _identity(entry.output)
        rivals = [source for source in claims[target] if source != entry.source]
        exists = os.path.isfile(entry.output)
        if not os.path.exists(entry.source):
            error = "there is no such file; check the path."
        elif target in inputs:
            error = f"{entry.output} is an input and is never overwritten; choose another -o."
        elif rivals:
            error = f"{rivals[0]} would also be written to {entry.output}; convert them apart."
        elif exists and not (policy.force or policy.skip_existing):
            error = f"{entry.output} exists; give --force to overwrite it."
        else:
            return replace(entry, skipped=exists and policy.skip_existing)
        return replace(entry, error=error)

    return [vetted(entry) for entry in entries]


def _means_folder(output: PathLike, sources: Sequence[Path]) -> bool:
    many = len(sources) != 1 or os.path.isdir(sources[0])
    return many or os.fspath(output).endswith(("/", os.sep)) or os.path.isdir(output)


def _names_a_file(output: PathLike | None, suffix: str) -> bool:
    return os.fspath(output or "").lower().endswith(suffix) and not os.path.isdir(output or "")


def _mirror(
    paths: Sequence[Path], folder: Path | None, wanted: Callable[[Path], bool], suffix: str
) -> tuple[list[Outcome], int]:
    entries: dict[Path, Outcome] = {}  # a file that is named twice is converted once
    strays = 0
    for path in paths:
        root, files = path.parent, [path]
        if os.path.isdir(path):
            found = walk_files(path)
            root, files = path, [file for file in found if wanted(file)]
            strays += len(found) - len(files)
        for file in files:
            output = ((folder or root) / file.relative_to(root)).with_suffix(suffix)
            entries.setdefault(Path(os.path.abspath(file)), Outcome(file, output))
    return list(entries.values()), strays


def _identity(path: Path) -> object:
    """Equal for two names of one file, whether or not it exists yet."""
    try:
        status = path.stat()
    except OSError:
        name = os.path.realpath(path)
        return name if sys.platform == "linux" else name.casefold()
    return status.st_dev, status.st_ino
