"""A plan says which input goes to which output, and which may not be written."""

import os
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

from tdnet.batch.exclusions import Exclusions
from tdnet.errors import TDNetError, notify, reason
from tdnet.images.read import has_picture_suffix
from tdnet.support.files import OutputExistsError, read_bytes, walk_files, write_atomically
from tdnet.support.permissions import FileTraits

PathLike: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Outcome:
    """One input came to this. It was written unless it has an `error` or was `skipped`."""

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
        """The output gets these times, or with None the time of writing."""
        if not self.keep_times:
            return None
        if source is None:
            raise TDNetError("the input is no regular file and has no times; drop --keep-times.")
        return source.times

    def write(self, output: Path, data: bytes, source: FileTraits | None) -> bool:
        """It returns False if it skips an output that has appeared since the plan was made."""
        try:
            write_atomically(output, data, [source], self.times_from(source), self.force)
        except OutputExistsError:
            if read_bytes(output) == data:  # as when a worker wrote it and then died
                return True
            if self.skip_existing:
                return False
            raise
        return True


class Plan(NamedTuple):
    entries: list[Outcome]
    strays: int  # files that were excluded, or lie in the folders and are not of the kind asked for
    policy: OutputPolicy


class Naming(Protocol):
    folder_advice: ClassVar[str]  # for an output that names a file where a folder is needed

    def wants(self, path: Path) -> bool: ...

    def suffix_for(self, source: Path) -> str: ...


def make_plan(
    sources: PathLike | Iterable[PathLike],
    output: PathLike | None,
    naming: Naming,
    policy: OutputPolicy,
    exclude: str | Iterable[str] = (),
) -> Plan:
    if policy.force and policy.skip_existing:
        raise TDNetError("--force and --skip-existing contradict each other; give one of them.")
    paths = [Path(s) for s in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    exclusions = Exclusions(exclude, paths)
    if output is not None and not _means_folder(output, paths):
        entries, strays = [] if exclusions.cover(paths[0]) else [Outcome(paths[0], Path(output))], 0
    elif output is not None and _names_a_file(output):
        raise TDNetError(f"{output} is one file and the input is not; {naming.folder_advice}.")
    else:
        entries, strays = _mirror(paths, output, naming, exclusions)
    if not entries:
        where, patterns = ", ".join(map(str, paths)), " and --exclude" if exclude else ""
        raise TDNetError(
            f"found nothing to convert in {where or 'the input'}; check the path{patterns}."
        )
    for pattern in exclusions.unused:
        notify(f"--exclude {pattern!r} matches no file; check it, and give one pattern each time.")
    return Plan(vet(entries, policy), strays, policy)


def vet(entries: Sequence[Outcome], policy: OutputPolicy) -> list[Outcome]:
    """It marks each entry that must not be written."""
    inputs = {_identity(entry.source) for entry in entries}
    claims: dict[object, dict[object, Path]] = defaultdict(dict)
    for entry in entries:
        claims[_identity(entry.output)].setdefault(_identity(entry.source), entry.source)

    def vetted(entry: Outcome) -> Outcome:
        own, target = _identity(entry.source), _identity(entry.output)
        rival = next((name for source, name in claims[target].items() if source != own), None)
        exists = os.path.isfile(entry.output)
        if problem := entry.error or _problem_with(entry.source):
            error = problem
        elif target in inputs:
            error = f"{entry.output} is an input and is never overwritten; choose another -o."
        elif rival:
            error = f"{rival} would also be written to {entry.output}; convert them apart."
        elif exists and not (policy.force or policy.skip_existing):
            error = str(OutputExistsError(entry.output))
        else:
            return replace(entry, skipped=exists and policy.skip_existing)
        return replace(entry, error=error)

    return [vetted(entry) for entry in entries]


def _problem_with(source: Path) -> str | None:
    try:
        source.stat()
    except FileNotFoundError:
        return "there is no such file; check the path."
    except OSError as error:
        return f"cannot read {source}: {reason(error)}; check its permissions and its path."
    return None


def _means_folder(output: PathLike, sources: Sequence[Path]) -> bool:
    many = len(sources) != 1 or os.path.isdir(sources[0])
    return many or os.fspath(output).endswith(("/", os.sep)) or os.path.isdir(output)


def _names_a_file(output: PathLike) -> bool:
    if os.path.exists(path := Path(output)) or os.fspath(output).endswith(("/", os.sep)):
        return os.path.isfile(path)
    return path.suffix.lower() == ".tdn" or (path.suffix != "" and has_picture_suffix(path))


def _mirror(
    paths: Sequence[Path], folder: PathLike | None, naming: Naming, exclusions: Exclusions
) -> tuple[list[Outcome], int]:
    entries: dict[Path, Outcome] = {}  # a file that is named twice is converted once
    strays = 0
    for path in paths:
        unlisted: dict[Path, str] = {}
        is_folder = os.path.isdir(path)
        root = path if is_folder else path.parent
        found = walk_files(path, unlisted.__setitem__) if is_folder else [path]
        files = [file for file in found if not exclusions.cover(file)]
        if is_folder:
            files = [file for file in files if naming.wants(file) and not _is_pipe(file)]
        strays += len(found) - len(files)
        mirror = root if folder is None else Path(folder)
        for file in files:
            output = (mirror / file.relative_to(root)).with_suffix(naming.suffix_for(file))
            entries.setdefault(Path(os.path.abspath(file)), Outcome(file, output))
        for name, problem in unlisted.items():
            if not exclusions.cover(name / "*"):
                entries[name] = Outcome(name, mirror / name.relative_to(root), problem)
    return list(entries.values()), strays


def _is_pipe(path: Path) -> bool:
    """Reading a pipe or a device that a folder happens to hold might never end."""
    return not os.path.isfile(path) and os.path.exists(path)


def _identity(path: Path) -> object:
    """It is equal for two names of one file, whether or not it exists yet."""
    try:
        status = path.stat()
    except OSError:
        name = os.path.realpath(path)
        return name if sys.platform == "linux" else name.casefold()
    return status.st_dev, status.st_ino
