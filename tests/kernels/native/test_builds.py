"""The native source without Python: under sanitizers, and for another processor."""

import shutil
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from tdnet.support.threads import usable_cores
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.tiles import Truncation
from tests import reference_synthesis
from tests.kernels.light_models import COMPACT_TABLES, banded_tables, coded_picture, random_weights
from tests.standin import build
from tests.support import BASE, ROOT, levels_apart, skip_outside_ci

HERE, NATIVE = Path(__file__).parent, ROOT / "kernels" / "native"
SANITIZERS = [
    "-fsanitize=address,undefined,float-cast-overflow",
    "-fno-sanitize-recover=all",
    # These checks of every pointer slow the build badly, and AddressSanitizer sees what they would.
    "-fno-sanitize=null,vptr,pointer-overflow,object-size",
    "-D_GLIBCXX_ASSERTIONS",
]


def require_tools(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    if sys.platform != "linux" or missing:
        skip_outside_ci(f"needs Linux with {' and '.join(tools)}")


def program(name, compiler, flags):
    units = [HERE / f"{name}.cpp", *sorted(NATIVE.glob("*/*.cpp"))]
    sources = {*units, HERE / "input.h", *NATIVE.rglob("*.h")}
    command = [compiler, "-std=c++17", "-pthread", *flags, f"-I{NATIVE}"]

    def make(folder):
        def compiled(unit):
            build.run(*command, "-c", unit, "-o", folder / f"{unit.stem}.o")
            return folder / f"{unit.stem}.o"

        with ThreadPoolExecutor(usable_cores()) as pool:
            build.run(*command, *pool.map(compiled, units), "-o", folder / name)

    inputs = [compiler, flags, *(path.read_text() for path in sorted(sources))]
    return build.built(name, inputs, make) / name


def numbers(*values):
    return struct.pack(f"<{len(values)}i", *values)


def packed(arrays, dtype):
    return numbers(len(arrays)) + b"".join(
        numbers(len(name))
        + name.encode()
        + numbers(array.ndim, *array.shape, array.size)
        + array.astype(dtype).tobytes()
        for name, array in arrays.items()
    )


def output_of(*command, given):
    done = subprocess.run(command, input=given, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def test_fuzzing_under_address_and_undefined_behaviour_sanitizers():
    require_tools("g++")
    fuzz = program("fuzz", "g++", ["-Og", *SANITIZERS])
    tables = packed(COMPACT_TABLES, "<i4") + packed(banded_tables(), "<i4")
    given = tables + packed(random_weights(), "<f4")
    outcomes = list(map(int, output_of(fuzz, "1", "100", given=given).split()))
    assert len(outcomes) == 6
    assert min(outcomes) >= 10  # both ways out were taken, for models, tiles and pictures


def test_aarch64_reads_the_same_symbols_and_writes_the_same_bytes():
    require_tools("aarch64-linux-gnu-g++", "qemu-aarch64")
    decode = program("decode", "aarch64-linux-gnu-g++", ["-O2", "-static"])
    tables, weights = banded_tables(), random_weights()
    coder = TileCoder(tables)
    cases = [
        coded_picture(coder, (8, 52), 0.15),  # with the smoother
        coded_picture(coder, (12, 8), 0.05, Truncation((20, 25, 9), 2, BASE, True), strength=12),
        coded_picture(coder, (4, 4), 2**-10, strength=3000),  # sums wrap, and inputs are clipped
    ]
    given = packed(tables, "<i4") + packed(weights, "<f4") + numbers(len(cases))
    for (streams, size, step, log_step, truncation), _, _ in cases:
        group = (truncation.chunks, *truncation.ranks) if truncation else (0, 0, 0, 0)
        given += numbers(*size) + struct.pack("<f", step) + numbers(log_step, *group, len(streams))
        given += b"".join(numbers(len(stream)) + stream for stream in streams)

    output = output_of("qemu-aarch64", decode, given=given)
    for picture, codes, latent in cases:
        symbols = b"".join(code.symbols.astype("<i2").tobytes() for code in codes)
        assert output.startswith(symbols)
        expected = reference_synthesis.picture(weights, latent, picture.step)
        pixels = np.frombuffer(output, np.uint8, expected.size, len(symbols))
        assert levels_apart(pixels, expected.ravel()) <= 1
        output = output[len(symbols) + expected.size :]
    assert not output
