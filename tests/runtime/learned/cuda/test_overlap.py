import threading
from unittest import mock

import pytest

import tdnet
from tdnet.bitstream.tiling import Box, sections, tiles_touching
from tdnet.learned.cuda import overlap
from tdnet.support.threads import Workers
from tests.support import COMPACT_MODEL, levels_apart, photo


class WatchedCoder:
    """Calls `before` ahead of each tile that it codes."""

    def __init__(self, coder, before):
        self._coder, self._before = coder, before

    def __getattr__(self, name):
        self._before()
        return getattr(self._coder, name)


@pytest.mark.parametrize("threads", [1, 8])
def test_the_device_and_the_entropy_coder_work_at_once(driver, threads):
    """In each direction, the later stage must begin while the earlier one still holds work."""
    picture, later_began = photo(8, 5200), threading.Event()  # five sections
    with tdnet.Codec(COMPACT_MODEL, backend="cuda", threads=threads) as codec:
        from tdnet.learned.cuda.lane import Lane

        model = codec.models.default
        coder, analyse, synthesise, parsed = model.coder, Lane.analyse, Lane.synthesise, []

        def analyse_last_section_late(lane, pixels, window, tiles, *rest):
            assert tiles[-1].right < 650 or later_began.wait(30)
            return analyse(lane, pixels, window, tiles, *rest)

        with (
            mock.patch.object(Lane, "analyse", analyse_last_section_late),
            mock.patch.object(type(model), "coder", WatchedCoder(coder, later_began.set)),
        ):
            data = codec.encode(picture, quality=50)
        later_began.clear()

        def parse_last_tile_late():
            parsed.append(None)
            assert len(parsed) < 17 or later_began.wait(30)

        with (
            mock.patch.object(Lane, "synthesise", lambda *a: later_began.set() or synthesise(*a)),
            mock.patch.object(type(model), "coder", WatchedCoder(coder, parse_last_tile_late)),
        ):
            codec.decode(data)
    assert len(parsed) == 17


def test_all_sections_have_one_size_and_give_the_cpus_pixels(driver, compact_codec):
    codec, picture = compact_codec, photo(2900, 24)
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
            heights = [call.args[2].height for call in stage.call_args_list]
            assert (len(heights), len(set(heights))) == (3, 1)
        region = (3, 700, 20, 2500)
        assert levels_apart(on_gpu.decode(data, region=region), decoded.crop(region)) <= 1
    assert levels_apart(decoded, codec.decode(data)) <= 1
    assert len(data) == pytest.approx(len(codec.encode(picture, quality=50)), rel=0.002)


def test_a_24_megapixel_picture_has_one_size_of_window_and_parses_each_tile_once():
    grid, parsed = Box(0, 0, 752, 500), []
    boxes = list(sections(grid, 4))
    windows = [box.grown(8, 4).overlap(grid) for box in boxes]
    frames = overlap.of_one_size(boxes, 8, 4, grid)
    assert {(frame.width, frame.height) for frame in frames} == {(176, 176)}
    for frame, window in zip(frames, windows, strict=True):
        assert (frame.overlap(window), frame.overlap(grid)) == (window, frame)
    needs = [tiles_touching(window, grid) for window in windows]
    given = overlap.codes_by_section(needs, lambda t: parsed.extend(t) or {t[0]: 0}, Workers(1))
    assert [list(codes) for codes in given] == needs
    assert len(parsed) == 247


def test_a_failed_section_ends_the_call_and_leaves_the_codec_usable(driver):
    picture = photo(8, 5200)
    with tdnet.Codec(backend="cuda", threads=2) as codec:
        driver["largest_allocation"], threads = 100_000, threading.active_count()
        with pytest.raises(tdnet.TDNetError, match="out of memory"):
            codec.encode(picture)
        assert threading.active_count() <= threads
        driver["largest_allocation"] = 0
        assert codec.decode(codec.encode(photo())).size == (96, 64)
