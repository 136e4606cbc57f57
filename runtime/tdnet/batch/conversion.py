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

from PIL import Image

from tdnet.batch.following import Cluster, Report, follow
from tdnet.batch.planning import Outcome, OutputPolicy, PathLike, Plan, make_plan
from tdnet.bitstream.container import Container, Part, outline, unpack
from tdnet.bitstream.depth import Depth, stated_depth
from tdnet.bitstream.source import read_tdn
from tdnet.codec import Codec
from tdnet.decoding.decode import Region
from tdnet.default_codec import CodecSettings, shared_codec
from tdnet.errors import TDNetError, notices_to, notify, shortages_named
from tdnet.images.notices import one_notice
from tdnet.images.read import (
    Source,
    has_picture_suffix,
    lift_pillow_limit,
    read_picture,
    take_reading_options,
)
from tdnet.images.ultra_hdr import save_with_gain_map
from tdnet.images.write import LOSSY_FORMATS, default_format, format_for, holds_depth, save_picture
from tdnet.learned.devices import OneCard, named_devices
from tdnet.limits import Limits
from tdnet.support.files import reading
from tdnet.support.permissions import traits_of
from tdnet.support.threads import Workers, stop_if_unwanted, usable_cores

_SUFFIX = ".tdn"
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


@dataclass(frozen=True)
class Encoding:
    options: Mapping[str, Any] = field(default_factory=dict)
    fit: int | None = None  # pixels, of the longer side
    folder_advice: ClassVar[str] = "give a folder (DIR/)"

    def __post_init__(self) -> None:
        if self.fit is not None and not (self.fit >= 1 and self.fit % 1 == 0):
            raise TDNetError(f"no picture fits {self.fit} pixels; give a whole number from 1 up.")

    def wants(self, path: Path) -> bool:
        return has_picture_suffix(path)

    def suffix_for(self, source: Path) -> str:
        return _SUFFIX

    def convert(self, codec: Codec, file: BinaryIO, output: Path) -> Converted:
        if output.suffix != _SUFFIX and has_picture_suffix(output):  # which loads every plugin
            raise TDNetError(f"{output} would not hold what its name says; end it with .tdn.")
        lift_pillow_limit(codec.limits)
        counted, is_whole = _Counted(file), file.seekable() and not file.tell()
        encoded = self._encoded(codec, file if is_whole else counted)
        size = file.seek(0, io.SEEK_END) if is_whole else counted.size
        notify_if_larger(len(encoded), size)
        return Converted(encoded, size)

    def _encoded(self, codec: Codec, source: Source) -> bytes:
        if self.fit is None:
            return codec.encode(source, **self.options)
        from tdnet.batch.fit import fitted

        options = dict(self.options)
        how = take_reading_options(options)
        with one_notice():
            picture = fitted(read_picture(source, codec.limits, **how), self.fit)
        return codec.encode(picture, **options)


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
    reduce: int = 1
    partial: bool = False
    format: str | None = None  # a suffix, with or without its dot
    quality: int | None = None
    folder_advice: ClassVar[str] = "give a folder (DIR/), and the pictures' format with --format"

    def __post_init__(self) -> None:
        if self.reduce not in (1, 2, 4, 8):
            raise TDNetError(f"cannot reduce by {self.reduce}; give 2, 4 or 8.")
        if self.quality is not None and self.quality not in range(101):
            raise TDNetError(f"there is no quality {self.quality}; give a whole number to 100.")

    @property
    def _suffix(self) -> str:
        return "" if self.format is None else "." + self.format.strip().lstrip("*.").lower()

    def wants(self, path: Path) -> bool:
        return path.suffix.lower() == _SUFFIX

    def suffix_for(self, source: Path) -> str:
        """Whatever is wrong with the file is told when its turn comes."""
        self._format_of(Path(), None)  # a bad option is refused once, not once a file
        if self._suffix:
            return self._suffix
        is_whole = not self.preview and self.reduce == 1
        with suppress(OSError, TDNetError):
            if is_whole and source.is_file() and default_format(_depth_in(source)) != "PNG":
                return ".tif"
        return ".png"

    def _format_of(self, output: Path, depth: Depth | None) -> str:
        name = self._asked_format() if self._suffix else format_for(output, depth)
        is_named_otherwise = self._suffix and output.suffix.lower() not in ("", self._suffix)
        if is_named_otherwise and has_picture_suffix(output) and format_for(output) != name:
            raise TDNetError(f"{output} would not hold what its name says; drop --format.")
        if self.quality is not None and name not in LOSSY_FORMATS:
            raise TDNetError(
                f"{name} has no quality; drop --quality, or give --format jpg, for one."
            )
        return name

    def _asked_format(self) -> str:
        with suppress(TDNetError):
            if self._suffix[1:].isalnum():
                return format_for(Path(f"any{self._suffix}"))
        raise TDNetError(
            f"cannot write the format {self.format!r}; give a suffix, such as png, jpg or avif."
        )

    def convert(self, codec: Codec, file: BinaryIO, output: Path) -> Converted:
        buffer, data = io.BytesIO(), read_tdn(file)
        held = unpack(data, codec.limits, self.partial)
        depth = None if self.preview else stated_depth(held)
        name = self._format_of(output, depth)
        has_gain_map = Part.GAIN_MAP in held.parts and not self.preview
        keeps_depth = depth and holds_depth(name, depth) and self.reduce == 1
        with one_notice():
            if keeps_depth:
                codec.save_deep(held, self.region, buffer, name, self.quality)
            elif has_gain_map and name == "JPEG":
                gain_map = codec.gain_map(held, self.region)
                image = self._image(codec, held)
                gain_map = gain_map._replace(levels=gain_map.levels.reduce(self.reduce))
                save_with_gain_map(image, gain_map, buffer, self.quality)
            else:
                has_copies = Part.EXACT in held.parts
                save_picture(self._image(codec, held), buffer, name, has_copies, self.quality)
            if depth and not keeps_depth:
                cure = default_format(depth) + ("" if self.reduce == 1 else " without --reduce")
                notify(
                    f"{name} was written in 8 bits, as a screen shows the picture; write a "
                    f"{cure} to keep its own values."
                )
            if has_gain_map and name != "JPEG":
                notify(f"{name} does not keep the picture's HDR gain map; write a JPEG to keep it.")
        return Converted(buffer.getvalue(), len(data))

    def _image(self, codec: Codec, held: Container) -> Image.Image:
        if self.preview:
            return codec.preview(held)
        return codec.decode(held, region=self.region, reduce=self.reduce)


