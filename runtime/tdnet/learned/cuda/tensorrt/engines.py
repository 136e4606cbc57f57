"""TensorRT's engines are built through polygraphy and cached, for export as well."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from tdnet.bitstream.tiling import STRIDE
from tdnet.errors import OutOfMemoryError, TDNetError, notify
from tdnet.learned.cuda.cache import Loaded, cache_key, cached, keep, recall, user_cache
from tdnet.learned.cuda.device import Device, driver_version, failure, gpu_module
from tdnet.learned.cuda.schedule import BatchLimit
from tdnet.learned.cuda.tensorrt.libraries import (
    RTX,
    Release,
    is_rtx,
    tensorrt_library,
    tensorrt_logger,
)
from tdnet.model.catalogue import SHIPPED_FOLDER
from tdnet.model.float_graphs import SUFFIX
from tdnet.model.folder import Model, ports_of

ENGINE_CACHE = "tensorrt"
GRAPHS = ("encoder", "decoder")
_TYPICAL_WINDOW = (64, 96)  # positions: a 768 x 512 picture


class BuildError(TDNetError):
    """TensorRT refused a graph, and would do so again."""


def library_for(model: Model, device: Device | None) -> Any:
    return tensorrt_library(
        device, lambda release: any(has_engine(release, model, graph, device) for graph in GRAPHS)
    )


def profiles(model: Model, graph: str) -> list[list[tuple[int, ...]]]:
    """Each has the shapes of the smallest, the typical and the largest input that is ever run.

    The first is for one section. Batches have their own, since TensorRT sets memory aside for the
    largest shape, and only small sections are batched.
    """
    manifest = model.manifest
    scale, depth = (STRIDE, 3) if ports_of(graph)[0] == "image" else (1, manifest.channels)

    def shapes(count: int, largest: int) -> list[tuple[int, ...]]:
        typical = [min(side, largest) for side in _TYPICAL_WINDOW]
        inputs = (1, manifest.block, manifest.block), (count, *typical), (count, largest, largest)
        return [(n, height * scale, width * scale, depth) for n, height, width in inputs]

    batch = BatchLimit.of(manifest)
    return [shapes(1, manifest.largest_window), *([shapes(*batch)] if batch.sections > 1 else [])]


def engine_name(release: Release, model: Model, graph: str, device: Device | None) -> str:
    manifest = model.manifest
    key = cache_key(
        manifest.sha256.get(f"{graph.removesuffix(SUFFIX)}.onnx", "")
        + manifest.sha256.get(graph, ""),
        *release,
        device and (device.name, device.architecture),
        manifest.precision,
        *profiles(model, graph),
    )
    return f"{graph}-{key}.engine"


def has_engine(release: Release, model: Model, graph: str, device: Device | None) -> bool:
    names = _names(release, model, graph, device)
    return any((folder / name).is_file() for folder in _folders(model) for name in names)


def load_engine(
    library: Any,
    model: Model,
    graph: str,
    device: Device | None,
    load: Callable[[bytes], Loaded | None],
) -> Loaded | None:
    """The engine is cached or newly built. Only TensorRT-RTX builds with no device, for any GPU."""
    release = Release.of(library)

    def build() -> bytes:
        if device:
            refuse_failed_build(release, model, graph, device)
        try:
            return build_engine(library, model, graph, device)
        except BuildError as error:
            if device:
                keep(_failure_name(release, model, graph, device), str(error).encode())
            raise

    return cached(_folders(model), _names(release, model, graph, device), build, load)


def refuse_failed_build(release: Release, model: Model, graph: str, device: Device) -> None:
    """A build can take minutes to fail, which no later start should spend again."""
    name = _failure_name(release, model, graph, device)
    if message := recall(name):
        raise TDNetError(
            f"{message.decode()} That was an earlier try; delete {user_cache() / name} for another."
        )


def _failure_name(release: Release, model: Model, graph: str, device: Device) -> str:
    return f"{engine_name(release, model, graph, device)}.failed-on-{driver_version()}"


def _names(release: Release, model: Model, graph: str, device: Device | None) -> list[str]:
    targets = [device, None] if device and release.name == RTX else [device]
    return [engine_name(release, model, graph, target) for target in targets]


def _folders(model: Model) -> list[Path]:
    packaged = Path(model.location).parent == Path(SHIPPED_FOLDER).resolve()  # never written to
    return [user_cache()] if packaged else [Path(model.location, ENGINE_CACHE), user_cache()]


def build_engine(library: Any, model: Model, graph: str, device: Device | None) -> bytes:
    gpu_module("polygraphy.config").USE_TENSORRT_RTX = is_rtx(library)  # before the next import
    polygraphy = gpu_module("polygraphy.backend.trt")
    logger = gpu_module("polygraphy.logger").G_LOGGER
    # TensorRT keeps the first logger that it is given, so polygraphy gets ours.
    errors = gpu_module("polygraphy.backend.trt.util").TRT_LOGGER = tensorrt_logger(library)
    errors.last_error = ""
    target = device.name if device else "any RTX GPU"
    notify(
        f"building the TensorRT {graph} for {target}: no cached engine fits; it may take minutes."
    )
    port = ports_of(graph)[0]
    ranges = [polygraphy.Profile().add(port, *shapes) for shapes in profiles(model, graph)]
    onnx = model.graph(graph)
    try:
        with logger.verbosity(logger.CRITICAL + 1):
            # Strong typing takes the precision from the graph, in every version of TensorRT.
            parsed = polygraphy.network_from_onnx_bytes(onnx, strongly_typed=True)
            config = polygraphy.create_config(*parsed[:2], profiles=ranges)
            if is_rtx(library) and device and device.architecture == 75:  # not a default target
                config.num_compute_capabilities = 1
                config.set_compute_capability(library.ComputeCapability.SM75, 0)
            with nullcontext() if is_rtx(library) else kept_timings(config, library, device):
                return bytes(polygraphy.engine_bytes_from_network(parsed, config=config))
    except Exception as error:  # polygraphy's own, or whatever the bindings raise
        cause = errors.last_error or error
        cure = ", or use --backend cuda"
        refusal = failure(f"TensorRT cannot build the {graph}", cause, cure)
        passing = isinstance(refusal, OutOfMemoryError) or isinstance(error, MemoryError | OSError)
        raise (refusal if passing else BuildError(str(refusal))) from None


@contextmanager
def kept_timings(config: Any, library: Any, device: Device | None) -> Iterator[None]:
    """Classic TensorRT times kernels while it builds; later builds on this card reuse the times."""
    card = device and (device.name, device.architecture)
    name = f"timings-{cache_key(*Release.of(library), card)}.cache"
    timings = config.create_timing_cache(recall(name))
    if timings is None or not config.set_timing_cache(timings, ignore_mismatch=False):
        timings = config.create_timing_cache(b"")
        config.set_timing_cache(timings, ignore_mismatch=False)
    yield
    keep(name, bytes(config.get_timing_cache().serialize()))
