from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tdnet.bitstream.tiling import Box
from tdnet_kernels._native import DamagedStreamError, LastPass, instruction_sets
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.synthesis.decoder import LightDecoder
from tdnet_kernels.tiles import Truncation
from tests import reference_synthesis
from tests.kernels.light_models import (
    banded_tables,
    coded_picture,
    decoded,
    random_weights,
    with_idle_smoother,
)
from tests.support import BASE, levels_apart

WEIGHTS = random_weights()
PLAIN, SMOOTHED = 0.1, 0.15  # steps on either side of where the smoother begins
BOTH_STEPS = pytest.mark.parametrize("step", [PLAIN, SMOOTHED])
CODERS = [TileCoder(banded_tables(), name) for name in instruction_sets()]
DECODERS = [LightDecoder(coder, WEIGHTS) for coder in CODERS]


def assert_matches(pixels, expected):
    assert np.mean((expected > 0) & (expected < 255)) > 0.5  # clipped pixels would hide a fault
    assert levels_apart(pixels, expected) <= 1
    assert np.mean(pixels != expected) < 0.01  # only where rounding is a close call


@cache
def large(step=PLAIN):
    """Three tiles by two, and more than one strip."""
    return coded_picture(CODERS[0], (44, 100), step)


# Widths on either side of a chunk (10), a tile (40) and a strip (46, 48), and a tall one.
@pytest.mark.parametrize("size", [(4, 4), (4, 8), (12, 20), (8, 44), (4, 48), (8, 52), (84, 4)])
@pytest.mark.parametrize("step", [0.02, 0.15])  # the first is below the trained range
def test_every_instruction_set_gives_the_manuals_pixels(size, step):
    picture, _, latent = coded_picture(CODERS[0], size, step)
    expected = reference_synthesis.picture(WEIGHTS, latent, step)
    small = reference_synthesis.preview(WEIGHTS, latent, step)
    for decoder in DECODERS:
        assert_matches(decoded(decoder, picture), expected)
        assert (
            levels_apart(decoded(decoder, picture, Box(0, 0, *size[::-1]), preview=True), small)
            <= 1
        )


@pytest.mark.parametrize(
    ("step", "strength", "truncation"),
    [(0.002, 150, None), (SMOOTHED, 3, None), (0.003, 100, Truncation((20, 25, 9), 8, BASE, True))],
)
def test_floats_are_far_finer_than_any_quality(step, strength, truncation):
    picture, _, latent = coded_picture(CODERS[0], (8, 24), step, truncation, strength)
    expected, small = (
        make(WEIGHTS, latent, step, reference_synthesis.to_signal)
        for make in (reference_synthesis.picture, reference_synthesis.preview)
    )
    assert np.mean((expected > 0) & (expected < 1)) > 0.5
    box = Box(3, 5, 170, 61)
    for decoder in DECODERS:
        signal = decoded(decoder, picture, dtype=np.float32)
        assert np.mean(np.square(signal - expected)) < 1e-9  # 90 dB
        assert_array_equal(decoded(decoder, picture, box, np.float32), signal[5:61, 3:170])
        preview = decoded(decoder, picture, Box(1, 0, 22, 8), np.float32, preview=True)
        assert np.abs(preview - small[:, 1:22]).max() < 1e-5


def test_the_smoother_works_only_above_its_first_step():
    plain = LightDecoder(CODERS[0], with_idle_smoother(WEIGHTS))
    picture, _, latent = coded_picture(CODERS[0], (8, 12), SMOOTHED)
    expected = reference_synthesis.picture(with_idle_smoother(WEIGHTS), latent, SMOOTHED)
    assert_matches(decoded(plain, picture), expected)
    assert np.mean(abs(decoded(DECODERS[0], picture) - expected) > 1) > 0.05
    picture = picture._replace(step=float(WEIGHTS["smoother.steps"][0]))
    assert_array_equal(decoded(DECODERS[0], picture), decoded(plain, picture))


