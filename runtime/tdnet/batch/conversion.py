"""Many files are converted on this process's threads or on any executor."""

import inspect
import io
import sys
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, ClassVar, NamedTuple

from tdnet.batch.following import Cluster, Report, follow
from tdnet.batch.planning import Outcome, OutputPolicy, PathLike, Plan, make_plan
from tdnet.bitstream.container import Part, unpack
from tdnet.bitstream.depth import Depth, stated_depth
from tdnet.bitstream.header import DEEP_VERSION, MAGIC
from tdnet.codec import Codec
from tdnet.decoding.decode import Region
from tdnet.default_codec import CodecSettings, shared_codec
from tdnet.errors import TDNetError, notices_to, notify, shortages_named
from tdnet.images.notices import one_notice
from tdnet.images.read import has_picture_suffix, lift_pillow_limit
from tdnet.images.ultra_hdr import save_with_gain_map
from tdnet.images.write import default_format, format_for, holds_depth, save_picture
from tdnet.learned.devices import OneCard, named_devices
from tdnet.limits import Limits
from tdnet.support.files import reading
from tdnet.support.permissions import traits_of
from tdnet.support.threads import Workers, stop_if_unwanted, usable_cores

_NO_LIMITS = Limits(*[sys.maxsize] * 3)  # for a look that allocates nothing
_EXECUTOR_BACKLOG = 4096  # paths only, so it can be long enough to keep a cluster busy


class Converted(NamedTuple):
    data: bytes
    source_size: int


@dataclass
class _Counted:
    """A pipe's size is known only by what was read from it."""

    file: BinaryIO
    size: int = 0

    def read(self, size: int = -1, /) -> bytes:
        data = self.file.read(size)
        self.size += len(data)
        return data


def read_tdn(file: BinaryIO) -> bytes:
    """Of any other kind of file, it reads only enough for `unpack` to refuse it."""
    start = file.read(len(MAGIC))
    return start + file.read() if start == MAGIC else start


@dataclass(frozen=True)
class Encoding:
    options: Mapping[str, Any] = field(default_factory=dict)
    suffix: ClassVar[str] = ".tdn"

    def wants(self, path: Path) -> bool:
        return has_picture_suffix(path)

    def suffix_for(self, source: Path) -> str:
        return self.suffix

    def convert(self, codec: Codec, file: BinaryIO, output: Path) -> Converted:
        if has_picture_suffix(output):
            raise TDNetError(f"{output} would not hold what its name says; end it with .tdn.")
        lift_pillow_limit(codec.limits)
        counted, is_whole = _Counted(file), file.seekable() and not file.tell()
        encoded = codec.encode(file if is_whole else counted, **self.options)
        size = file.seek(0, io.SEEK_END) if is_whole else counted.size
        notify_if_larger(len(encoded), size)
        return Converted(encoded, size)


def notify_if_larger(encoded_size: int, source_size: int) -> None:
    if encoded_size > source_size:
        notify(
            f"the output is larger than the input, {encoded_size:,} bytes against "
            f"{source_size:,}; keep the original, or ask for a lower quality."
        )


@dataclass(frozen=True)
class Decoding:
    region: Region | None = None
    preview: bool = False
    partial: bool = False
    suffix: ClassVar[str] = ".png"

    def wants(self, path: Path) -> bool:
        return path.suffix.lower() == Encoding.suffix

    def suffix_for(self, source: Path) -> str:
        """Whatever is wrong with the file is told when its turn comes."""
        with suppress(OSError, TDNetError):
            if not self.preview and source.is_file() and default_format(_depth_in(source)) != "PNG":
                return ".tif"
        return self.suffix

    def convert(self, codec: Codec, file: BinaryIO, output: Path) -> Converted:
        buffer, data = io.BytesIO(), read_tdn(file)
        held = unpack(data, codec.limits, self.partial)
        depth = None if self.preview else stated_depth(held)
        name, has_gain_map = (
            format_for(output, depth),
            Part.GAIN_MAP in held.parts and not self.preview,
        )
        with one_notice():
            if depth and holds_depth(name, depth):
                codec.save_deep(held, self.region, buffer, name, None)
            elif has_gain_map and name == "JPEG":
                image = codec.decode(held, region=self.region)
                save_with_gain_map(image, codec.gain_map(held, self.region), buffer)
            else:
                image = (
                    codec.preview(held) if self.preview else codec.decode(held, region=self.region)
                )
                save_picture(image, buffer, name, has_copies=Part.EXACT in held.parts)
            if depth and not holds_depth(name, depth):
                notify(
                    f"{name} was written in 8 bits, as a screen shows the picture; write a "
                    f"{default_format(depth)} to keep its own values."
                )
            if has_gain_map and name != "JPEG":
                notify(f"{name} does not keep the picture's HDR gain map; write a JPEG to keep it.")
        return Converted(buffer.getvalue(), len(data))


