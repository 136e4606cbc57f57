import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tdnet_kernels.cuda import compiler
from tdnet_kernels.cuda.light import jobs
from tdnet_kernels.cuda.light.source import Program, Tuning
from tdnet_kernels.cuda.light.weights import Weights
from tdnet_kernels.synthesis.decoder import LightDecoder
from tdnet_kernels.tiles import Truncation
from tests import standin
from tests.kernels.cuda.light_cases import ALIGNED, CODER, PLAIN, SMOOTHED, WEIGHTS, Case, on_device
from tests.kernels.cuda.resources import resources
from tests.kernels.light_models import decoded, random_weights
from tests.support import BASE, ROOT, levels_apart

FOUR_TILES = (44, 48)


def assert_all_match(cases, weights=WEIGHTS, tuning=None, share=0.01):
    for case, pixels in zip(cases, on_device(cases, weights, tuning), strict=True):
        expected = case.expected(weights)
        assert np.mean((expected > 0) & (expected < 255)) > 0.5  # clipped pixels would hide a fault
        assert levels_apart(pixels, expected) <= 1, case
        assert levels_apart(pixels, decoded(LightDecoder(CODER, weights), case.coded[0])) <= 1
        assert np.mean(pixels != expected) < share, case  # only where rounding is a close call


def test_pictures_of_mixed_sizes_and_steps_get_the_manuals_pixels(gpu):
    sizes = (4, 4), (4, 8), (20, 20), (8, 44), (44, 4)
    assert_all_match([Case(size, step) for size in sizes for step in (0.02, PLAIN, SMOOTHED)])


def test_groups_are_expanded_as_the_tucker_layer_does_it(gpu):
    groups = [
        ALIGNED,
        Truncation((1, 40, 1), 8, BASE, True),
        Truncation((34, 30, 22), 3, BASE, False, (0.5, 3.0), revision=1),
        Truncation((34, 30, 22), 3, BASE, False, (0.5, 3.0), revision=2),
    ]
    cases = [Case((8, 44), 0.05, group, strength=7) for group in groups]
    assert_all_match([*cases, Case((4, 4), PLAIN), Case((44, 4), SMOOTHED, ALIGNED)])


@pytest.mark.parametrize(
    ("widths", "tuning", "share"),
    [
        ((32, 32, 16, 48), Tuning(filter_rows=8, team_side=4), 0.01),
        ((16, 16, 32, 16), Tuning(tensor_cores=True, warp_rows=4, team_side=4), 0.05),
    ],
)
def test_other_widths_and_tunings_keep_within_a_level(gpu, widths, tuning, share):
    cases = [Case((12, 12), 0.02), Case((8, 12), SMOOTHED)]
    assert_all_match(cases, random_weights(*widths), tuning, share)


@pytest.mark.parametrize(("step", "truncation"), [(PLAIN, None), (SMOOTHED, None), (0.2, ALIGNED)])
def test_a_region_has_the_very_bytes_of_the_whole(gpu, random, step, truncation):
    whole = Case(FOUR_TILES, step, truncation)
    corners = [*random.integers(0, 350, (12, 2)), *([n, n] for n in range(250, 282, 3)), (0, 0)]
    boxes = [(*at, *np.minimum(at + random.integers(1, 40, 2), (384, 352))) for at in corners]
    cases = [whole._replace(box=box) for box in [*boxes, (383, 351, 384, 352)]]
    picture, *regions = on_device([whole, *cases])
    for case, pixels in zip(cases, regions, strict=True):
        assert_array_equal(pixels, case.cut(picture), str(case))


@pytest.mark.parametrize("step", [PLAIN, SMOOTHED])
def test_targets_may_be_grey_or_planar(gpu, step):
    case = Case((8, 8), step, box=(3, 1, 62, 60))
    rgb, grey, planar = on_device([case, case._replace(planes=1), case._replace(planar=True)])
    assert_array_equal(grey[..., 0], (rgb.sum(axis=2) + 1) // 3)
    assert_array_equal(planar, rgb)


def test_pieces_and_waves_leave_no_trace(gpu, monkeypatch):
    cases = [Case((20, 20), SMOOTHED, box=(5, 9, 160, 150), planar=True), Case((4, 8), PLAIN)]
    expected = on_device(cases)
    monkeypatch.setattr(jobs, "_LARGEST_SIDE", 70)
    for pixels, whole in zip(on_device(cases, scratch_bytes=1 << 20), expected, strict=True):
        assert_array_equal(pixels, whole)


def test_the_order_of_threads_and_blocks_changes_nothing(driver):
    cases = [Case((8, 44), SMOOTHED, ALIGNED), Case((20, 20), PLAIN)]
    forwards = on_device(cases)
    driver["reversed"] = 1
    for pixels, expected in zip(on_device(cases), forwards, strict=True):
        assert_array_equal(pixels, expected)


def whole_pictures(count, height, width):
    regions = np.zeros(count, jobs.REGION)
    regions["size"], regions["box"] = (height, width), (0, 0, 8 * width, 8 * height)
    regions["step"] = SMOOTHED
    jobs.choose_tiles(regions, Weights(WEIGHTS))
    return regions


@pytest.mark.parametrize("shape", [(4096, 48, 64), (1, 2000, 2000)])
def test_the_scratch_is_bounded_for_long_batches_and_large_pictures(shape):
    _, waves = jobs.plan(whole_pictures(*shape), Program(Weights(WEIGHTS), BASE, 90), 256 << 20)
    assert len(waves) > 1
    assert 128 << 20 < max(wave.scratch_bytes for wave in waves) <= 256 << 20


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("box", (0, 0, 385, 8), "not possible"),
        ("box", (-1, 0, 8, 8), "not possible"),
        ("box", (8, 0, 8, 8), "not possible"),
        ("size", (45, 48), "not possible"),
        ("tiles", (0, 0, 2, 1), "not parsed"),
    ],
)
def test_a_table_that_would_leave_its_arrays_is_refused(field, value, words):
    regions = whole_pictures(2, *FOUR_TILES)
    regions[field][1] = value
    with pytest.raises(ValueError, match=words):
        jobs.plan(regions, Program(Weights(WEIGHTS), BASE, 90), 1 << 30)


def test_a_filter_too_wide_for_the_card_is_refused():
    with pytest.raises(compiler.CompileError, match="512 gate units do not fit"):
        Program(Weights(random_weights(width=512)), BASE, 75)


@pytest.mark.parametrize("architecture", [75, 90])
def test_real_cubins_fit_the_card_and_hardly_spill(driver, architecture):
    program = Program(Weights(WEIGHTS), BASE, architecture)
    found = resources(architecture, program.source())
    for stage in program.stages:
        _, shared, spilled = found[stage.kernel]
        assert shared + stage.shared_bytes <= compiler.shared_limit(architecture)
        # The filter parks a few addresses. A whole array of sums would be 64 bytes each way.
        assert spilled < (192 if stage.kernel in ("respond", "correct") else 1), stage.kernel


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_sanitizers_pass_the_kernels(driver, sanitizer):
    # Built here, so that no compiler runs with the sanitizer preloaded.
    driver.compile(Program(Weights(WEIGHTS), BASE, 86).source(), 86, sanitizer)
    command = sys.executable, "-m", "tests.kernels.cuda.light_cases", sanitizer
    environment = standin.build.sanitizer_environment(sanitizer)
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "all kernels agree\n"), done.stderr[-3000:]
