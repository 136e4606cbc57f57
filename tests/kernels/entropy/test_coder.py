import sys
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tdnet_kernels._native import MAX_SYMBOL, OFFSET_UNIT, DamagedStreamError, instruction_sets
from tdnet_kernels.entropy.coder import COUNTS_SHAPE, TileCoder
from tdnet_kernels.tiles import TileCode, Truncation
from tdnet_kernels.tucker import layer
from tests import reference_decoder
from tests.kernels.light_models import COMPACT_TABLES, banded_tables
from tests.support import BASE, CHANNELS, sparse_tile

SIMD, PORTABLE = TileCoder(COMPACT_TABLES), TileCoder(COMPACT_TABLES, "baseline")
KINDS = {"full": COMPACT_TABLES, "banded": banded_tables()}
CODERS = {
    kind: [TileCoder(tables, name) for name in instruction_sets()] for kind, tables in KINDS.items()
}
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
    kind=st.sampled_from(list(KINDS)),
)
def test_all_instruction_sets_write_and_read_the_same(size, strength, truncation, log_step, kind):
    tile = sparse_tile(np.random.default_rng(size), *size, CHANNELS, strength)
    code = layer.quantize(layer.decompose(tile, truncation), truncation)
    (stream,) = {coder.encode(code, log_step, truncation) for coder in CODERS[kind]}
    for coder in CODERS[kind]:
        back = coder.decode(stream, size, log_step, truncation)
        for sent, read in zip(
            (code.symbols, code.ranges, *code.factors),
            (back.symbols, back.ranges, *back.factors),
            strict=True,
        ):
            assert_array_equal(read, sent)


@pytest.mark.parametrize(
    ("tables", "strength"),
    [
        (KINDS["banded"], 1),
        (KINDS["banded"], 9000),
        (banded_tables(band=20, summary=48, state=16), 6),  # none is a whole vector
        (banded_tables(band=0, summary=16, state=48), 6),
        (KINDS["banded"] | {"detail.mean": COMPACT_TABLES["detail.mean"]}, 6),
        (KINDS["banded"] | {"detail.scale": COMPACT_TABLES["detail.scale"]}, 6),
    ],
)
def test_banded_tables_mean_what_the_manual_says_of_any_table(random, tables, strength):
    tile = sparse_tile(random, 4, 8, CHANNELS, strength)
    tile += random.random(tile.shape) < 0.005  # late symbols, after a position could have ended
    code = layer.quantize(layer.decompose(tile, None), None)
    (stream,) = {TileCoder(tables, name).encode(code, -128, None) for name in instruction_sets()}
    wide = {name: table.astype(np.int64) for name, table in tables.items()}
    symbols, _, _ = reference_decoder.read_tile(stream, wide, "aligned", -128, [], 4, 8)
    assert_array_equal(symbols, code.symbols)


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


def test_the_bits_of_positions_add_up_to_the_stream_and_lie_where_the_symbols_do(random):
    symbols = sparse_tile(random, 16, 20, CHANNELS, 8).round().astype(np.int16)
    symbols[..., :3] = symbols[:, :8] = 0
    for coder, *_ in CODERS.values():
        bits = coder.position_bits(TileCode(symbols), -128, None)
        written = 8 * len(coder.encode(TileCode(symbols), -128, None))
        assert 0 < written - bits.sum() < 200  # the empty means, and the stream's first and last
        assert bits[:, :7].mean() < bits[:, 8:].mean() / 10


def test_weights_that_would_overflow_when_joined_are_refused():
    own = np.full_like(COMPACT_TABLES["detail.own"], 20000)
    with pytest.raises(ValueError, match="own has a value out of range"):
        TileCoder(COMPACT_TABLES | {"detail.own": own})


def test_a_tally_counts_in_the_order_of_the_start_states(random):
    code = TileCode(sparse_tile(random, 16, 16, CHANNELS, 8).round().astype(np.int16))
    counts = np.zeros(COUNTS_SHAPE, np.int64)
    SIMD.tally(code, -128, None, counts)
    assert counts[0, :, :, 0].sum() == 4 * 4 * 48  # each mean is the centre, or is not
    # Each decision is reached as often as the one before it leads there.
    reached = counts.sum(-1)
    assert_array_equal(reached[..., 1], counts[..., 0, 1])
    assert_array_equal(reached[..., [2, 13]], counts[..., 1, :])
    assert_array_equal(reached[..., 3:13], counts[..., 2:12, 1])
    assert_array_equal(reached[..., 14:], counts[..., 13:-1, 1])
    used = reached[1, :, :, 0] > 100
    chances = COMPACT_TABLES["detail.start_states"][..., 0][used] / 65536
    assert np.corrcoef(chances, counts[1, :, :, 0, 0][used] / reached[1, :, :, 0][used])[0, 1] > 0.8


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
        TileCoder(COMPACT_TABLES | {name: COMPACT_TABLES[name][:-1]})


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
