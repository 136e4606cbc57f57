"""The built decoder in Node, where many files are quick to try."""

import gzip
import io
import shutil
import struct

import numpy as np
from PIL import Image

import tdnet
from tdnet.bitstream.container import Container, Part, pack
from tdnet.bitstream.exact_layer import Piece, pack_pieces
from tdnet.bitstream.fields import Packed, varints
from tdnet.bitstream.tiling import Box
from tdnet.model.folder import Model
from tests.support import ROOT, SHIPPED_MODELS, drawing, levels_apart, on_a_gradient, photo
from tests.web import samples
from tests.web.samples import allowed_levels, every_feature, python_rgba, resealed, with_parts


def assert_like_pythons(codec, files, decoded):
    for (name, data), pixels in zip(files.items(), decoded, strict=True):
        assert not isinstance(pixels, str), (name, pixels)
        expected = python_rgba(codec, data)
        assert pixels.shape == expected.shape, name
        assert levels_apart(pixels, expected) <= allowed_levels(data), name


def test_dist_is_under_a_megabyte_gzipped_with_any_one_model(web_browser):
    sizes = {path: len(gzip.compress(path.read_bytes())) for path in web_browser.DIST.iterdir()}
    models = [sizes.pop(path) for path in web_browser.DIST.glob("model-*")]
    assert sum(sizes.values()) + max(models) < 10**6


def test_the_plain_module_decodes_every_feature_where_there_is_no_relaxed_simd(
    codec, decode_all, web_browser, tmp_path
):
    dist = shutil.copytree(
        web_browser.DIST, tmp_path / "dist", ignore=shutil.ignore_patterns("relaxed-*")
    )
    older = tmp_path / "older.cjs"  # relaxed SIMD's opcodes are 0xFD and then 0x100 to 0x17F
    older.write_text(
        "const { validate } = WebAssembly;"
        "WebAssembly.validate = (code) => validate(code) && code[code.lastIndexOf(0xfd) + 2] != 2;"
    )
    files = every_feature(codec)
    assert_like_pythons(codec, files, decode_all(files.values(), dist, ["--require", older]))


def test_stored_files_of_every_light_model_open(codec, decode_all):
    ids = {Model(path.parent).manifest.model_id for path in SHIPPED_MODELS.glob("*/synthesis.npz")}
    stored = {path: path.read_bytes() for path in (ROOT / "tests" / "frozen").glob("*/*.tdn")}
    files = {path: data for path, data in stored.items() if data[5:9].hex() in ids}
    assert len(files) > 10
    assert_like_pythons(codec, files, decode_all(files.values()))


def test_a_picture_too_large_for_one_call_is_decoded_in_bands(codec, decode_all):
    one = samples.opened(codec.encode(photo(320, 320), quality=0))
    header = one.header._replace(width=13 * 320, height=13 * 320 - 5)  # over 2^24 pixels
    files = {"large": pack(Container(header, {}, list(one.tiles) * 13 * 13))}
    assert_like_pythons(codec, files, decode_all(files.values()))


def webp_pictures(random):
    """Between them they lead libwebp to each transform, packing, predictor and near distance."""
    noise = random.integers(0, 256, (90, 70, 4), np.uint8)
    copied = noise.copy()
    for y in range(8, 90):
        for x in range(8, 60, 13):
            up, left = divmod(int(random.integers(8, 128)), 16)
            for i in range(x, x + 10):
                copied[y, i] = copied[y - up, i - (left - 7)]
    yield from (noise[:1, :1], noise[:1], noise[:, :1], copied)
    yield from (noise[0][random.integers(0, count, (21, 37))] for count in (1, 2, 3, 5, 16, 17, 70))
    yield noise[0][np.minimum(random.geometric(0.5, (200, 300)), 69)]  # long codes
    yield from (photo(200, 259), drawing(), on_a_gradient(), np.vstack([photo(99, 200), drawing()]))
    yield np.dstack([photo(64, 96), photo(64, 96)[::-1, :, 0]])


def webp_file(pixels, method):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "WEBP", lossless=True, exact=True, method=method)
    stream = file.getvalue()[20:][: struct.unpack_from("<I", file.getvalue(), 16)[0]]
    height, width = pixels.shape[:2]
    piece = Piece(Box(0, 0, width, height), width * height, stream)
    return samples.lossless_file(pack_pieces([piece]), width, height)


