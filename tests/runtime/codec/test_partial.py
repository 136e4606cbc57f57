"""The start of a file shows the whole picture softly, and the rest sharpens it."""

import contextlib
import io
from itertools import accumulate, groupby
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageFile

import tdnet
from tdnet.bitstream.container import Part, pack, unpack
from tdnet.bitstream.fields import Packed, varints
from tdnet.bitstream.tiling import latent_grid, tiles_touching
from tdnet.errors import notices_to
from tdnet.metrics.psnr import psnr
from tests import reference_decoder
from tests.support import ROOT, drawing, in_version_1, levels_apart, outside_data, page, photo

WIDE = photo(40, 700)  # three tiles


def shown(codec, prefix, **options):
    with pytest.warns(tdnet.TDNetWarning, match="cut short by .* bytes.*unchecked") as notices:
        image = codec.decode(prefix, partial=True, **options)
    assert len(notices) == 1
    return image


def in_version_2(codec, data):
    """A file of version 1 does not say where its heads end, but writing its tiles again does."""
    file, model = unpack(data, codec.limits), codec.models.default
    header = file.header._replace(version=2)
    grid = latent_grid(header.width, header.height, header.block)
    how = header.step_code >> 4, model.truncation(header.group)
    tiles = [
        model.coder.encode(model.coder.decode(stream, (tile.height, tile.width), *how), *how)
        for tile, stream in zip(tiles_touching(grid, grid), file.tiles, strict=True)
    ]
    return pack(file._replace(header=header, tiles=tiles))


def ends_of(data):
    """Where each head and each tail ends, in a file with no parts."""
    tiles = unpack(data, tdnet.Limits()).tiles
    sizes = [tile.head_size for tile in tiles] + [len(tile) - tile.head_size for tile in tiles]
    ends = list(accumulate(sizes, initial=len(data) - 4 - sum(sizes)))[1:]
    return ends[: len(tiles)], ends[len(tiles) :]


def with_everything(pixels):
    image = Image.fromarray(pixels)
    image.putalpha(Image.fromarray(photo(*pixels.shape[:2])[..., 0] | 1))
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    image.info.update(icc_profile=profile, xmp=b"<x/>")
    return image


@pytest.mark.parametrize("target", [{"quality": 70}, {"group": 4}], ids=str)
def test_the_heads_give_the_picture_softly_and_each_tail_sharpens_it(shipped_codec, target):
    data = shipped_codec.encode(WIDE, **target)
    heads, tails = ends_of(data)
    stages = [shown(shipped_codec, data[:end]) for end in (*heads, *tails)]
    assert (np.diff([psnr(WIDE, np.asarray(stage)) for stage in stages]) > 0).all()
    assert stages[-1] == shipped_codec.decode(data)
    assert levels_apart(np.asarray(stages[0])[:, 400:], 128) <= 2
    folder = shipped_codec.models.default.folder
    assert levels_apart(stages[2], reference_decoder.decode(data, folder, "heads")[1]) <= 2
    with pytest.warns(tdnet.TDNetWarning):
        assert shipped_codec.preview(data[: heads[-1]], partial=True) == shipped_codec.preview(data)


def test_a_head_is_enough_for_its_means_whatever_follows(codec, random):
    coder = codec.models.default.coder
    for quality in range(0, 101, 5):
        file = unpack(codec.encode(photo(32, 32), quality=quality), codec.limits)
        for tile in file.tiles:
            streams = tile, tile[: tile.head_size], tile[: tile.head_size] + random.bytes(4)
            jobs = [(stream, (4, 4)) for stream in streams]
            codes = coder.decode_many(jobs, file.header.step_code >> 4, None, means_only=True)
            assert len({code.symbols.tobytes() for code in codes}) == 1


def test_a_region_and_an_array_are_those_of_the_partial_picture(codec):
    data = codec.encode(WIDE)
    prefix, box = data[: ends_of(data)[1][0] + 5], (300, 3, 340, 33)
    whole = shown(codec, prefix)
    assert shown(codec, prefix, region=box) == whole.crop(box)
    with pytest.warns(tdnet.TDNetWarning):
        assert np.array_equal(codec.decode_array(prefix, partial=True), whole)
    with pytest.warns(tdnet.TDNetWarning):
        assert list(codec.decode_many([prefix], partial=True)) == [whole]