def test_wider_networks_run_too():
    weights = random_weights(hidden=32, colour=32, luma=16, width=48)
    picture, _, latent = coded_picture(CODERS[0], (8, 12), 0.1)
    expected = reference_synthesis.picture(weights, latent, 0.1)
    for coder in CODERS:
        assert_matches(decoded(LightDecoder(coder, weights), picture), expected)


@pytest.mark.parametrize(
    "truncation",
    [
        Truncation((20, 25, 9), 2, BASE, True),
        Truncation((1, 40, 1), 8, BASE, True),
        Truncation((34, 30, 22), 3, BASE, False, (0.5, 3.0), revision=1),
        Truncation((34, 30, 22), 3, BASE, False, (0.5, 3.0), revision=2),
    ],
)
@pytest.mark.parametrize(("step", "strength"), [(0.05, 12), (SMOOTHED, 5)])
def test_groups_are_expanded_as_the_tucker_layer_does_it(truncation, step, strength):
    picture, codes, latent = coded_picture(CODERS[0], (12, 44), step, truncation, strength)
    assert any(np.count_nonzero(factor - np.diag(np.diag(factor))) for factor in codes[0].factors)
    expected = reference_synthesis.picture(WEIGHTS, latent, step)
    for decoder in DECODERS:
        pixels = decoded(decoder, picture)
        assert_matches(pixels, expected)
        assert_array_equal(decoded(decoder, picture._replace(tiles=dict(enumerate(codes)))), pixels)


@cache
def whole(decoder, step):
    return decoded(decoder, large(step)[0])


@BOTH_STEPS
@given(
    corner=st.tuples(st.integers(0, 799), st.integers(0, 351)),
    size=st.tuples(st.integers(1, 500), st.integers(1, 60)),
)
def test_a_region_has_the_very_bytes_of_the_whole(step, corner, size):
    frame = Box(0, 0, 800, 352)
    box = Box(*corner, corner[0] + size[0], corner[1] + size[1]).overlap(frame)
    for decoder in DECODERS:
        expected = whole(decoder, step)[box.within(frame)]
        assert_array_equal(decoded(decoder, large(step)[0], box), expected)


def test_regions_of_a_group_have_the_bytes_of_the_whole():
    picture = coded_picture(CODERS[0], (44, 44), SMOOTHED, Truncation((20, 25, 9), 2, BASE, True))[
        0
    ]
    expected = decoded(DECODERS[0], picture)
    for side in (9, 280, 300):
        pixels = decoded(DECODERS[0], picture, Box(0, 0, side, side))
        assert_array_equal(pixels, expected[:side, :side])


@BOTH_STEPS
def test_areas_that_are_kept_have_the_bytes_of_the_whole_and_the_rest_is_untouched(step):
    frame, areas = Box(0, 0, 800, 352), [Box(1, 1, 2, 2), Box(2, 0, 51, 9), Box(60, 39, 99, 43)]
    pixels, expected = np.zeros((2, 352, 800, 3), np.uint8)
    for area in areas:
        kept = area.to_pixels().within(frame)
        expected[kept] = whole(DECODERS[0], step)[kept]
    decoding = DECODERS[0].start(large(step)[0], pixels)
    decoding.keep_to(areas)
    assert not decoding.work(1000)
    assert_array_equal(pixels, expected)


# The means reach 7 positions, and the smoother one more. That is all of the decoder's halo.
@pytest.mark.parametrize(("step", "reach"), [(PLAIN, 7), (SMOOTHED, 8)])
def test_a_region_needs_only_the_tiles_that_reach_it(step, reach):
    picture, codes, _ = large(step)
    side = 8 * (40 - reach)
    box = Box(0, 0, side, side)
    alone = picture._replace(tiles={0: codes[0]})
    assert_array_equal(decoded(DECODERS[0], alone, box), whole(DECODERS[0], step)[:side, :side])
    with pytest.raises(ValueError, match="code is missing"):
        decoded(DECODERS[0], alone, box._replace(right=side + 1))


