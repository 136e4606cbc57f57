"""Files built by hand, and a colour-managed viewer, for the tests of pictures."""

import io
import itertools
import struct
import warnings
import zlib
from contextlib import contextmanager

import numpy as np
from PIL import Image, ImageCms

import tdnet
from tdnet.bitstream.container import Part
from tdnet.images.read import read_picture

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PRESS_CYAN = (60.0, 0.0, 0.0)  # in Lab; a grey, so that no white point comes into it
ORIENTATION, MAKE, PHOTO_IFD, GPS_IFD = 0x0112, 0x010F, 0x8769, 0x8825
RDF = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
    '<rdf:Description rdf:about="" xmlns:tiff="http://ns.adobe.com/tiff/1.0/"'
    ' xmlns:exif="http://ns.adobe.com/exif/1.0/" xmlns:dc="http://purl.org/dc/elements/1.1/"'
    ' xmlns:xmpNote="http://ns.adobe.com/xmp/note/" {}>{}</rdf:Description></rdf:RDF></x:xmpmeta>'
)


def xmp_with(attributes="", elements=""):
    return RDF.format(attributes, elements).encode()


def saved(image, kind, **options):
    buffer = io.BytesIO()
    image.save(buffer, kind, **options)
    return buffer.getvalue()


def opened(data):
    return Image.open(io.BytesIO(data))


def animation(kind, levels):
    first, *others = (Image.new("RGB", (16, 16), (level,) * 3) for level in levels)
    return saved(first, kind, save_all=True, append_images=others, lossless=True)


def with_chunks(png, *chunks):
    framed = b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks
    )
    return png[:33] + framed + png[33:]


def with_segments(jpeg, *segments):
    framed = (struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body for marker, body in segments)
    return jpeg[:2] + b"".join(framed) + jpeg[2:]


def dataset(number, value):
    """One of IPTC's application record."""
    return struct.pack(">BBBH", 0x1C, 2, number, len(value)) + value


def resource(content, number=0x0404):
    return (
        b"8BIM" + struct.pack(">HHI", number, 0, len(content)) + content + bytes(len(content) % 2)
    )


def raw_profile(name, content):
    """A PNG chunk as ImageMagick writes it."""
    text = f"Raw profile type {name}\0\n{name}\n{len(content):8}\n{content.hex(chr(10), -36)}\n"
    return b"tEXt", text.encode()


@contextmanager
def notices():
    messages = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", tdnet.TDNetWarning)
        warnings.showwarning = lambda message, *_: messages.append(str(message))
        yield messages


def read(source, **options):
    """The picture, and its one notice or ""."""
    with notices() as messages:
        picture = read_picture(
            io.BytesIO(source) if isinstance(source, bytes) else source, **options
        )
    assert len(messages) <= 1
    return picture, "".join(messages)


def each_way(data, folder):
    """One file by path, as a file object, and as an image that is open or already loaded."""
    path = folder / "picture"
    path.write_bytes(data)
    yield from (path, io.BytesIO(data), Image.open(path), opened(data))
    with Image.open(path) as image:
        image.load()
    yield image


def shown(picture):
    """In sRGB, as LittleCMS shows a Picture or a PIL image."""
    if isinstance(picture, Image.Image):
        image, profile = picture, picture.info.get("icc_profile")
        image = image.convert("L" if image.mode in ("L", "LA") else "RGB")
    else:
        pixels, profile = picture.pixels, picture.metadata.get(Part.ICC)
        image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    if profile:
        exact = {"outputMode": "RGB", "flags": ImageCms.Flags.NOOPTIMIZE}
        image = ImageCms.profileToProfile(image, io.BytesIO(profile), io.BytesIO(SRGB), **exact)
    return np.asarray(image.convert("RGB"), float)


def srgb_levels(light):
    light = np.clip(light, 0, 1)
    return 255 * np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def srgb_light(levels):
    values = np.asarray(levels) / 255
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)


def press_profile():
    """CMYK to Lab, from the 16 corners: paper is white, cyan is PRESS_CYAN, the rest is black."""
    lightness = {(0, 0, 0, 0): 255, (1, 0, 0, 0): round(PRESS_CYAN[0] * 2.55)}
    corners = [(lightness.get(inks, 0), 128, 128) for inks in itertools.product((0, 1), repeat=4)]
    identity = (65536 * np.eye(3)).astype(">i4").tobytes()
    ramp = bytes(range(256))
    table = b"mft1\0\0\0\0\4\3\2\0" + identity + 4 * ramp + np.uint8(corners).tobytes() + 3 * ramp
    head = struct.pack(
        ">I4xI4s4s4s12x4s", 144 + len(table), 2 << 24, b"prtr", b"CMYK", b"Lab ", b"acsp"
    )
    return head.ljust(128, b"\0") + struct.pack(">I4sII", 1, b"A2B0", 144, len(table)) + table
