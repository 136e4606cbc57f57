"""Runs the CUDA layer on awkward tiles and checks it against the CPU's.

As a script it does so under a sanitizer:
python -m tests.kernels.cuda.layer_cases address|thread [FAULT]
"""

import sys

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from tdnet.learned.cuda.device import Device
from tdnet_kernels.cuda import compiler
from tdnet_kernels.cuda.parsed import Channels, packed_codes, tile_table
from tdnet_kernels.tiles import Truncation
from tdnet_kernels.tucker import decomposition, layer
from tdnet_kernels.tucker.factors import orthonormalise
from tests.support import sparse_tile

# Each spoils the source in a way that one of the checks must notice.
FAULTS = {
    "race": ("    __syncthreads();\n    float run = 0;", "    float run = 0;"),
    "overrun": ("float levels[MAX_LEVELS]", "float levels[5]"),
    "divergence": ("if (top > left) return;", "if (threadIdx.x == 7) return;"),
}


def truncations(base):
    return [
        None,
        Truncation((35, 32, 23), 3, base, True),
        Truncation((34, 30, 22), 3, base, False, (0.6, 4.0)),
        # Coarse, so that columns die.
        Truncation((34, 30, 22), 2, base, False, (12.0,), revision=1),
    ]


def awkward_tiles(side, channels):
    """A whole tile, edge tiles, a zero tile, one of rank two, and one that stretches a chunk."""
    random = np.random.default_rng(1)
    tiles = [
        sparse_tile(random, *size, channels, 8)
        for size in ((side, side), (7, side), (side, 1), (1, 1))
    ]
    deficient = np.einsum("ir,jr,kr->ijk", *(random.normal(size=(n, 2)) for n in (9, 6, channels)))
    loud = sparse_tile(random, 5, 6, channels, 400)
    return [*tiles, np.zeros((6, 5, channels), np.float32), deficient.astype(np.float32), loud]


def on_device(cubin, tiles, truncation, channels, base):
    """The tiles' codes, and what those restore to. The tiles lie side by side in one latent."""
    device = Device(0)
    from tdnet_kernels.cuda.memory import MirroredBuffer, new_stream, wait_for
    from tdnet_kernels.cuda.tucker import DeviceTucker, TuckerKernels

    lefts = np.cumsum([0] + [tile.shape[1] for tile in tiles]).tolist()
    places = [(0, left, *tile.shape[:2]) for left, tile in zip(lefts, tiles, strict=False)]
    height, width = max(map(len, tiles)), lefts[-1]
    with device.current():
        stream, kernels = new_stream(), TuckerKernels(cubin, channels, base)
        twin, latent = DeviceTucker(kernels, stream), MirroredBuffer(stream)
        parsed = MirroredBuffer(stream)
        try:
            latent.reserve((height, width, channels), np.float32)
            for (_, left, rows, columns), tile in zip(places, tiles, strict=True):
                latent.host[:rows, left : left + columns] = tile
            latent.upload()
            twin.begin(places, 1.0, truncation)
            twin.decompose(latent.address, width)
            twin.quantize(latent.address, width)
            twin.download()
            wait_for(stream)
            codes = twin.codes()
            twin.free()  # decoding must not lean on what encoding left behind

            twin = DeviceTucker(kernels, stream)
            twin.begin(places, 1.0, truncation)
            layout = Channels(channels, base, 0)
            table = tile_table([tile.shape[:2] for tile in tiles], 0, truncation, layout)
            buffer, offsets = packed_codes(table, codes, layout)
            parsed.reserve(buffer.shape, np.uint8)[:] = buffer
            parsed.upload()
            twin.unpack(offsets.moved(parsed.address), range(len(codes)), layout.mean_planes)
            twin.dequantize()
            twin.reconstruct(latent.address, height, width)
            latent.download()
            wait_for(stream)
            return codes, [
                latent.host[:rows, left : left + columns].copy()
                for _, left, rows, columns in places
            ]
        finally:
            twin.free()
            latent.free()
            parsed.free()
            kernels.unload()
            del stream


def check_against_cpu(tiles, codes, restored, truncation):
    for tile, code, back in zip(tiles, codes, restored, strict=True):
        peak = np.abs(tile).max()
        assert_allclose(
            back, layer.reconstruct(layer.dequantize(code, truncation)), atol=1e-4 * peak + 1e-6
        )
        cpu = layer.quantize(layer.decompose(tile, truncation), truncation)
        if truncation is None:
            assert_array_equal(code.symbols, cpu.symbols)
            continue
        if truncation.aligned:
            check_aligned(tile, code, truncation)
        else:
            check_principal(tile, code, cpu, truncation)


def check_rest_given_the_factors(tile, code, truncation):
    """With the device's factors, the rest is determined but for ties in rounding."""
    base = truncation.base_channels
    core = decomposition.project(tile[..., base:], [orthonormalise(f) for f in code.factors])
    expected = layer.quantize(layer.Decomposed(tile[..., :base], core, code.factors), truncation)
    assert_allclose(code.ranges, expected.ranges, atol=1, rtol=1e-4)
    assert np.mean(code.symbols != expected.symbols) <= 0.002
    return core


def check_aligned(tile, code, truncation):
    core = check_rest_given_the_factors(tile, code, truncation)
    # The factors may differ where singular values are close, but must be as good.
    kept = [int(factor.any(axis=0).sum()) for factor in code.factors]
    assert kept == list(truncation.tile_ranks(*tile.shape))
    assert np.square(core).sum() >= 0.99 * np.square(layer.decompose(tile, truncation).core).sum()


def check_principal(tile, code, cpu, truncation):
    core_symbols = code.symbols[..., truncation.base_channels :]
    alive = [factor.any(axis=0) for factor in code.factors]
    for mode, factor in enumerate(code.factors):
        assert_array_equal(alive[mode], np.moveaxis(core_symbols, mode, 0).any(axis=(1, 2)))
        # The strongest column shows the precision, which follows the quantizer's error.
        assert_allclose(factor[:, 0], cpu.factors[mode][:, 0], atol=1, rtol=0.01)
    # A dead column before a live one helped to make the core, and is gone.
    if not any((columns[1:] > columns[:-1]).any() for columns in alive):
        check_rest_given_the_factors(tile, code, truncation)
    error, cpu_error = (
        np.square(layer.reconstruct(layer.dequantize(case, truncation)) - tile).sum()
        for case in (code, cpu)
    )
    assert error <= 1.03 * cpu_error + 1e-4


def source_with(fault, channels, base):
    source = compiler.kernel_source(channels, base)
    if fault:
        assert FAULTS[fault][0] in source
        source = source.replace(*FAULTS[fault])
    return source


def main(sanitizer, fault=None):
    from tests import standin

    channels, base = 21, 2
    with standin.installed() as driver:
        cubin, _ = driver.compile(source_with(fault, channels, base), 86, sanitizer)
        tiles = awkward_tiles(10, channels)
        if sanitizer == "thread":  # it is slow, and looks at one block at a time anyway
            tiles = [tiles[0][:5, :4]]
        for truncation in truncations(base):
            check_against_cpu(
                tiles, *on_device(cubin, tiles, truncation, channels, base), truncation
            )
    print("all kernels agree")


if __name__ == "__main__":
    main(*sys.argv[1:])
