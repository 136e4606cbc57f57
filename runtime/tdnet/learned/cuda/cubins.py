"""Our kernels are compiled once for each kind of card."""

from collections.abc import Callable

from tdnet.errors import TDNetError, reason
from tdnet.learned.cuda.cache import cache_key, cached, user_cache
from tdnet.learned.cuda.device import GPU_EXTRA, Device, gpu_module, require_driver_for
from tdnet_kernels.cuda import compiler


def cubin(title: str, make_source: Callable[[], str], device: Device) -> bytes:
    gpu_module("cuda.bindings.nvrtc")
    try:
        require_driver_for("NVRTC", compiler.nvrtc_version()[0])
        source = make_source()
        name = f"{title}-{cache_key(source, compiler.nvrtc_version(), device.architecture)}.cubin"
        compiled = cached(
            [user_cache()],
            [name],
            lambda: compiler.compile_cubin(source, device.architecture)[0],
            lambda content: content,
        )
    except (compiler.CompileError, RuntimeError) as error:
        raise TDNetError(
            f"NVRTC cannot compile the CUDA kernels ({reason(error)}); {GPU_EXTRA}."
        ) from None
    assert compiled is not None
    return compiled