def test_a_whole_file_has_no_notice_and_a_damaged_one_is_still_refused(codec):
    data = codec.encode(photo())
    with notices_to(pytest.fail):
        assert tdnet.decode(data, partial=True) == tdnet.decode(data)
    for damaged in (data[:-9] + bytes(9), data + b"\0"):
        with pytest.raises(tdnet.TDNetError, match="fails its checksum"):
            codec.decode(damaged, partial=True)
    with pytest.raises(tdnet.TDNetError, match=r"cut short.*--partial"):
        codec.decode(data[:-1])


def test_the_profile_comes_first_then_means_alpha_detail_and_other_metadata(codec):
    data = codec.encode(with_everything(photo(32, 48)))
    whole, seen = codec.decode(data), []
    for size in range(len(data) - 1, 0, -3):
        with contextlib.suppress(tdnet.TDNetError), notices_to(lambda _: None):
            image = codec.decode(data[:size], partial=True)
            assert (image.mode, image.info["icc_profile"]) == ("RGBA", whole.info["icc_profile"])
            has_alpha = np.array_equal(image.getchannel("A"), whole.getchannel("A"))
            assert has_alpha or image.getchannel("A").getextrema() == (255, 255)
            is_sharp = np.array_equal(image.convert("RGB"), whole.convert("RGB"))
            seen.append(has_alpha + is_sharp + ("xmp" in image.info))
    assert (seen, set(seen)) == (sorted(seen, reverse=True), {0, 1, 2, 3})