def _depth_in(path: Path) -> Depth | None:
    with path.open("rb") as file:
        if (start := file.read(len(MAGIC) + 1)) != MAGIC + bytes([DEEP_VERSION]):
            return None
        return stated_depth(unpack(start + file.read(), _NO_LIMITS, partial=True))


Conversion = Encoding | Decoding
Sources = PathLike | Iterable[PathLike]


def encode_files(sources: Sources, output: PathLike | None = None, **options: Any) -> list[Outcome]:
    """This does what `tdnet encode` does, with the options of `Codec.encode` and `decode_files`."""
    names = options.keys() & inspect.signature(Codec.encode).parameters.keys() - {"self", "image"}
    encoding = Encoding({name: options.pop(name) for name in names})
    return _convert(encoding, sources, output, **options)


def decode_files(
    sources: Sources, output: PathLike | None = None, *, partial: bool = False, **options: Any
) -> list[Outcome]:
    """This does what `tdnet decode` does. A bad file does not raise: its Outcome has the error.

    The options are `force`, `skip_existing`, `keep_times`, a Codec's arguments and `executor`,
    each of whose processes keeps one Codec on one of the GPUs, and must see the same paths.
    """
    return _convert(Decoding(partial=partial), sources, output, **options)


def _convert(
    conversion: Conversion,
    sources: Sources,
    output: PathLike | None,
    executor: Executor | None = None,
    force: bool = False,
    skip_existing: bool = False,
    keep_times: bool = False,
    **for_codec: Any,
) -> list[Outcome]:
    policy, settings = OutputPolicy(force, skip_existing, keep_times), CodecSettings(**for_codec)
    plan = make_plan(sources, output, conversion, policy)
    outcomes: list[Outcome] = []
    if executor is not None:
        run_plan_on(executor, settings, conversion, plan, outcomes.append)
    else:
        with settings.open() as codec:
            run_plan(codec, settings.threads, conversion, plan, outcomes.append)
    return outcomes


def run_plan(
    codec: Codec, threads: int | None, conversion: Conversion, plan: Plan, report: Report
) -> None:
    workers = Workers(threads or usable_cores())
    is_alone = len(plan.entries) == 1  # a lone picture has all the Codec's threads

    def submit(entry: Outcome) -> Future[Outcome]:
        work = partial(_convert_one, codec, conversion, plan.policy, Path(), entry)
        return workers.submit(work, is_alone)

    follow(plan.entries, submit, workers.threads + 2, report)
    workers.close()


def run_plan_on(
    executor: Executor, settings: CodecSettings, conversion: Conversion, plan: Plan, report: Report
) -> None:
    here = Path.cwd()  # a worker's current folder is its own
    settings = replace(
        settings,
        engine_dir=settings.engine_dir and here / settings.engine_dir,
        threads=settings.threads or 1,  # the executor supplies the parallelism
        device=OneCard(named_devices(settings.device)),
    )
    work = partial(_convert_on_worker, settings, conversion, plan.policy, here)
    is_dask = type(executor).__module__.startswith("distributed.")
    cluster = Cluster(vars(executor)["_client"]) if is_dask else None
    follow(
        plan.entries, lambda entry: executor.submit(work, entry), _EXECUTOR_BACKLOG, report, cluster
    )


def _convert_on_worker(
    settings: CodecSettings,
    conversion: Conversion,
    policy: OutputPolicy,
    here: Path,
    entry: Outcome,
) -> Outcome:
    opening: list[str] = []  # such as a fall-back to the CPU
    with notices_to(opening.append):
        codec = shared_codec(settings)
    outcome = _convert_one(codec, conversion, policy, here, entry)
    return replace(outcome, notices=(*opening, *outcome.notices))


def _convert_one(
    codec: Codec, conversion: Conversion, policy: OutputPolicy, here: Path, entry: Outcome
) -> Outcome:
    """It is safe to repeat, as a cluster does when a worker dies."""
    notices: list[str] = []
    path = here / entry.source
    try:
        source = traits_of(path)  # before reading changes its time of access
        with shortages_named(), notices_to(notices.append), reading(path), path.open("rb") as file:
            converted, size = conversion.convert(codec, file, entry.output)
        stop_if_unwanted()
        if not policy.write(here / entry.output, converted, source):
            return replace(entry, skipped=True)
    except TDNetError as error:  # a cluster would log it as a crash
        return replace(entry, error=str(error))
    return replace(entry, notices=tuple(notices), source_size=size, output_size=len(converted))