def test_lossless_webp_gives_the_very_pixels_that_libwebp_was_given(decode_all, random):
    cases = [(pixels, method) for pixels in webp_pictures(random) for method in (0, 3, 6)]
    for (pixels, _), found in zip(cases, decode_all([webp_file(*c) for c in cases]), strict=True):
        np.testing.assert_array_equal(found, Image.fromarray(pixels).convert("RGBA"))


def test_each_kind_of_damage_is_named(codec, compact_codec, decode_all):
    files = every_feature(codec)
    plain, compact = files["plain"], compact_codec.encode(photo(16, 16), quality=50)
    area, stream = 43 * 61, samples.webp.compress(photo(8, 8))
    wrong_size = Packed.as_it_is(varints(64, 48, area, len(stream)) + stream)
    bomb = Packed.of(bytes(10**7))
    crumbs = Packed.as_it_is(varints(8, 8) + bytes(2 * 4097))
    cases = [
        (b"", "not a .tdn file"),
        (b"\x89PNG" + plain[4:], "not a .tdn file"),
        (plain[:-1], "cut short"),
        (plain + b"\0", "checksum"),
        (plain[:40] + bytes([plain[40] ^ 1]) + plain[41:], "checksum"),
        (plain[:4] + b"\x04" + plain[5:], "format version 4"),
        (resealed(plain[:9] + b"\x84" + plain[10:-4]), "has flags"),
        (compact, f"the compact model {compact[5:9].hex()}"),
        (samples.with_header(plain, model_id="0badc0de"), "model 0badc0de"),
        (samples.with_header(plain, step_code=5000), "step is out of range"),
        (samples.with_header(plain, width=0), "at least one pixel"),
        (samples.with_header(plain, width=65537), "65,536 a side"),
        (samples.with_header(plain, width=2**40), "65,536 a side"),
        (samples.with_header(plain, width=20000, height=20000), "268,435,456 pixels"),
        (with_parts(plain, {16: Packed.of(b"new")}), "needs part 16"),
        (with_parts(plain, {Part.ICC: bomb._replace(size=2**24 + 1)}), "raise maxMetadata"),
        (with_parts(plain, {Part.ICC: bomb._replace(size=100)}), "stated size"),
        (with_parts(plain, {Part.ICC: Packed(9, b"\xff\xff")}), "does not unpack"),
        (with_parts(plain, {Part.TEXT: Packed.of(b"Title\0")}), "texts are incomplete"),
        (with_parts(plain, {Part.ALPHA: Packed.of(bytes(area))}), "alpha has the wrong size"),
        (with_parts(plain, {Part.ALPHA: Packed.of(b"\3" + bytes(area))}), "unknown filter"),
        (with_parts(plain, {Part.WEBP_ALPHA: wrong_size}), "its stated size"),
        (with_parts(plain, {Part.LOSSY_ALPHA: Packed.as_it_is(plain)}), "does not suit"),
        (with_parts(files["lossless"], {Part.MODE: Packed.of(b"\x0a")}), "mode is unknown"),
        (samples.lossless_file(crumbs, 8 * 4097, 8), "too many exact pieces"),
    ]
    *messages, after = decode_all([data for data, _ in cases] + [plain])
    for (_, words), message in zip(cases, messages, strict=True):
        assert isinstance(message, str), words
        assert words in message
    assert levels_apart(after, python_rgba(codec, plain)) <= 1


def test_changed_bytes_under_a_right_checksum_fare_as_in_python(codec, decode_all, random):
    """The decoder fails only with its own errors, and is as good as new after each."""
    files, changed = every_feature(codec), []
    for name in ("plain", "group 1", "veil", "WebP alpha", "lossy alpha", "lossless", "mode P"):
        for turn in range(24):
            body = bytearray(files[name][:-4])
            body[random.integers(9, 40 if turn % 2 else len(body))] ^= 1 << random.integers(8)
            changed.append(resealed(body))
    *outcomes, after = decode_all([*changed, files["veil"]])
    refused = 0
    for number, (data, outcome) in enumerate(zip(changed, outcomes, strict=True)):
        try:
            expected = python_rgba(codec, data)
        except tdnet.TDNetError:
            assert isinstance(outcome, str), number
            refused += 1
        else:
            assert not isinstance(outcome, str), (number, outcome)
            assert outcome.shape == expected.shape
            assert samples.opened(data).tiles or levels_apart(outcome, expected) <= 1
    assert 20 < refused < len(changed) - 20
    assert levels_apart(after, python_rgba(codec, files["veil"])) <= 1
