"""The kernels' source, and its compilation with NVRTC. Neither nvcc nor a GPU is needed."""

from pathlib import Path
from typing import Any

from tdnet_kernels import _native
from tdnet_kernels.tucker import colours, decomposition, factors

THREADS = 256
MAX_DEPTH = THREADS  # several kernels give a thread to each row
_WIDEST_SHARED = 124  # the largest square matrix that fits in the 64 KiB of sm_75
_SOURCES = ("common.cu", "tucker.cu", "factors.cu", "quantizer.cu", "sparse.cu", "colours.cu")
# Four blocks to a multiprocessor leave each thread 64 registers.
_KERNEL = 'extern "C" __global__ void __launch_bounds__(THREADS, 4)'


class CompileError(Exception):
    pass


def matrix_pitch(depth: int) -> int:
    return max(depth, _native.TILE)


def column_pitch(depth: int) -> int:
    """An odd multiple of 4, so that the 8 pairs of a warp fall in different banks."""
    return -(-matrix_pitch(depth) // 4) * 4 | 4


def shared_rows(depth: int) -> int:
    """How many rows a kernel keeps in shared memory. A larger matrix spills to global memory."""
    return matrix_pitch(depth) if depth <= _WIDEST_SHARED else _native.TILE


def kernel_source(channels: int, base_channels: int) -> str:
    depth = channels - base_channels
    if depth > MAX_DEPTH:
        raise CompileError(f"the kernels decompose at most {MAX_DEPTH} channels, not {depth}")
    native = ("TILE", "ALIGNED_ONE", "MAX_SLOPE", "MAX_SYMBOL", "MAX_CHUNKS", "MAX_RANGE")
    constants = {name: getattr(_native, name) for name in (*native, "RANGE_UNIT")} | {
        "CHANNELS": channels,
        "BASE": base_channels,
        "COLUMN_PITCH": column_pitch(depth),
        "SHARED_ROWS": shared_rows(depth),
        "TIE_BREAK": f"{decomposition.TIE_BREAK}f",
        "PIVOT_PREFERENCE": f"{factors.PIVOT_PREFERENCE}f",
        "SLOPE_ROUNDING": f"{factors.SLOPE_ROUNDING}f",
        "PRINCIPAL_PRECISION": f"{factors.PRINCIPAL_PRECISION}f",
        "MOST_SCALE": f"{factors.MOST_SCALE}f",
        "PRINCIPAL_ROUNDING": f"{factors.PRINCIPAL_ROUNDING}f",
        "LEAST_NORM": f"{factors.LEAST_NORM}f",
        "LEAST_ERROR": f"{factors.LEAST_ERROR}f",
        "MAP_BITS": colours.MAP_BITS,
        "RIDGE": f"{factors.RIDGE}f",
    }
    return _joined(constants, _SOURCES)


def pixel_source() -> str:
    return _joined({}, ("pixels.cu",))


def _joined(constants: dict[str, object], sources: tuple[str, ...]) -> str:
    constants = constants | {"THREADS": THREADS, "KERNEL": _KERNEL}
    lines = [f"#define {name} {value}" for name, value in constants.items()]
    for name in sources:
        lines += [f'#line 1 "{name}"', Path(__file__).with_name(name).read_text()]
    return "\n".join(lines)


def nvrtc_version() -> tuple[int, int]:
    from cuda.bindings import nvrtc

    major, minor = _checked(nvrtc.nvrtcVersion())
    return major, minor


def compile_cubin(source: str, architecture: int) -> tuple[bytes, str]:
    """A cubin for sm_<architecture>, and the assembler's report on each kernel."""
    from cuda.bindings import nvrtc

    options = [f"--gpu-architecture=sm_{architecture}".encode(), b"--ptxas-options=-v"]
    (program,) = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"tdnet.cu", 0, [], []))
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        log = bytearray(*_checked(nvrtc.nvrtcGetProgramLogSize(program)))
        _checked(nvrtc.nvrtcGetProgramLog(program, log))
        report = log.rstrip(b"\0").decode(errors="replace")
        if status:
            raise CompileError(report or status.name)
        cubin = bytearray(*_checked(nvrtc.nvrtcGetCUBINSize(program)))
        _checked(nvrtc.nvrtcGetCUBIN(program, cubin))
        return bytes(cubin), report
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _checked(result: tuple[Any, ...]) -> tuple[Any, ...]:
    if result[0]:
        raise CompileError(result[0].name)
    return result[1:]
