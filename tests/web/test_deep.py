"""The browser's decoder shows deep pictures as Python does."""

import struct

import numpy as np

from tdnet.bitstream.container import pack
from tdnet.bitstream.fields import Packed
from tests.support import levels_apart, page, photo
from tests.web.samples import opened, python_rgba

ALPHA, DEPTH, MARKS = 2, 10, 14
SHAPE = (43, 61)


def depth(dtype, low, high, transfer=2, curve=(0, 1), shown=None, no_data=np.nan):
    kind = np.dtype(dtype)
    opaque = 1 if kind.kind == "f" else 2**15 - 1
    numbers = (low, high, *curve, *(shown or (low, high)), opaque, no_data)
    fields = (kind.kind.encode(), kind.itemsize, 8 * kind.itemsize, 2, transfer)
    return {DEPTH: struct.pack("<c4B8d", *fields, *numbers)}


def marks(planes, values, dtype):
    is_marked = np.arange(SHAPE[0] * SHAPE[1] * planes) % 53 == 7
    values = np.array(values, dtype)
    values = values if len(values) == 1 else np.resize(values, is_marked.sum())
    return {MARKS: np.packbits(is_marked).tobytes() + values.tobytes()}


def wide_alpha(dtype, opaque):
    values = (photo(*SHAPE)[..., 2] / 255 * opaque).astype(dtype)
    bits = values.view(f"u{values.itemsize}")
    zero = bits.dtype.type(0)
    steps = np.diff(np.diff(bits, axis=0, prepend=zero), axis=1, prepend=zero)
    return {ALPHA: b"\2" + steps.view(np.uint8).reshape(-1, values.itemsize).T.tobytes()}


def deep(data, parts):
    held = opened(data)
    parts = held.parts | {kind: Packed.of(content) for kind, content in parts.items()}
    return pack(held._replace(header=held.header._replace(version=3), parts=parts))


def test_every_kind_of_depth_is_shown_as_python_shows_it(codec, decode_all):
    colour, grey = codec.encode(photo(*SHAPE)), codec.encode(photo(*SHAPE)[..., 0])
    odd = [np.nan, np.inf, -np.inf, -9999, 0.4]
    linear = {"transfer": 8, "curve": (0.01, 0.25), "shown": (0, 1)}
    light = (photo(*SHAPE) / np.float32(99)) ** 3
    light[5, 5] = np.nan
    files = {
        "encoded floats": codec.encode(light),
        "encoded 16 bits": codec.encode(np.dstack([photo(), photo()[..., 0]]) * np.uint16(15)),
        "grey as RGB": codec.encode(photo()[..., [0, 0, 0]] * np.uint16(99)),
        "12 bits": deep(grey, depth("u2", 200, 4000, shown=(0, 4095))),
        "inverted": deep(grey, depth("i2", -900, 900, shown=(500, -300))),
        "PQ": deep(colour, depth("u2", 0, 50000, 16, curve=(0, 1.5), shown=(0, 65535))),
        "HLG": deep(colour, depth("u2", 0, 65535, 18)),
        "grey HLG": deep(grey, depth("u2", 0, 65535, 18)),
        "linear": deep(colour, depth("f4", -0.1, 30, **linear)),
        "marks": deep(colour, depth("f4", 0, 9, **linear, no_data=-9999) | marks(3, odd, "f4")),
        "half marks": deep(grey, depth("f2", 0, 1) | marks(1, odd, "f2")),
        "one mark": deep(grey, depth("i8", -5, 10**12) | marks(1, [10**11], "i8")),
        "alpha": deep(colour, depth("u2", 0, 65535) | wide_alpha("u2", 2**15 - 1)),
        "float alpha": deep(grey, depth("f8", 0, 1) | wide_alpha("f8", 1)),
        "exact": deep(codec.encode(page(), quality=100), depth("u2", 0, 999, shown=(0, 1200))),
    }
    for (name, data), pixels in zip(files.items(), decode_all(files.values()), strict=True):
        assert not isinstance(pixels, str), (name, pixels)
        assert levels_apart(pixels, python_rgba(codec, data)) <= 1, name


def test_damage_to_a_depth_is_named(codec, decode_all):
    grey, sound = codec.encode(photo(*SHAPE)[..., 0]), depth("u2", 0, 9)
    cases = {
        "depth has the wrong size": {DEPTH: b"u"},
        "depth is out of range": depth("u2", 0, 9, curve=(0, np.nan)),
        "marks have the wrong size": sound | marks(1, [1, 2], "u4"),
        "alpha has the wrong size": sound | wide_alpha("u4", 9),
    }
    messages = decode_all([deep(grey, parts) for parts in cases.values()])
    for words, message in zip(cases, messages, strict=True):
        assert words in message
