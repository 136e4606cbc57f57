import threading
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdnet
from tdnet.bitstream.container import pack, unpack
from tdnet.metrics.psnr import psnr
from tests.support import photo


@pytest.mark.parametrize("target", [{"quality": 80}, {"group": 3}, {"effort": 2}], ids=str)
@pytest.mark.parametrize("size", [(40, 1000), (1000, 40)])
def test_sections_and_threads_leave_no_trace(codec, size, target):
    picture = photo(*size)
    whole = codec.encode(picture, **target)
    with tdnet.Codec(threads=2, backend="cpu") as cut:
        assert cut.encode(picture, **target) == whole
        cut.models.default.manifest = replace(cut.models.default.manifest, section_tiles=1)
        assert cut.encode(picture, **target) == whole
        assert cut.decode(whole) == codec.decode(whole)


def test_more_threads_work_on_more_sections_at_once(codec):
    picture, all_there = photo(8, 8 * 320), threading.Barrier(4, timeout=30)
    with tdnet.Codec(threads=4, backend="cpu") as threaded:
        coder = threaded.machine.coder(threaded.models.default)
        analyse = coder._analyse_section

        def when_all_are_there(*arguments):
            all_there.wait()
            return analyse(*arguments)

        with mock.patch.object(coder, "_analyse_section", when_all_are_there):
            assert threaded.encode(picture) == codec.encode(picture)


def test_threads_share_one_section_rather_than_take_uneven_ones():
    with tdnet.Codec(threads=2, backend="cpu") as threaded:
        coder = threaded.machine.coder(threaded.models.default)
        with mock.patch.object(coder, "_analyse_section", wraps=coder._analyse_section) as analyse:
            threaded.encode(photo(32, 768))
    assert analyse.call_count == 1


@pytest.fixture(scope="module")
def large(codec):
    data = codec.encode(np.dstack([photo(420, 740), photo(420, 740)[..., 0]]), group=2)
    return data, codec.decode(data)


@given(
    corner=st.tuples(st.integers(0, 739), st.integers(0, 419)),
    size=st.tuples(*[st.integers(1, 90)] * 2),
)
def test_a_region_is_the_crop_of_a_full_decode(codec, large, corner, size):
    box = (*corner, min(corner[0] + size[0], 740), min(corner[1] + size[1], 420))
    assert codec.decode(large[0], region=box) == large[1].crop(box)


@pytest.mark.parametrize(
    ("box", "tiles"), [((0, 0, 256, 256), 1), ((400, 9, 410, 300), 2), ((318, 318, 322, 322), 4)]
)
def test_a_region_reads_only_the_tiles_that_reach_it(shipped_codec, box, tiles):
    """A tile was read if damage to its start is noticed. A region may stop short of its end."""
    container = unpack(shipped_codec.encode(photo(420, 740), quality=10), tdnet.Limits())
    noticed = 0
    for number in range(len(container.tiles)):
        streams = [*container.tiles]
        streams[number] = b"\xff" * 64
        try:
            shipped_codec.decode(pack(container._replace(tiles=streams)), region=box)
        except tdnet.TDNetError:
            noticed += 1
    assert noticed == tiles


def test_the_preview_is_the_picture_at_an_eighth(codec, large):
    preview, expected = codec.preview(large[0]), large[1].convert("RGB").reduce(8)
    assert (preview.size, preview.mode) == (expected.size, "RGBA")
    assert psnr(np.asarray(expected), np.asarray(preview.convert("RGB"))) > 25


@pytest.mark.parametrize(
    "box", [(0, 0, 97, 10), (-1, 0, 5, 5), (5, 5, 5, 9), (0, 0, 1.5, 2), (1, 2)]
)
def test_a_region_outside_the_picture_is_refused(codec, box):
    with pytest.raises(tdnet.TDNetError, match="not inside this 96x64"):
        codec.decode(codec.encode(photo()), region=box)