def _depth_in(path: Path) -> Depth | None:
    with path.open("rb") as file:
        return stated_depth(outline(file, _NO_LIMITS, partial=True))


Conversion = Encoding | Decoding
Sources = PathLike | Iterable[PathLike]


def encode_files(
    sources: Sources, output: PathLike | None = None, *, fit: int | None = None, **options: Any
) -> list[Outcome]:
    """This does what `tdnet encode` does, with the options of `Codec.encode` and `decode_files`."""
    names = options.keys() & inspect.signature(Codec.encode).parameters.keys() - {"self", "image"}
    encoding = Encoding({name: options.pop(name) for name in names}, fit)
    return _convert(encoding, sources, output, **options)


def decode_files(
    sources: Sources,
    output: PathLike | None = None,
    *,
    reduce: int = 1,
    partial: bool = False,
    format: str | None = None,
    quality: int | None = None,
    **options: Any,
) -> list[Outcome]:
    """This does what `tdnet decode` does. A bad file does not raise: its Outcome has the error.

    The options are `exclude`, `force`, `skip_existing`, `keep_times`, a Codec's arguments and
    `executor`, each of whose processes keeps one Codec on one of the GPUs, and sees the same paths.
    """
    return _convert(
        Decoding(None, False, reduce, partial, format, quality), sources, output, **options
    )


def _convert(
    conversion: Conversion,
    sources: Sources,
    output: PathLike | None,
    executor: Executor | None = None,
    exclude: str | Iterable[str] = (),
    force: bool = False,
    skip_existing: bool = False,
    keep_times: bool = False,
    **for_codec: Any,
) -> list[Outcome]:
    policy, settings = OutputPolicy(force, skip_existing, keep_times), CodecSettings(**for_codec)
    plan = make_plan(sources, output, conversion, policy, exclude)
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
