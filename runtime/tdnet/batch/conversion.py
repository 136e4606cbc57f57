"""Converting many files, on a Codec's own threads or on any executor."""

import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from tdnet.batch.planning import Outcome, OutputPolicy, PathLike, Plan, make_plan
from tdnet.bitstream.container import Part, unpack
from tdnet.codec import Codec
from tdnet.decoding.decode import Region
from tdnet.default_codec import CodecSettings, shared_codec
from tdnet.errors import TDNetError, notices_to, notify
from tdnet.images.read import has_picture_suffix, lift_pillow_limit
from tdnet.images.write import format_for, save_picture
from tdnet.learned.devices import Devices, OneCard, named_devices
from tdnet.limits import DEFAULT_LIMITS, Limits
from tdnet.support.files import read_bytes, write_atomically
from tdnet.support.permissions import traits_of
from tdnet.support.threads import in_order

_EXECUTOR_BACKLOG = 4096  # paths only, so it can be long enough to keep a cluster busy


@dataclass(frozen=True)
class Encoding:
    options: Mapping[str, Any] = field(default_factory=dict)
    suffix: ClassVar[str] = ".tdn"

    def wants(self, path: Path) -> bool:
        return has_picture_suffix(path)

    def convert(self, codec: Codec, data: bytes, output: Path) -> bytes:
        if has_picture_suffix(output):
            raise TDNetError(f"{output} would not hold what its name says; end it with .tdn.")
        lift_pillow_limit(codec.limits)
        encoded = codec.encode(io.BytesIO(data), **self.options)
        notify_if_larger(len(encoded), len(data))
        return encoded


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

    def convert(self, codec: Codec, data: bytes, output: Path) -> bytes:
        name, buffer = format_for(output), io.BytesIO()
        file = unpack(data, codec.limits, self.partial)
        image = codec.preview(file) if self.preview else codec.decode(file, region=self.region)
        save_picture(image, buffer, name, has_copies=Part.EXACT in file.parts)
        return buffer.getvalue()


Conversion = Encoding | Decoding


def encode_files(
    sources: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    executor: Executor | None = None,
    force: bool = False,
    skip_existing: bool = False,
    keep_times: bool = False,
    engine_dir: PathLike | None = None,
    threads: int | None = None,
    backend: str | None = None,
    device: Devices = None,
    limits: Limits = DEFAULT_LIMITS,
    **options: Any,
) -> list[Outcome]:
    """`tdnet encode` as a function; `options` are those of `Codec.encode`.

    A bad file does not raise: its Outcome has the error. Each of the executor's processes keeps
    one Codec on one of the GPUs, and must see the same paths.
    """
    settings = CodecSettings(engine_dir, threads, backend, device, limits)
    policy = OutputPolicy(force, skip_existing, keep_times)
    return _convert(Encoding(options), sources, output, policy, settings, executor)


def decode_files(
    sources: PathLike | Iterable[PathLike],
    output: PathLike | None = None,
    *,
    executor: Executor | None = None,
    force: bool = False,
    skip_existing: bool = False,
    keep_times: bool = False,
    engine_dir: PathLike | None = None,
    threads: int | None = None,
    backend: str | None = None,
    device: Devices = None,
    limits: Limits = DEFAULT_LIMITS,
    partial: bool = False,
) -> list[Outcome]:
    """`tdnet decode` as a function; see `encode_files`."""
    settings = CodecSettings(engine_dir, threads, backend, device, limits)
    policy = OutputPolicy(force, skip_existing, keep_times)
    return _convert(Decoding(partial=partial), sources, output, policy, settings, executor)


def _convert(
    conversion: Conversion,
    sources: PathLike | Iterable[PathLike],
    output: PathLike | None,
    policy: OutputPolicy,
    settings: CodecSettings,
    executor: Executor | None,
) -> list[Outcome]:
    plan = make_plan(sources, output, conversion.wants, conversion.suffix, policy)
    if executor is not None:
        return list(run_plan_on(executor, settings, conversion, plan))
    with settings.open() as codec:
        return list(run_plan(codec, conversion, plan))


def run_plan(codec: Codec, conversion: Conversion, plan: Plan) -> Iterator[Outcome]:
    work: Callable[[Outcome], Outcome] = partial(
        _convert_one, codec, conversion, plan.policy, Path()
    )
    if len(plan.entries) == 1:  # a lone picture keeps all the threads to itself
        return map(work, plan.entries)
    return codec.pipelines.stream(work, plan.entries)


def run_plan_on(
    executor: Executor, settings: CodecSettings, conversion: Conversion, plan: Plan
) -> Iterator[Outcome]:
    here = Path.cwd()  # a worker's current folder is its own
    settings = replace(
        settings,
        engine_dir=settings.engine_dir and here / settings.engine_dir,
        threads=settings.threads or 1,  # the executor supplies the parallelism
        device=OneCard(named_devices(settings.device)),
    )
    futures = (
        executor.submit(_convert_on_worker, settings, conversion, plan.policy, here, entry)
        for entry in plan.entries
    )
    return in_order(futures, _EXECUTOR_BACKLOG)


def _convert_on_worker(
    settings: CodecSettings,
    conversion: Conversion,
    policy: OutputPolicy,
    here: Path,
    entry: Outcome,
) -> Outcome:
    if entry.error or entry.skipped:
        return entry
    opening: list[str] = []  # such as a fall-back to the CPU
    with notices_to(opening.append):
        codec = shared_codec(settings)
    outcome = _convert_one(codec, conversion, policy, here, entry)
    return replace(outcome, notices=(*opening, *outcome.notices))


def _convert_one(
    codec: Codec, conversion: Conversion, policy: OutputPolicy, here: Path, entry: Outcome
) -> Outcome:
    """Safe to repeat, as a cluster does when a worker dies."""
    if entry.error or entry.skipped:
        return entry
    notices: list[str] = []
    try:
        source = traits_of(here / entry.source)  # before reading changes its time of access
        with notices_to(notices.append):
            data = read_bytes(here / entry.source)
            converted = conversion.convert(codec, data, entry.output)
        write_atomically(here / entry.output, converted, [source], policy.times_from(source))
    except TDNetError as error:
        return replace(entry, error=str(error))
    except MemoryError:
        return replace(entry, error="out of memory; use fewer --threads or a larger machine.")
    return replace(entry, notices=tuple(notices), source_size=len(data), output_size=len(converted))
