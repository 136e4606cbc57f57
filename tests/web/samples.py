"""Files with every feature of the format, and what Python makes of them."""

import io
import zlib
from functools import cache

import numpy as np
from PIL import Image, ImageCms

import tdnet
from tdnet.bitstream import webp
from tdnet.bitstream.alpha import pack_alpha
from tdnet.bitstream.container import Container, Part, pack, unpack
from tdnet.bitstream.exact_layer import Piece, cut, pack_pieces
from tdnet.bitstream.fields import Packed
from tdnet.bitstream.header import NO_WINDOW, Header
from tests.support import drawing, in_version_1, on_a_gradient, page, photo


def opened(data):
    return unpack(data, tdnet.Limits())


def with_parts(data, parts):
    container = opened(data)
    return pack(container._replace(parts={**container.parts, **parts}))


def with_header(data, **fields):
    container = opened(data)
    return pack(container._replace(header=container.header._replace(**fields)))


def resealed(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


def in_pieces(pixels, side, held=lambda piece: piece.shape[0] * piece.shape[1]):
    boxes = cut(pixels.shape[1], pixels.shape[0], side)
    parts = [pixels[box.top : box.bottom, box.left : box.right] for box in boxes]
    return pack_pieces(
        [
            Piece(box, held(part), webp.compress(part) if held(part) else b"")
            for box, part in zip(boxes, parts, strict=True)
        ]
    )


def lossless_file(part, width, height):
    """With alpha of its own, and no need of a model."""
    header = Header("00000000", width, height, False, 4, 0, None, NO_WINDOW, True, True)
    return pack(Container(header, {Part.EXACT: part}, []))


def veiled(codec, picture):
    """An exact layer of several pieces, with every alpha, over a window and over black."""
    random, (height, width) = np.random.default_rng(0), (101, 157)
    veil = random.integers(0, 256, (height, width, 4), np.uint8)
    veil[:48, :80, 3], veil[56:, 60:, 3] = 0, 255
    inner = opened(codec.encode(picture, quality=40))
    window = NO_WINDOW._replace(right=96, bottom=64).moved(16, 24)
    header = inner.header._replace(width=width, height=height, window=window)
    part = in_pieces(veil, 40, lambda piece: int(np.count_nonzero(piece[..., 3])))
    return pack(Container(header, {Part.EXACT: part}, inner.tiles))


def in_mode(mode):
    values = np.random.default_rng(1).integers(0, 256, (9, 31, 4), np.uint8)
    if mode == "1":
        return Image.fromarray(values[..., 0] > 127)
    image = Image.frombytes(mode, (31, 9), values[..., : Image.getmodebands(mode)].tobytes())
    if mode in ("P", "PA"):
        image.putpalette(values.tobytes()[:600])  # later indices are past its end
    if mode == "P":
        image.info["transparency"] = bytes(range(0, 250, 2))
    return image


MODES = ("1", "L", "LA", "La", "P", "PA", "RGBa", "RGBX", "CMYK", "YCbCr", "HSV", "LAB")


@cache
def every_feature(codec):
    small = photo(43, 61)
    rows, columns = np.indices(small.shape[:2])
    ramp = (3 * columns + rows).astype(np.uint8)
    drips = np.cumsum(np.random.default_rng(0).random(ramp.shape) < 0.1, axis=0, dtype=np.uint8)
    plain, turned, tags = codec.encode(small, quality=50), io.BytesIO(), Image.Exif()
    tags[0x0112] = 6  # the orientation
    Image.fromarray(small).save(turned, "PNG", exif=tags)
    speck = np.zeros(ramp.shape, np.uint8)
    speck[5, 7] = 9
    inner = Packed.as_it_is(codec.encode(small[..., 1], quality=30))
    return {
        "plain": plain,
        "version 1": in_version_1(plain),
        "one pixel": codec.encode(small[:1, :1], quality=50),
        "one column": codec.encode(photo(331, 1), quality=50),
        "tiles": codec.encode(photo(333, 401), quality=30),
        "finest": codec.encode(small, quality=100),
        "group 1": codec.encode(small, group=1),
        "group 6": codec.encode(photo(40, 350), group=6),
        "grey": codec.encode(small[..., 0], quality=50),
        "turned": codec.encode(Image.open(turned), quality=50),
        "colour factor": with_header(
            plain, colours=np.int8([50, 9, -7, -12, 47, 6, 3, -8, 52, 5, -20, 31]).tobytes()
        ),
        "alpha": codec.encode(np.dstack([small, ramp]), quality=50),
        "grey and alpha": codec.encode(np.dstack([small[..., 0], drips]), quality=50),
        "unfiltered alpha": with_parts(plain, {Part.ALPHA: pack_alpha(speck)}),
        "alpha by columns": with_parts(plain, {Part.ALPHA: pack_alpha(drips)}),
        "alpha by both": with_parts(plain, {Part.ALPHA: pack_alpha(ramp)}),
        "WebP alpha": with_parts(plain, {Part.WEBP_ALPHA: in_pieces(ramp[..., None], 24)}),
        "lossy alpha": with_parts(plain, {Part.LOSSY_ALPHA: inner}),
        "screenshot": codec.encode(drawing(), quality=50),
        "page": codec.encode(page(), quality=50),
        "gradient": codec.encode(on_a_gradient(), quality=50),
        "veil": veiled(codec, photo()),
        "grey veil": veiled(codec, photo()[..., 0]),
        "lossless": codec.encode(np.dstack([small, ramp]), lossless=True),
        **{f"mode {mode}": codec.encode(in_mode(mode), lossless=True) for mode in MODES},
    }


def python_rgba(codec, data, **options):
    image = codec.decode(data, **options)
    if image.mode == "LAB":  # by default LittleCMS interpolates, and is far off at the gamut's edge
        profiles = map(ImageCms.createProfile, ("LAB", "sRGB"))
        exactly = ImageCms.buildTransform(*profiles, "LAB", "RGB", flags=ImageCms.Flags.NOOPTIMIZE)
        image = exactly.apply(image)
    return np.asarray((image.convert("LA") if image.mode == "La" else image).convert("RGBA"))


def allowed_levels(data):
    """Only the synthesis, and the conversion of another mode, may round differently."""
    container = opened(data)
    if container.tiles:
        return 1
    return int(Part.MODE in container.parts and container.header.lossless)
