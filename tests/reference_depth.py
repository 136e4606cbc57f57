"""Deep pictures and gain maps, from docs/format.md and with nothing from the product."""

import struct
from types import SimpleNamespace

import numpy as np

LINEAR, PQ, HLG = 8, 16, 18
SIZES = {b"u": (1, 2, 4, 8), b"i": (1, 2, 4, 8), b"f": (2, 4, 8)}
DOUBLES = ("low", "high", "knee", "power", "black", "white", "opaque", "no_data")


def require(condition, problem):
    if not condition:
        raise ValueError(problem)


def read_depth(content):
    require(len(content) in (69, 69 + 36), "the depth has the wrong size")
    kind, size, bits, primaries, transfer, *doubles = struct.unpack("<c4B8d", content[:69])
    require(size in SIZES.get(kind, ()) and 1 <= bits <= 8 * size, "the type is unknown")
    d = SimpleNamespace(**dict(zip(DOUBLES, doubles, strict=True)))
    d.dtype, d.bits, d.primaries, d.transfer = (
        np.dtype(f"<{kind.decode()}{size}"),
        bits,
        primaries,
        transfer,
    )
    d.light_levels = struct.unpack("<8H5I", content[69:].ljust(36, b"\0"))
    ends = (np.finfo if kind == b"f" else np.iinfo)(d.dtype)
    require(all(abs(number) <= 1e38 for number in doubles[:7]), "a number is too large")
    require(float(ends.min) <= d.low <= d.high <= float(ends.max), "the range is damaged")
    require(d.knee >= 0 and 1 / 16 <= d.power <= 2, "the curve is damaged")
    require(d.black != d.white and d.opaque > 0, "black, white or opaque is damaged")
    return d


def read_marks(content, shape, dtype):
    """Return which samples are marked, and a value for each of those."""
    samples = np.prod(shape)
    start = -(-samples // 8)
    bits = np.unpackbits(np.frombuffer(content[:start], np.uint8))[:samples]
    sizes = start + dtype.itemsize, start + dtype.itemsize * int(bits.sum())
    require(len(content) in sizes, "the marks have the wrong size")
    return bits.reshape(shape) == 1, np.resize(np.frombuffer(content[start:], dtype), bits.sum())


def rounded(values, dtype):
    return (values if dtype.kind == "f" else np.rint(values)).astype(dtype)


def unrounded(signal, d):
    start, end = (
        np.sign(v) * ((abs(v) + d.knee) ** d.power - d.knee**d.power) for v in (d.low, d.high)
    )
    curved = start + signal * (end - start)
    values = np.sign(curved) * ((np.abs(curved) + d.knee**d.power) ** (1 / d.power) - d.knee)
    return values.clip(d.low, d.high)


def values_of(signal, parts):
    """The signal is shaped (height, width, 1 or 3), and the parts are unpacked."""
    d = read_depth(parts[10])
    values = rounded(unrounded(signal, d), d.dtype)
    if d.low < d.high and d.no_data in values:
        gap, towards = d.dtype.type(d.no_data), d.low if d.no_data == d.high else d.high
        is_float = d.dtype.kind == "f"
        beside = (
            np.nextafter(gap, towards) if is_float else d.no_data + np.sign(towards - d.no_data)
        )
        values[values == gap] = beside
    if 14 in parts:
        where, marks = read_marks(parts[14], values.shape, d.dtype)
        values[where] = marks
    return values


def light_of(x, transfer):
    if transfer == LINEAR:
        return np.maximum(x, 0)
    x = x.clip(0, 1)
    if transfer == PQ:
        root = x ** (1 / 78.84375)
        ratio = np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)
        return 10_000 * ratio ** (1 / 0.1593017578125) / 203
    e = np.where(x <= 0.5, x * x / 3, (np.exp((x - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    y = e @ [[0.2627], [0.678], [0.0593]] if e.shape[-1] == 3 else e
    return e * y**0.2 * 1000 / 203


def shown(signal, parts):
    d = read_depth(parts[10])

    def share(values):
        return (np.asarray(values, float) - d.black) / (d.white - d.black)

    x, is_light = share(unrounded(signal, d)), d.transfer in (LINEAR, PQ, HLG)
    if is_light:
        light, (peak,) = light_of(x, d.transfer), light_of(share([d.high]), d.transfer)
        if peak > 1:
            m = light.max(2, keepdims=True).clip(0.6)
            a, b = (m - 0.6) / 0.4, (peak - 0.6) / 0.4
            light *= (0.6 + 0.4 * a * (1 + a / b**2) / (1 + a)) / m
        x = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    if 14 in parts:
        where, marks = read_marks(parts[14], x.shape, d.dtype)
        is_gap = ~(np.abs(marks.astype(float)) < 1e38) | (marks == d.no_data)
        levels = np.where(is_gap & (marks != np.inf), 0, share(marks))
        x[where] = np.where(is_light & ~is_gap, x[where], levels)
    return np.rint(255 * x.clip(0, 1))


def alpha_of(alpha, parts, is_shown):
    """It is given as bytes, or as the bits of the values' type."""
    d = read_depth(parts[10])
    if alpha.itemsize == 1:
        return alpha if is_shown else rounded(alpha / 255 * d.opaque, d.dtype)
    require(alpha.itemsize == d.dtype.itemsize, "the alpha has the wrong size")
    own = alpha.view(d.dtype)
    return np.rint(255 * (own.astype(float) / d.opaque).clip(0, 1)) if is_shown else own


def read_gain_parameters(content):
    """Return the two headrooms, five numbers for each channel, and whether they suit the base."""
    require(content[:2] == b"\0\0", "the gain map's version is unknown")
    numbers = [above / below for above, below in struct.iter_unpack(">iI", content[5:])]
    require(len(numbers) == (17 if content[4] & 0x80 else 7), "a gain parameter is missing")
    require(numbers[0] < numbers[1], "the picture is not the base rendition")
    return numbers[:2], np.reshape(numbers[2:], (-1, 5)), bool(content[4] & 0x40)
