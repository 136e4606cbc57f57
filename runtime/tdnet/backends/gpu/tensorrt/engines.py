"""Building TensorRT engines through polygraphy, and keeping them. Export uses this too."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

from tdnet.backends.base import UnavailableError
from tdnet.backends.gpu.cache import Loaded, cache_key, cached, user_cache
from tdnet.backends.gpu.device import GPU_EXTRA, Device, failure, gpu_module
from tdnet.bitstream.tiling import STRIDE
from tdnet.engine.catalogue import SHIPPED_MODELS
from tdnet.engine.folder import GRAPH_PORTS, Model
from tdnet.errors import notify

ENGINE_CACHE = "tensorrt"
_TYPICAL_WINDOW = (64, 96)  # positions: a 768 x 512 picture


def tensorrt_library() -> Any:
    """Classic TensorRT if it is installed, or else TensorRT-RTX."""
    for name in ("tensorrt", "tensorrt_rtx"):
        try:
            library = import_module(name)
        except ImportError:
            continue
        if is_rtx(library) or int(library.__version__.split(".")[0]) >= 10:
            return library
    raise UnavailableError(f"TensorRT 10 or later, or TensorRT-RTX, is not installed; {GPU_EXTRA}.")


@cache
def tensorrt_logger(library: Any) -> Any:
    """Kept for good, since it must outlive all that uses it. It holds errors for our messages."""

    class Logger(library.ILogger):  # type: ignore[misc]
        last_error = ""

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(library.ILogger.Severity.ERROR):
                self.last_error = message

    return Logger()


def is_rtx(library: Any) -> bool:
    return bool(library.__name__ == "tensorrt_rtx")


def profile_shapes(model: Model, graph: str) -> list[tuple[int, ...]]:
    """The smallest, typical and largest input. The pipeline never makes a larger one."""
    manifest = model.manifest
    scale, depth = (STRIDE, 3) if graph == "encoder" else (1, manifest.channels)
    largest = manifest.largest_window
    typical = tuple(min(side, largest) for side in _TYPICAL_WINDOW)
    windows = ((manifest.block,) * 2, typical, (largest,) * 2)
    return [(1, height * scale, width * scale, depth) for height, width in windows]


def engine_name(library: Any, model: Model, graph: str, device: Device | None) -> str:
    manifest = model.manifest
    key = cache_key(
        manifest.sha256.get(f"{graph}.onnx"),
        library.__name__,
        library.__version__,
        device and (device.name, device.architecture),
        manifest.precision,
        profile_shapes(model, graph),
    )
    return f"{graph}-{key}.engine"


def load_engine(
    library: Any,
    model: Model,
    graph: str,
    device: Device | None,
    load: Callable[[bytes], Loaded | None],
) -> Loaded | None:
    """From the cache, or newly built. Only TensorRT-RTX builds with no device, for many GPUs."""
    names = [engine_name(library, model, graph, device)]
    if device and is_rtx(library):
        names.append(engine_name(library, model, graph, None))
    packaged = model.folder.resolve().parent == SHIPPED_MODELS.resolve()  # never written to
    folders = [] if packaged else [model.folder / ENGINE_CACHE]
    return cached(
        [*folders, user_cache()], names, lambda: build_engine(library, model, graph, device), load
    )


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
    profile = polygraphy.Profile().add(GRAPH_PORTS[graph][0], *profile_shapes(model, graph))
    onnx = model.graph(graph)
    try:
        with logger.verbosity(logger.CRITICAL + 1):
            # Strong typing takes the precision from the graph, in every version of TensorRT.
            parsed = polygraphy.network_from_onnx_bytes(onnx, strongly_typed=True)
            config = polygraphy.create_config(*parsed[:2], profiles=[profile])
            if is_rtx(library) and device and device.architecture == 75:  # not a default target
                config.num_compute_capabilities = 1
                config.set_compute_capability(library.ComputeCapability.SM75, 0)
            return bytes(polygraphy.engine_bytes_from_network(parsed, config=config))
    except Exception as error:  # polygraphy's own, or whatever the bindings raise
        cause = errors.last_error or error
        cure = ", or use --backend cuda"
        raise failure(f"TensorRT cannot build the {graph}", cause, cure) from None