def test_a_missing_alpha_is_named(codec):
    data = codec.encode(with_everything(photo(32, 48)))
    with pytest.warns(tdnet.TDNetWarning, match="its alpha is missing"):
        codec.decode(data[: len(data) // 2], partial=True)


def test_the_exact_pieces_that_have_arrived_are_shown(codec):
    pixels = np.tile(photo(8, 8), (1, 1100, 1))  # wider than a piece may be
    data = codec.encode(pixels, lossless=True)
    half = np.asarray(shown(codec, data[:-10]))
    assert np.array_equal(half[:, :4400], pixels[:, :4400])
    assert not half[:, 4400:].any()


def test_a_file_of_version_1_gives_its_whole_tiles(compact_codec):
    grey = WIDE[..., 1]
    data = in_version_1(compact_codec.encode(grey))
    assert tdnet.info(data).version == 1
    most = np.asarray(shown(compact_codec, data[:-10]))
    assert levels_apart(most[:, :560], np.asarray(compact_codec.decode(data))[:, :560]) <= 1
    assert levels_apart(most[:, 680:], 128) <= 2


CASES = {
    "group": (photo(16, 24), {"group": 3}),
    "version 1": (photo(16, 24)[..., 0], {"tune": "psnr", "quality": 20}),
    "lossy alpha": (with_everything(photo(32, 32)), {"alpha_quality": 20, "strip": True}),
    "page": (page()[20:100, 60:180], {"quality": 5}),
    "drawing": (drawing(16, 40), {}),
    "palette": (Image.fromarray(photo(8, 8)).quantize(9), {"lossless": True}),
}


@pytest.mark.parametrize("name", CASES)
def test_every_prefix_decodes_or_is_refused_in_one_line(codec, random, name):
    picture, options = CASES[name]
    data = codec.encode(picture, **options)
    data = in_version_1(data) if name == "version 1" else data
    whole, outcomes = codec.decode(data), []
    for size in sorted({*range(1, 50), *range(len(data) - 1, 0, -1 - len(data) // 150)}):
        try:
            with notices_to(lambda _: None):
                image = codec.decode(data[:size], partial=True)
            outcomes.append((image.mode, image.size))
        except tdnet.TDNetError as refusal:
            outcomes.append(str(refusal))
    too_little = "the .tdn file is cut short before its first pixels; get more of it."
    assert [outcome for outcome, _ in groupby(outcomes)] == [too_little, (whole.mode, whole.size)]

    strict = tdnet.Codec(backend="cpu", threads=1, limits=tdnet.Limits(max_pixels=20_000))
    with strict, notices_to(lambda _: None):
        for _ in range(60):
            prefix = bytearray(data[: random.integers(12, len(data))])
            reach = random.choice([min(len(prefix), 40), len(prefix)])  # half go to the tables
            prefix[random.integers(4, reach)] ^= 1 << random.integers(8)
            with contextlib.suppress(tdnet.TDNetError):
                strict.decode(prefix, partial=True)


@pytest.mark.parametrize(("scale", "count"), [(1, 1), (1025, 1), (8, 4)])
def test_a_sketch_that_is_out_of_range_is_refused(codec, scale, count):
    file = unpack(codec.encode(WIDE), codec.limits)
    sketch = Packed.as_it_is(varints(scale, count, *[0] * count))
    data = pack(file._replace(parts={Part.SKETCH: sketch}))
    with pytest.raises(tdnet.TDNetError, match="sketch is out of range"):
        codec.decode(data[:-10], partial=True)


@pytest.mark.parametrize("name", ["kodim03", "kodim07"])
def test_three_tenths_of_a_smooth_kodak_file_show_every_part_of_it(codec, name):
    picture = Image.open(outside_data("kodak") / f"{name}.png")
    data = codec.encode(np.asarray(picture))
    assert (
        levels_apart(shown(codec, data[: len(data) * 3 // 10]).reduce(64), picture.reduce(64)) < 20
    )
    assert len(data) <= 1.003 * len(in_version_1(data))


def test_the_command_takes_a_cut_file_only_when_asked(cli, codec):
    Path("cut.tdn").write_bytes(codec.encode(photo())[:-100])
    assert cli("tdnet", "decode", "cut.tdn").refused("--partial")
    done = cli("tdnet", "decode", "cut.tdn", "--partial")
    assert (done.code, "notice: cut.tdn: the file is cut short by 100 bytes" in done.err) == (
        0,
        True,
    )
    assert Image.open("cut.png").size == (96, 64)
    (outcome,) = tdnet.decode_files("cut.tdn", "again.png", partial=True)
    assert (outcome.error, len(outcome.notices)) == (None, 1)


def test_pillow_takes_a_cut_file_when_it_takes_those_of_other_formats(codec, monkeypatch):
    prefix = codec.encode(photo())[:-100]
    with pytest.raises(OSError, match="cut short"):
        Image.open(io.BytesIO(prefix))
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    with pytest.warns(tdnet.TDNetWarning):
        assert np.array_equal(Image.open(io.BytesIO(prefix)), shown(codec, prefix))


@pytest.mark.parametrize("backend", ["cuda", "tensorrt"])
def test_a_gpu_shows_what_the_cpu_shows(gpu, codec, backend):
    options = {"group": 4, "alpha_quality": 30, "strip": True}
    data = codec.encode(with_everything(photo(32, 352)), **options)
    with tdnet.Codec(threads=1, backend=backend) as on_gpu, notices_to(lambda _: None):
        for share in (0.25, 0.97):
            prefix = data[: int(share * len(data))]
            expected = codec.decode(prefix, partial=True)
            assert levels_apart(on_gpu.decode(prefix, partial=True), expected) <= 1
            assert (
                levels_apart(
                    np.from_dlpack(on_gpu.decode_array(prefix, partial=True), device="cpu"),
                    expected,
                )
                <= 1
            )


def test_a_model_without_means_has_no_heads_and_gives_its_whole_tiles():
    folder = ROOT / "tests" / "frozen" / "v1" / "paper"
    with tdnet.Codec(folder, threads=1, backend="cpu") as codec:
        old = (folder.parent / "paper-tiles.tdn").read_bytes()
        data, whole = in_version_2(codec, old), np.asarray(codec.decode(old))
        assert (len(data), tdnet.info(data).version) == (len(old), 2)
        assert levels_apart(reference_decoder.decode(data, folder)[1], whole) <= 1
        assert levels_apart(np.asarray(shown(codec, data[:-5]))[:, :200], whole[:, :200]) <= 1