@pytest.mark.parametrize(("step", "reach"), [(PLAIN, 2), (SMOOTHED, 3)])
def test_a_region_reads_no_detail_beyond_its_reach(step, reach):
    picture = large(step)[0]
    spoilt = picture._replace(tiles=[stream + bytes(9) for stream in picture.tiles])
    side = 8 * (39 - reach)  # it reaches the means of four tiles, and the end of none
    box = Box(0, 0, side + 8, side)
    assert_array_equal(decoded(DECODERS[0], spoilt, box), decoded(DECODERS[0], picture, box))
    with pytest.raises(DamagedStreamError):
        decoded(DECODERS[0], spoilt, box._replace(bottom=side + 1))


def test_a_whole_picture_is_checked_to_its_end_though_it_stops_short_of_the_latent():
    picture = coded_picture(CODERS[0], (8, 8), PLAIN)[0]
    with pytest.raises(DamagedStreamError):
        decoded(
            DECODERS[0], picture._replace(tiles=[picture.tiles[0] + bytes(9)]), Box(0, 0, 33, 33)
        )


def work_together(picture, threads):
    pixels = np.zeros((352, 800, 3), np.uint8)
    decoding = DECODERS[0].start(picture, pixels, threads=threads)
    with ThreadPoolExecutor(threads) as pool:
        return pixels, [pool.submit(decoding.work, 1000) for _ in range(threads)]


@BOTH_STEPS
@pytest.mark.parametrize("threads", [2, 7])
def test_threads_leave_no_trace(threads, step):
    pixels, calls = work_together(large(step)[0], threads)
    assert not any(call.result() for call in calls)
    assert_array_equal(pixels, whole(DECODERS[0], step))


def test_a_damaged_tile_stops_every_thread():
    picture = large()[0]
    streams = [picture.tiles[0] + bytes(9), *picture.tiles[1:]]
    _, calls = work_together(picture._replace(tiles=streams), 4)
    assert all(isinstance(call.exception(), DamagedStreamError) for call in calls)


@pytest.mark.parametrize("box", [Box(-1, 0, 8, 8), Box(0, 0, 801, 8), Box(0, 352, 8, 353)])
def test_a_region_outside_the_picture_is_refused(box):
    with pytest.raises(ValueError, match="not possible"):
        decoded(DECODERS[0], large()[0], box)


@pytest.mark.parametrize("name", WEIGHTS)
def test_each_array_is_checked_and_named(name):
    def refused(weights, words):
        with pytest.raises(ValueError, match=f"{name} {words}"):
            LightDecoder(CODERS[0], weights)

    refused({key: array for key, array in WEIGHTS.items() if key != name}, "is missing")
    refused(WEIGHTS | {name: WEIGHTS[name][:-1]}, "has the wrong shape")
    refused(WEIGHTS | {name: WEIGHTS[name] * np.nan}, "has a value out of range")


@pytest.mark.parametrize("steps", [(0.2, 0.2), (0.3, 0.2), (-1, 0.2)])
def test_a_smoother_whose_steps_are_out_of_order_is_refused(steps):
    with pytest.raises(ValueError, match=r"smoother\.steps is not in order"):
        LightDecoder(CODERS[0], WEIGHTS | {"smoother.steps": np.array(steps)})


def test_a_lopsided_filter_is_refused():
    filters = WEIGHTS["synthesis"].copy()
    filters[100, 1, 12, 13] += 0.01
    with pytest.raises(ValueError, match="neither even nor odd"):
        LightDecoder(CODERS[0], WEIGHTS | {"synthesis": filters})


def test_a_pass_that_is_left_out_acts_as_one_that_does_nothing():
    picture, _, latent = coded_picture(CODERS[0], (8, 52), SMOOTHED)
    unsmoothed = with_idle_smoother(WEIGHTS)
    idle = {name: 0 * array for name, array in WEIGHTS.items() if name.endswith("_out.weight")}
    for last, weights in (LastPass.FILTER, unsmoothed), (LastPass.TRANSFORM, unsmoothed | idle):
        expected = reference_synthesis.picture(weights, latent, SMOOTHED)
        for decoder in DECODERS:
            assert_matches(decoded(decoder, picture, last_pass=last), expected)
