import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tdnet_kernels.tucker import quantizer


def through_quantizer(values, boundaries, at_maxima=True):
    core = np.array([[values]], np.float32)
    ranges = quantizer.measured_ranges(core, boundaries)
    symbols = quantizer.quantize(core, ranges, at_maxima)
    restored = quantizer.dequantize(symbols, ranges, at_maxima)
    return symbols.ravel().tolist(), restored.ravel().tolist()


def test_values_worked_by_hand_from_the_papers_equations():
    """Chunk 1 is 0 to 0.5 in halves, chunk 2 is 10 to 90 in quarters, chunk 3 is 200 to 280 in
    eighths. Their levels are numbered from 0, from 3 and from 8.
    """
    rows = [
        # value, Eq. (18) plus the chunk's first number, Eq. (19)
        (0.1, 0, 0),  # 2 x 0.1 / 0.5 = 0.4
        (-0.2, -1, -0.25),  # 0.8
        (0.5, 2, 0.5),
        (10, 3, 10),
        (-38, -4, -30),  # 4 x 28 / 80 = 1.4
        (62, 6, 70),  # 2.6
        (90, 7, 90),
        (200, 8, 200),
        (233, 11, 230),  # 8 x 33 / 80 = 3.3
        (-280, -16, -280),
    ]
    values, symbols, restored = map(list, zip(*rows, strict=True))
    assert through_quantizer(values, (1, 100)) == (symbols, restored)


@pytest.mark.parametrize(
    ("at_maxima", "symbols", "restored"),
    [(True, [0, 2, 3, 7], [0, 0.5, 10, 90]), (False, [0, 1, 2, 5], [0, 0.25, 10, 70])],
    ids=["the paper's", "revision 1"],
)
def test_a_chunks_maximum_comes_back_exactly_but_in_revision_1(at_maxima, symbols, restored):
    assert through_quantizer([0.1, 0.5, 10, 90], (1,), at_maxima) == (symbols, restored)


def test_the_squared_error_is_each_tiles_own():
    cores = np.array([[[[0.1, 0.5, 10, 38, 90]]], [[[0, 0.5, 10, 30, 90]]]], np.float32)
    errors = quantizer.squared_error(cores, quantizer.measured_ranges(cores, (1,)), True)
    assert errors == pytest.approx([0.1**2 + 8**2, 0])


def test_each_value_takes_its_nearest_level(random):
    core = random.laplace(size=(2, 9, 8, 7)).astype(np.float32)
    ranges = quantizer.measured_ranges(core, (0.7, 2.0))
    table = quantizer.levels(ranges)[:, None, None, None]
    nearest = np.abs(np.abs(core)[..., None] - table).argmin(-1)
    symbols = quantizer.quantize(core, ranges)
    assert_array_equal(symbols, np.sign(core) * nearest)
    expected = np.sign(core) * np.take_along_axis(table, nearest[..., None], -1)[..., 0]
    assert_array_equal(quantizer.dequantize(symbols, ranges), expected)


def test_even_chunks_are_plain_rounding(random):
    core = random.uniform(-13.4, 13.4, (9, 8, 7)).astype(np.float32)
    assert_array_equal(quantizer.quantize(core, quantizer.even_ranges(core, 3)), core.round())


def test_only_the_last_even_chunk_stretches_and_it_reaches_the_peak():
    core = np.array([[[1.0, -5.0, 41.0]]], np.float32)
    ranges = quantizer.even_ranges(core, 3)
    assert_array_equal(ranges, 256 * np.array([[0, 2], [2, 6], [6, 46]]))
    assert_array_equal(quantizer.dequantize(quantizer.quantize(core, ranges), ranges), core)


def test_empty_chunks_keep_the_levels_in_order():
    core = np.array([[[0.25, 100.0]]], np.float32)
    ranges = quantizer.measured_ranges(core, (1, 2, 3))
    assert_array_equal(ranges, [[0, 64], [64, 64], [64, 64], [25600, 25600]])


def test_torch_quantizes_a_batch_as_numpy_does_and_reads_no_value_on_the_host(random):
    import torch

    core = random.laplace(size=(3, 5, 4, 6)).astype(np.float32) * 4
    ranges = quantizer.even_ranges(core, 3)
    tensors = [torch.from_numpy(array) for array in (core, ranges)]
    assert np.array_equal(quantizer.quantize(*tensors).numpy(), quantizer.quantize(core, ranges))
    # The meta device has no values, so whatever would wait for a GPU raises there.
    empty = tensors[0].to("meta")
    for found in (quantizer.even_ranges(empty, 3), quantizer.measured_ranges(empty, (1, 2))):
        assert quantizer.squared_error(empty, found, False).shape == (3,)
