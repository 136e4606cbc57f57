import threading
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import tdnet
from tdnet.bitstream.tiling import Box, sections, tiles_touching
from tdnet.learned.cuda import schedule
from tdnet.learned.cuda.schedule import BatchLimit, Section, Settings
from tests.support import COMPACT_MODEL, levels_apart, photo


class WatchedCoder:
    """Calls `before` ahead of each tile that it codes."""

    def __init__(self, coder, before):
        self._coder, self._before = coder, before

    def __getattr__(self, name):
        self._before()
        return getattr(self._coder, name)


@pytest.mark.parametrize("threads", [2, 8])
def test_the_host_writes_tiles_while_the_device_still_works(driver, threads):
    picture, writing_began = photo(8, 5200), threading.Event()  # five sections
    with tdnet.Codec(COMPACT_MODEL, backend="cuda", threads=threads) as codec:
        from tdnet.learned.cuda.lane import Lane

        model, analyse, late = codec.models.default, Lane.analyse, []

        def analyse_last_section_late(lane, run):
            if run[0].tiles[-1].right >= 650:
                late.append(writing_began.wait(30))
            return analyse(lane, run)

        with (
            mock.patch.object(Lane, "analyse", analyse_last_section_late),
            mock.patch.object(model, "coder", WatchedCoder(model.coder, writing_began.set)),
        ):
            codec.encode(picture, quality=50)
    assert late == [True]


def test_all_sections_have_one_size_and_give_the_cpus_pixels(driver, compact_codec):
    picture, codec = photo(2900, 24), compact_codec
    with tdnet.Codec(COMPACT_MODEL, backend="cuda", threads=2) as on_gpu:
        from tdnet.learned.cuda.lane import Lane

        with (
            mock.patch.object(Lane, "analyse", autospec=True, side_effect=Lane.analyse) as analyse,
            mock.patch.object(
                Lane, "synthesise", autospec=True, side_effect=Lane.synthesise
            ) as synthesise,
        ):
            data = on_gpu.encode(picture, quality=50)
            decoded = on_gpu.decode(data)
        for stage in (analyse, synthesise):
            heights = [call.args[1][0].frame.height for call in stage.call_args_list]
            assert (len(heights), len(set(heights))) == (3, 1)
        region = (3, 700, 20, 2500)
        assert levels_apart(on_gpu.decode(data, region=region), decoded.crop(region)) <= 1
    assert levels_apart(decoded, codec.decode(data)) <= 1
    assert len(data) == pytest.approx(len(codec.encode(picture, quality=50)), rel=0.002)


def test_a_24_megapixel_picture_has_one_size_of_window():
    grid = Box(0, 0, 752, 500)
    boxes = list(sections(grid, 4))
    windows = [box.grown(8, 4).overlap(grid) for box in boxes]
    frames = schedule.of_one_size(boxes, 8, 4, grid)
    assert {(frame.width, frame.height) for frame in frames} == {(176, 176)}
    for frame, window in zip(frames, windows, strict=True):
        assert (frame.overlap(window), frame.overlap(grid)) == (window, frame)


def section(job, height=64, width=96, step=0.1, gpu=None, top=0, dtype=np.uint8):
    frame, planes = Box(0, top, width, top + height), SimpleNamespace(gpu=gpu, dtype=dtype)
    tiles = tiles_touching(frame, Box(0, 0, width, top + height))
    return Section(job, Settings(step, 0, None), frame, tiles, frame.to_pixels(), planes)


def test_only_small_whole_sections_of_one_kind_share_a_run():
    others = [
        {"width": 64},
        {"step": 0.2},
        {"dtype": np.float32},
        {"gpu": 0},
        *2 * [{"height": 100}],
        *2 * [{"top": 4}],
    ]
    given = [section(job, **kind) for job, kind in enumerate([{}, *others, {}, {}, {}])]
    runs = schedule.runs_of(given, BatchLimit(3, 96))
    assert sorted([each.job for each in run] for run in runs) == [
        [0, 9, 10],
        *([job] for job in (1, 2, 3, 4, 5, 6, 7, 8, 11)),
    ]


@pytest.mark.parametrize("pictures", [1, 20, 4096])
def test_rounds_are_bounded_fill_the_lanes_and_keep_to_one_card(pictures):
    given = [section(job, gpu=1 if job % 7 == 6 else None) for job in range(pictures)]
    rounds = schedule.rounds_of(schedule.runs_of(given, BatchLimit(8, 96)), 2)
    assert sorted(s.job for runs in rounds for run in runs for s in run) == list(range(pictures))
    assert max(map(schedule.tile_count, rounds)) < schedule.ROUND_TILES + 8 * 6
    assert min(pictures, 2) <= len(rounds) <= 6 * pictures / schedule.ROUND_TILES + 3
    assert all(len({s.planes.gpu for run in runs for s in run}) == 1 for runs in rounds)


def test_a_failed_section_ends_the_call_and_leaves_the_codec_usable(driver):
    picture = photo(8, 5200)
    with tdnet.Codec(backend="cuda", threads=2) as codec:
        driver["largest_allocation"], threads = 100_000, threading.active_count()
        with pytest.raises(tdnet.TDNetError, match="out of memory"):
            codec.encode(picture)
        assert threading.active_count() <= threads
        driver["largest_allocation"] = 0
        assert codec.decode(codec.encode(photo())).size == (96, 64)
