import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tdnet import TDNetError
from tdnet.learned.cuda.device import Device
from tdnet_kernels.cuda import compiler
from tdnet_kernels.tucker import layer
from tests import standin
from tests.kernels.cuda.layer_cases import (
    awkward_tiles,
    check_against_cpu,
    on_device,
    source_with,
    truncations,
)
from tests.kernels.cuda.resources import resources
from tests.support import BASE, CHANNELS, ROOT, sparse_tile


def cubin_for(channels, base, fault=None):
    return compiler.compile_cubin(source_with(fault, channels, base), Device(0).architecture)[0]


@pytest.mark.parametrize("kind", range(4), ids=["full rank", "aligned", "paper", "revision 1"])
def test_kernels_agree_with_the_cpu(gpu, kind):
    tiles, truncation = awkward_tiles(40, 32), truncations(0)[kind]
    check_against_cpu(tiles, *on_device(cubin_for(32, 0), tiles, truncation, 32, 0), truncation)


def test_a_whole_tile_of_the_shipped_model_gets_the_cpus_factors(gpu, random):
    tiles, truncation = [sparse_tile(random, 40, 40, CHANNELS, 60)], truncations(BASE)[1]
    codes, restored = on_device(cubin_for(CHANNELS, BASE), tiles, truncation, CHANNELS, BASE)
    check_against_cpu(tiles, codes, restored, truncation)
    for found, expected in zip(
        codes[0].factors, layer.decompose(tiles[0], truncation).factors, strict=True
    ):
        assert_array_equal(np.diag(found), np.diag(expected))
        assert np.mean(found != expected) < 0.002


def test_channels_that_fit_their_rank_skip_the_eigenproblem(driver, random):
    truncation, cubin = truncations(BASE)[1], cubin_for(CHANNELS, BASE)
    rank, barriers = truncation.tile_ranks(3, 4, CHANNELS)[2], []
    values, order = random.uniform(1, 9, (3, 4, CHANNELS)), random.permutation(CHANNELS - BASE)
    for in_use in (rank + 1, rank):
        tile = values.astype(np.float32)
        tile[..., BASE + order[in_use:]] = 0
        with driver.counting("barriers") as counts:
            (code,), _ = on_device(cubin, [tile], truncation, CHANNELS, BASE)
        barriers.append(counts["barriers"])
    assert_array_equal(code.factors[2], layer.decompose(tile, truncation).factors[2])
    assert barriers[0] > 2 * barriers[1]


def test_a_tiles_code_does_not_depend_on_its_neighbours(gpu):
    tiles, truncation = awkward_tiles(40, 32), truncations(0)[2]
    (alone,), _ = on_device(cubin_for(32, 0), tiles[1:2], truncation, 32, 0)
    (_, among, *_), _ = on_device(cubin_for(32, 0), tiles[:4], truncation, 32, 0)
    assert_array_equal(alone.symbols, among.symbols)


@pytest.mark.parametrize("share", [0, 0.04, 1])
def test_symbols_of_any_density_cross_the_bus_unchanged(gpu, random, share):
    values = random.integers(1, 2000, (40, 40, 32)) * random.choice([-1, 1], (40, 40, 32))
    tile = (values * (random.random(values.shape) < share)).astype(np.float32)
    codes, restored = on_device(cubin_for(32, 0), [tile, tile[:3, :7]], None, 32, 0)
    check_against_cpu([tile, tile[:3, :7]], codes, restored, None)


def in_both_orders(driver, kind, fault=None):
    results = []
    for driver["reversed"] in (0, 1):
        _, restored = on_device(
            cubin_for(21, 2, fault), awkward_tiles(12, 21), truncations(2)[kind], 21, 2
        )
        results.append(b"".join(tile.tobytes() for tile in restored))
    return results


@pytest.mark.parametrize("kind", range(3))
def test_the_order_of_threads_and_blocks_changes_nothing(driver, kind):
    forwards, backwards = in_both_orders(driver, kind)
    assert forwards == backwards


def test_the_stand_in_notices_a_barrier_in_divergent_code(driver):
    with pytest.raises(TDNetError, match="CUDA failed"):
        in_both_orders(driver, 1, "divergence")


@pytest.mark.parametrize(
    ("sanitizer", "fault", "verdict"),
    [
        ("address", None, "all kernels agree"),
        (
            "address",
            "overrun",
            r"expansion\.cu:\d+:\d+: runtime error|buffer-overflow.*expansion\.cu",
        ),
        ("thread", None, "all kernels agree"),
        ("thread", "race", r"data race.*tucker\.cu"),
    ],
)
def test_sanitizers_pass_the_kernels_and_catch_a_planted_fault(driver, sanitizer, fault, verdict):
    # Built here, so that no compiler runs with the sanitizer preloaded.
    driver.compile(source_with(fault, 21, 2), 86, sanitizer)
    command = [
        sys.executable,
        "-m",
        "tests.kernels.cuda.layer_cases",
        sanitizer,
        *filter(None, [fault]),
    ]
    environment = standin.build.sanitizer_environment(sanitizer)
    done = subprocess.run(
        command, env=environment, cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert re.search(verdict, done.stdout + done.stderr, re.DOTALL), done.stderr[-3000:]
    assert (done.returncode == 0) == (fault is None)


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_real_cubins_spill_nothing_and_fit_their_card(driver, architecture):
    from tdnet_kernels.cuda.tucker import SIGNATURES, dynamic_shared_bytes

    found = resources(architecture, compiler.kernel_source(CHANNELS, BASE), compiler.pixel_source())
    assert found.keys() > SIGNATURES.keys()
    for name, (registers, shared, spilled) in found.items():
        assert spilled == 0
        # Four blocks of 256 threads then fit one multiprocessor. The wide one is alone there.
        assert registers <= 64 or name == "wide_eigenvectors"
        depths = range(1, compiler.MAX_DEPTH + 1)
        most = max(dynamic_shared_bytes(name, depth, architecture) for depth in depths)
        assert shared + most <= 1024 * {75: 64, 80: 163, 90: 227, 100: 227}.get(architecture, 99)
