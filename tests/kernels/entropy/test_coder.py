import subprocess
import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tdnet.engine.catalogue import DEFAULT_MODEL
from tdnet.engine.folder import TABLES
from tdnet_kernels._native import MAX_SYMBOL, OFFSET_UNIT, DamagedStreamError
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.tiles import TileCode, Truncation
from tdnet_kernels.tucker import layer
from tests.standin import build
from tests.support import BASE, CHANNELS, ROOT, skip_outside_ci, sparse_tile

TABLE_ARRAYS = dict(np.load(DEFAULT_MODEL / TABLES))
SIMD, PORTABLE = TileCoder(TABLE_ARRAYS), TileCoder(TABLE_ARRAYS, "baseline")
TRUNCATIONS = [
    None,
    Truncation((35, 32, 23), 4, BASE, True),
    Truncation((1, 40, 1), 1, BASE, True),
    Truncation((34, 30, 22), 3, BASE, False, (0.5, 3.0)),
]


@given(
    size=st.tuples(*[st.integers(1, 10).map(lambda blocks: 4 * blocks)] * 2),
    strength=st.sampled_from([0, 0.5, 5, 3000]),
    truncation=st.sampled_from(TRUNCATIONS),
    log_step=st.integers(-640, 256),
)
def test_both_paths_write_the_same_bytes_and_read_them_back(size, strength, truncation, log_step):
    tile = sparse_tile(np.random.default_rng(size), *size, CHANNELS, strength)
    code = layer.quantize(layer.decompose(tile, truncation), truncation)
    stream = SIMD.encode(code, log_step, truncation)
    assert PORTABLE.encode(code, log_step, truncation) == stream
    for coder in (SIMD, PORTABLE):
        back = coder.decode(stream, size, log_step, truncation)
        for sent, read in zip(
            (code.symbols, code.ranges, *code.factors),
            (back.symbols, back.ranges, *back.factors),
            strict=True,
        ):
            assert_array_equal(read, sent)


def test_the_largest_symbols_survive(random):
    symbols = random.choice([-MAX_SYMBOL, MAX_SYMBOL], (8, 8, CHANNELS)).astype(np.int16)
    stream = SIMD.encode(TileCode(symbols), 0, None)
    assert_array_equal(PORTABLE.decode(stream, (8, 8), 0, None).symbols, symbols)


def test_a_higher_price_of_bits_rounds_more_symbols_the_other_way(random):
    tile = sparse_tile(random, 16, 16, CHANNELS, 8)
    code = TileCode(tile.round().astype(np.int16))
    offsets = ((tile - code.symbols) * OFFSET_UNIT).astype(np.int8)
    chosen = [SIMD.choose_rounding(code, -128, None, offsets, price) for price in (0, 0.05, 0.2)]
    assert_array_equal(chosen[0].symbols, code.symbols)
    sizes = [len(SIMD.encode(each, -128, None)) for each in chosen]
    assert sizes[0] > sizes[1] > sizes[2]
    moves = chosen[2].symbols - code.symbols
    assert (np.abs(moves).max(), moves[..., :3].any()) == (1, False)


def test_weights_that_would_overflow_when_joined_are_refused():
    own = np.full_like(TABLE_ARRAYS["detail.own"], 20000)
    with pytest.raises(ValueError, match="own has a value out of range"):
        TileCoder(TABLE_ARRAYS | {"detail.own": own})


def test_the_means_can_be_read_alone(random):
    symbols = sparse_tile(random, 8, 12, CHANNELS).round().astype(np.int16)
    stream = SIMD.encode(TileCode(symbols), 0, None)
    (back,) = SIMD.decode_many([(stream, (8, 12))], 0, None, means_only=True)
    assert_array_equal(back.symbols[..., :3], symbols[..., :3])
    assert not back.symbols[..., 3:].any()


def test_bytes_after_the_last_symbol_are_refused():
    stream = SIMD.encode(TileCode(np.zeros((4, 4, CHANNELS), np.int16)), 0, None)
    with pytest.raises(DamagedStreamError, match="after its last symbol"):
        SIMD.decode(stream + bytes(9), (4, 4), 0, None)


@pytest.mark.parametrize("name", ["detail.mean", "means.output", "scale_bins", "mean_synthesis"])
def test_a_table_of_the_wrong_shape_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} has the wrong shape"):
        TileCoder(TABLE_ARRAYS | {name: TABLE_ARRAYS[name][:-1]})


def test_other_threads_run_while_a_tile_is_coded(random):
    code = TileCode(random.integers(-99, 99, (40, 40, CHANNELS)).astype(np.int16))
    done = threading.Event()
    worker = threading.Thread(target=lambda: (PORTABLE.encode(code, 0, None), done.set()))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)  # so this thread gets its turn only if the coder lets go of the GIL
    try:
        worker.start()
        finished_first = done.is_set()
    finally:
        sys.setswitchinterval(interval)
        worker.join()
    assert not finished_first


def test_fuzzing_under_address_and_undefined_behaviour_sanitizers():
    skip_outside_ci(build.what_is_missing())
    native = ROOT / "kernels" / "native" / "entropy"
    units = [
        ROOT / "tests/kernels/entropy/fuzz_tile_coder.cpp",
        *(native / f"{name}.cpp" for name in ("integer_ops", "tables", "tile_coder")),
    ]
    flags = [
        "-std=c++17",
        "-O1",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        "-D_GLIBCXX_ASSERTIONS",
    ]
    inputs = [flags, *(path.read_text() for path in (units[0], *sorted(native.iterdir())))]
    folder = build.built(
        "fuzzer",
        inputs,
        lambda out: build.run("g++", *flags, f"-I{native}", *units, "-o", out / "fuzz"),
    )
    tables = "".join(
        f"{name} {table.ndim} {' '.join(map(str, (*table.shape, *table.ravel())))}\n"
        for name, table in TABLE_ARRAYS.items()
    )
    done = subprocess.run(
        [folder / "fuzz", "1", "600"], input=tables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    accepted, refused = map(int, done.stdout.split())
    assert min(accepted, refused) > 30  # both ways out of the decoder were taken
