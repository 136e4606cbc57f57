"""NVRTC compiles the kernels' source here. Neither nvcc nor a GPU is needed."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tdnet_kernels import _native
from tdnet_kernels.tucker import decomposition, factors

THREADS = 256
MAX_DEPTH = THREADS  # several kernels give a thread to each row
# The shared memory that a block may ask for, in KiB. Every later card has at least 99.
_SHARED_KIB = {75: 64, 80: 163, 87: 163, 90: 227, 100: 227, 103: 227, 110: 227}
_USUAL_SHARED_KIB = 99
_BESIDE_THE_MATRIX = 4000  # bytes of a kernel's other shared arrays
_SOURCES = (
    "common.cu",
    "expansion.cu",
    "tucker.cu",
    "factors.cu",
    "quantizer.cu",
    "parsed.cu",
    "sparse.cu",
)
_MACROS = {
    "THREADS": THREADS,
    "KERNEL_OF(threads, blocks)": 'extern "C" __global__ void __launch_bounds__(threads, blocks)',
    # Four blocks to a multiprocessor leave each thread 64 registers.
    "KERNEL": "KERNEL_OF(THREADS, 4)",
}


class CompileError(Exception):
    pass


def matrix_pitch(depth: int) -> int:
    return max(depth, _native.TILE)


def column_pitch(depth: int) -> int:
    """It is an odd multiple of 4, so that the 8 pairs of a warp fall in different banks."""
    return -(-matrix_pitch(depth) // 4) * 4 | 4


def shared_limit(architecture: int) -> int:
    """A block on sm_<architecture> may have this many bytes of shared memory."""
    return 1024 * _SHARED_KIB.get(architecture, _USUAL_SHARED_KIB)


def shared_rows(depth: int, architecture: int) -> int:
    """A kernel keeps so many rows in shared memory. A larger matrix spills to global memory."""
    needed = 4 * matrix_pitch(depth) * column_pitch(depth) + _BESIDE_THE_MATRIX
    return matrix_pitch(depth) if needed <= shared_limit(architecture) else _native.TILE


def _shared_rows_by_card(depth: int) -> str:
    """It is an expression for the compiler, so that one source serves all cards."""
    known = (f"__CUDA_ARCH__ == {card}0 ? {shared_rows(depth, card)} : " for card in _SHARED_KIB)
    return f"({''.join(known)}{shared_rows(depth, architecture=0)})"


def kernel_source(channels: int, base_channels: int) -> str:
    return joined(layer_constants(channels, base_channels), _SOURCES)


def layer_constants(channels: int, base_channels: int) -> dict[str, object]:
    depth = channels - base_channels
    if depth > MAX_DEPTH:
        raise CompileError(f"the kernels decompose at most {MAX_DEPTH} channels, not {depth}")
    native = ("TILE", "ALIGNED_ONE", "MAX_SLOPE", "MAX_SYMBOL", "MAX_CHUNKS", "MAX_RANGE")
    return {name: getattr(_native, name) for name in (*native, "RANGE_UNIT")} | {
        "CHANNELS": channels,
        "BASE": base_channels,
        "COLUMN_PITCH": column_pitch(depth),
        "SHARED_ROWS": _shared_rows_by_card(depth),
        "TIE_BREAK": f"{decomposition.TIE_BREAK}f",
        "PIVOT_PREFERENCE": f"{factors.PIVOT_PREFERENCE}f",
        "SLOPE_ROUNDING": f"{factors.SLOPE_ROUNDING}f",
        "PRINCIPAL_PRECISION": f"{factors.PRINCIPAL_PRECISION}f",
        "MOST_SCALE": f"{factors.MOST_SCALE}f",
        "PRINCIPAL_ROUNDING": f"{factors.PRINCIPAL_ROUNDING}f",
        "LEAST_NORM": f"{factors.LEAST_NORM}f",
        "LEAST_ERROR": f"{factors.LEAST_ERROR}f",
        "RIDGE": f"{factors.RIDGE}f",
    }


def pixel_source() -> str:
    return joined({}, ("pixels.cu",))


def joined(constants: Mapping[str, object], sources: Sequence[str]) -> str:
    """One text defines the constants, and then has these files of this folder."""
    lines = [f"#define {name} {value}" for name, value in {**_MACROS, **constants}.items()]
    for name in sources:
        lines += [f'#line 1 "{name}"', (Path(__file__).parent / name).read_text()]
    return "\n".join(lines)


def nvrtc_version() -> tuple[int, int]:
    from cuda.bindings import nvrtc

    major, minor = _checked(nvrtc.nvrtcVersion())
    return major, minor


def compile_cubin(source: str, architecture: int) -> tuple[bytes, str]:
    """It gives a cubin for sm_<architecture>, and the assembler's report on each kernel."""
    from cuda.bindings import nvrtc

    options = [
        f"--gpu-architecture=sm_{architecture}".encode(),
        b"--device-as-default-execution-space",  # for the source that is shared with the CPU
        b"--ptxas-options=-v",
    ]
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
