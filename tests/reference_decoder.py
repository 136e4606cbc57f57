"""A .tdn decoder that follows docs/format.md and imports nothing from the product."""

import io
import json
import zlib
from math import ceil, prod

import numpy as np
import onnxruntime
from PIL import Image

from tests import reference_synthesis

TILE = 40
HALF = 1 << 31
NEIGHBOURS = [(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)]  # W, N, NW, NE, WW, NN


def require(condition, problem):
    if not condition:
        raise ValueError(problem)


def wrap(a):
    return (a + HALF) % (1 << 32) - HALF


def relu(a):
    return np.clip(wrap(a) >> 12, 0, 32767)


class Fields(io.BytesIO):
    def take(self, size):
        require(size <= len(self.getbuffer()) - self.tell(), "the file is cut short")
        return self.read(size)

    def varint(self):
        value = 0
        for i in range(6):
            (byte,) = self.take(1)
            value |= (byte & 127) << 7 * i
            if byte < 128:
                return value
        raise ValueError("a varint has more than 6 bytes")


def read_table_of_parts(fields, version):
    """Yield each part's kind, unpacked size and stored size."""
    previous = 0
    while kind := fields.varint():
        require(kind > previous, "the parts are out of order")
        require(
            kind % 2 or kind in ((2,) if version == 1 else (2, 4, 6, 8, 12)),
            f"unknown part kind {kind}",
        )
        previous = kind
        yield kind, fields.varint(), fields.varint()


def read_version_1(fields, count):
    """Return the parts as (unpacked size, stored bytes) by kind, and each tile's head and tail."""
    parts = {kind: (size, fields.take(n)) for kind, size, n in read_table_of_parts(fields, 1)}
    sizes = [fields.varint() for _ in range(count)]
    return parts, [b""] * count, [fields.take(size) for size in sizes]


def read_version_2(fields, count, has_heads):
    table = list(read_table_of_parts(fields, 2))
    sizes = [(fields.varint() if has_heads else 0, fields.varint()) for _ in range(count)]
    parts = {}

    def take_parts(is_here):
        for kind, size, stored in table:
            if kind not in parts and is_here(kind):
                parts[kind] = size, fields.take(stored)

    take_parts(lambda kind: kind in (1, 7, 12))
    heads = [fields.take(head) for head, _ in sizes]
    take_parts(lambda kind: kind % 2 == 0)
    tails = [fields.take(tail) for _, tail in sizes]
    take_parts(lambda kind: True)
    return parts, heads, tails


def unpacked(stored_parts, version):
    parts = {}
    for kind, (size, stored) in stored_parts.items():
        if kind in (1, 2, 3, 5, 12):
            try:
                parts[kind] = zlib.decompress(stored, -15)
            except zlib.error as error:
                raise ValueError("a part is not deflate data") from error
        elif kind in (4, 6, 7, 8) and version == 2:
            parts[kind] = stored
        require(kind not in parts or len(parts[kind]) == size, "a part has the wrong size")
    return parts


def read_sketch(part, count):
    """Return its scale, and a stream or None for each tile."""
    fields = Fields(part)
    scale, n = fields.varint(), fields.varint()
    require(2 <= scale <= 1024 and n <= count, "the sketch is out of range")
    streams = [fields.take(size) for size in [fields.varint() for _ in range(n)]]
    require(not fields.read(1), "there are bytes after the sketch")
    return scale, [None] * (count - n) + streams


def read_pieces(part, width, height):
    """Yield each piece's rows and columns, its count, and its RGBA if it has a stream."""
    fields = Fields(part)
    w, h = fields.varint(), fields.varint()
    require(min(w, h) > 0 and max(w, h) <= 8192 and w * h <= 1 << 23, "the pieces are too large")
    require(w % 8 == h % 8 == 0, "the pieces are off the grid")
    corners = [(y, x) for y in range(0, height, h) for x in range(0, width, w)]
    table = [(fields.varint(), fields.varint()) for _ in corners]
    for (y, x), (count, size) in zip(corners, table, strict=True):
        require((count == 0) == (size == 0), "a piece's count does not match its stream")
        stream, rows, columns = fields.take(size), min(h, height - y), min(w, width - x)
        rgba = np.zeros((rows, columns, 4), np.uint8)
        if stream:
            sides = int.from_bytes(stream[1:5], "little")
            declared = (sides & 0x3FFF) + 1, (sides >> 14 & 0x3FFF) + 1
            require(stream[0] == 0x2F and declared == (columns, rows), "a piece has a wrong size")
            chunk = b"WEBPVP8L" + size.to_bytes(4, "little") + stream + bytes(size % 2)
            file = io.BytesIO(b"RIFF" + len(chunk).to_bytes(4, "little") + chunk)
            rgba = np.asarray(Image.open(file).convert("RGBA"))
        yield np.s_[y : y + h, x : x + w], count, rgba
    require(not fields.read(1), "there are bytes after the last piece")


def read_full_pieces(part, width, height):
    whole = np.zeros((height, width, 4), np.uint8)
    for area, count, rgba in read_pieces(part, width, height):
        require(count == rgba[..., 0].size, "a piece lacks pixels")
        whole[area] = rgba
    return whole


class ArithmeticDecoder:
    def __init__(self, stream):
        self.stream, self.range = io.BytesIO(stream), (1 << 32) - 1
        self.offset = int.from_bytes(self.stream.read(4).ljust(4, b"\0"), "big")

    def read(self, share):
        bit = int(self.offset >= share)
        self.offset -= bit * share
        self.range = self.range - share if bit else share
        while self.range < 1 << 24:
            (byte,) = self.stream.read(1) or b"\0"
            self.range <<= 8
            self.offset = (self.offset << 8 | byte) % (1 << 32)
        return bit

    def raw(self, count=1):
        return sum(self.read(self.range >> 1) << i for i in reversed(range(count)))

    def bit(self, states, i, r):
        state = int(states[i])
        bit = self.read(self.range * max(state >> 16, 1) >> 16)
        states[i] = state - (state >> r) if bit else state + ((1 << 32) - 1 - state >> r)
        return bit

    def number(self, model):
        for n in range(24):
            if not self.bit(model, n, 4):
                return (1 << n) - 1 + self.raw(n)
        raise ValueError("a number has 24 ones")

    def signed(self, model):
        value = self.number(model)
        return -value if value and self.raw() else value


def read_symbol(coder, states, escape, mean, shift):
    e = (mean >> 8) + 8
    centre, f = e >> 4, (e & 15) - 8
    towards, fraction = (1, f) if f >= 0 else (-1, -1 - f)
    s = states[fraction]
    if not coder.bit(s, 0, 8):
        return centre
    away, high = coder.bit(s, 1, 8), 0
    while high < 11 and coder.bit(s, 2 + 11 * away + high, 8):
        high += 1
    if high == 11:
        high += coder.number(escape)
    size = (high << shift) + coder.raw(shift) + 1
    return centre - towards * size if away else centre + towards * size


def read_grid(coder, tables, prefix, rate, side, wanted):
    """`wanted` has the grid's shape and is false in the gaps."""
    h, w, channels = wanted.shape
    width = ceil(channels / 16) * 16
    table = {k.removeprefix(prefix): a for k, a in tables.items() if k.startswith(prefix)}
    states, escape = table["start_states"] << 16, [HALF] * 24
    ends = [int(chance) << 16 for chance in tables.get("end_states", [0xFF00] * 11)]

    def inputs(s):
        v = np.clip(s, -8191, 8191)
        m = tables["squash"][abs(v)]
        return v, m, np.sign(v) * m

    n = coder.raw(5)
    grid = np.zeros((h, w, width), np.int64)
    for y, x in np.ndindex(h, w):
        to_read = set(np.flatnonzero(wanted[y, x, : 8 * n]).tolist())
        last = max(to_read, default=-1)
        around, outside = np.zeros((6, width), np.int64), np.ones(6, bool)
        for k, (i, j) in enumerate(NEIGHBOURS):
            if y + i >= 0 and 0 <= x + j < w:
                around[k], outside[k] = grid[y + i, x + j], False
        v, m, q = inputs(around)
        m[outside] = m[0 if x else 1]
        side_v, side_m, side_q = inputs(side[y, x])
        joined = np.concatenate([side_q, *q[:4], side_m, *m, [rate]])
        summary = relu(joined @ table["summary"] + table["summary_bias"])
        own = grid[y, x]
        all_v, all_m = np.concatenate([side_v, *v[:4], own]), np.concatenate([side_m, *m[:4], own])
        may_end = True
        for t in range(last // 8 + 1):
            _, own_m, own_q = inputs(own)
            state = summary @ table["state"] + np.concatenate([own_q, own_m]) @ table["own"]
            correction = wrap(relu(state + table["stage_bias"][t]) @ table["output"][t])
            top = 0
            for k, c in enumerate(range(8 * t, 8 * t + 8)):
                scale = all_m @ table["scale"][:, c] + table["scale_bias"][c] + correction[8 + k]
                bin_ = tables["scale_bins"][min(max((wrap(scale) >> 12) + 256, 0), 2047)]
                top = max(top, bin_)
                if c in to_read:
                    mean = int(wrap(all_v @ table["mean"][:, c] + (correction[k] >> 6)))
                    shift = int(tables["shifts"][bin_])
                    symbol = read_symbol(coder, states[bin_], escape, mean, shift)
                    require(abs(symbol) <= 32767, "a symbol is too large")
                    own[c] = symbol
                    all_v[c - width], all_m[c - width], _ = inputs(symbol)
            after = 8 * t + 8
            if own[8 * t : after].any():
                may_end = True
            elif may_end and top < len(ends) and last >= after and not v[:4, after:].any():
                if not coder.bit(ends, top, 7):
                    break
                may_end = False
    return grid[:, :, :channels]


def read_means(coder, tables, rate, h, w):
    shape = (h // 4, w // 4)
    no_side, no_gaps = np.zeros((*shape, 0), np.int64), np.ones((*shape, 48), bool)
    blocks = read_grid(coder, tables, "means.", rate, no_side, no_gaps)
    for y, x in np.ndindex(shape):
        known = [blocks[i, j, :3] for i, j in ((y, x - 1), (y - 1, x)) if min(i, j) >= 0]
        blocks[y, x, :3] += sum(known) // max(len(known), 1)
    require(abs(blocks).max() <= 16383, "a mean is too large")
    return blocks


def side_inputs(blocks, mean_synthesis, h, w):
    planes = np.zeros((h, w, 3), np.int64)
    rows, columns = (np.pad(np.arange(size), 2, "symmetric") for size in (h, w))
    for y, x in np.ndindex(blocks.shape[:2]):
        area = np.ix_(rows[4 * y : 4 * y + 8], columns[4 * x : 4 * x + 8])
        # Mirrored indices repeat, and a plain += would count them once.
        np.add.at(planes, area, np.tensordot(blocks[y, x], mean_synthesis, 1))
    padded = np.pad(planes, ((1, 1), (1, 1), (0, 0)), "edge")
    around = [padded[i : i + h, j : j + w] for i, j in np.ndindex(3, 3) if (i, j) != (1, 1)]
    return np.concatenate([(other - planes + 1024) >> 11 for other in around], axis=2)


def read_aligned_factor(coder, n, r):
    kept, drops, left = np.ones(n, bool), [HALF, HALF], n - r
    for i in range(n):
        if left and (left == n - i or coder.bit(drops, int(i > 0 and not kept[i - 1]), 3)):
            kept[i] = False
            left -= 1
    factor = np.diag(8 * kept)
    any_, has_slope, sizes = [HALF], [0xC0000000, 0xE0000000], [HALF] * 24
    for row in np.flatnonzero(~kept):
        if coder.bit(any_, 0, 3):
            for column in np.flatnonzero(kept):
                if coder.bit(has_slope, int(abs(row - column) > 2), 5):
                    slope = coder.number(sizes) + 1
                    require(slope <= 16, "a slope is too large")
                    factor[row, column] = -slope if coder.raw() else slope
    return factor, kept


def read_paper_factor(coder, n, r):
    factor = np.zeros((n, n), np.int64)
    length, lengths, entries = 0, [HALF] * 24, [[HALF] * 24 for _ in range(13)]
    for column in range(r):
        length += coder.signed(lengths)
        require(0 <= length <= 12, "a column's length is out of range")
        factor[:, column] = [coder.signed(entries[length]) for _ in range(n)]
        require(abs(factor[:, column]).max() < 1 << length, "a factor entry is too large")
    return factor, np.arange(n) < r


def read_ranges(coder, layer, chunks):
    rises = [HALF] * 24
    if layer == "aligned":
        ranges = [256 * (2 ** (m + i) - 2) for m in range(1, chunks + 1) for i in (0, 1)]
        ranges[-1] += coder.number(rises)
    else:
        ranges = np.cumsum([0] + [coder.number(rises) for _ in range(2 * chunks - 1)])
    require(ranges[-1] <= (1 << 24) - 2, "a range is too large")
    return np.reshape(ranges, (chunks, 2))


def read_tile(stream, tables, layer, rate, group, h, w, scale=0):
    """With a scale, only the means are read: 1 is for a head, and more for a sketch."""
    channels, base, planes = tables["layout"].tolist()
    coder = ArithmeticDecoder(stream)
    symbols, wanted = np.zeros((h, w, channels), np.int64), np.ones((h, w, channels), bool)
    side, factors, ranges = np.zeros((h, w, 0), np.int64), None, None
    if planes:
        blocks = read_means(coder, tables, tables["rate_range"][1] if scale > 1 else rate, h, w)
        blocks *= max(scale, 1)
        for c in range(48):
            symbols[c // 3 // 4 :: 4, c // 3 % 4 :: 4, c % 3] = blocks[:, :, c]
        side = side_inputs(blocks, tables["mean_synthesis"], h, w)
    if scale:
        return symbols, factors, ranges
    if group:
        read_factor = read_aligned_factor if layer == "aligned" else read_paper_factor
        modes = zip((h, w, channels - base), group[1:4], (TILE, TILE, 32), strict=True)
        read = [read_factor(coder, n, ceil(rank * n / full)) for n, rank, full in modes]
        factors, (rows, columns, indices) = zip(*read, strict=True)
        wanted[:, :, base:] = rows[:, None, None] & columns[:, None] & indices
        ranges = read_ranges(coder, layer, group[4])
    symbols[:, :, planes:] = read_grid(coder, tables, "detail.", rate, side, wanted[:, :, planes:])
    require(not coder.stream.read(1), "a tile has unread bytes")
    return symbols, factors, ranges


def expand_core(symbols, factors, ranges, manifest):
    chunks = [np.linspace(*ends, 2**m + 1) for m, ends in enumerate(ranges, 1)]
    if manifest["layer"] == "aligned" or manifest.get("layer_revision", 1) == 1:
        chunks = [chunk[:-1] for chunk in chunks]
    levels = np.concatenate(chunks) / 256
    core = np.sign(symbols) * levels[np.minimum(abs(symbols), len(levels) - 1)]
    bases = []
    for factor in factors:
        # An integer column's length is 0 or at least 1.
        k = factor / np.maximum(np.linalg.norm(factor, axis=0), 1)
        lower = np.linalg.cholesky(k.T @ k + 0.0001 * np.eye(len(k)))
        bases.append(k @ np.linalg.inv(lower.T))
    return np.einsum("abc,ia,jb,kc->ijk", core, *bases, optimize=True)


def run_decoder(path, latent, step):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    feed = {"latent": latent[None], "step": np.array([step], np.float32)}
    return session.run(["image"], feed)[0][0].astype(np.int64)


def latent_size(block, width, height):
    return tuple(ceil(size / (8 * block)) * block for size in (height, width))


def read_learned_layer(streams, folder, model_id, block, code, group, width, height):
    """Return each tile's symbols, and the RGB pixels."""
    manifest = json.loads((folder / "manifest.json").read_bytes())
    with np.load(folder / "tables.npz") as archive:
        tables = {name: archive[name].astype(np.int64) for name in archive}
    channels, base, planes = tables["layout"].tolist()
    require(model_id == manifest["model_id"], "the file needs another model")
    require(block == 4 or not planes, "mean planes need a block of 4")
    rows, columns = latent_size(block, width, height)

    rate = int(np.clip(code >> 4, *tables["rate_range"]))
    tiles, latent = [], np.zeros((rows, columns, channels), np.float32)
    corners = [(y, x) for y in range(0, rows, TILE) for x in range(0, columns, TILE)]
    for (y, x), (stream, scale) in zip(corners, streams, strict=True):
        area = latent[y : y + TILE, x : x + TILE]
        h, w, _ = area.shape
        symbols, factors, ranges = read_tile(
            stream, tables, manifest["layer"], rate, group, h, w, scale
        )
        tiles.append(symbols)
        area[:] = symbols
        if factors:
            area[:, :, base:] = expand_core(symbols[:, :, base:], factors, ranges, manifest)

    step = 2 ** (code / 1024)
    if "synthesis.npz" in manifest["sha256"]:
        with np.load(folder / "synthesis.npz") as archive:
            return tiles, reference_synthesis.picture(dict(archive), latent, step)[:height, :width]
    return tiles, run_decoder(folder / "decoder.onnx", latent, step)[:height, :width]


def read_window(fields, width, height):
    left, top, w, h = (fields.varint() for _ in range(4))
    if left or top or w or h:
        for start, length, size in ((left, w, width), (top, h, height)):
            end = start + length
            require(length and end <= size, "the window is outside the picture")
            require(start % 8 == 0 and (end % 8 == 0 or end == size), "the window is off the grid")
    return left, top, w, h


def read_alpha(parts, width, height, folder):
    if 6 in parts:
        return read_full_pieces(parts[6], width, height)[..., 1]
    if 8 in parts:
        _, alpha, _ = decode(parts[8], folder)
        require(alpha.shape == (height, width, 1), "the alpha is not a grey picture of this size")
        return alpha
    require(len(parts[2]) == 1 + height * width and parts[2][0] <= 2, "the alpha is damaged")
    alpha = np.frombuffer(parts[2], np.uint8, offset=1).reshape(height, width)
    for axis in range(parts[2][0]):
        alpha = alpha.cumsum(axis, dtype=np.uint8)
    return alpha


def read_mode(part, planes):
    """Return the mode's name, its values, and its palette as RGBA."""
    name = ["1", "P", "PA", "La", "YCbCr", "HSV", "LAB", "CMYK", "RGBa", "RGBX"][part[0]]
    green, red, blue, alpha = np.frombuffer(part[1:], np.uint8).reshape(4, len(part) // 4)
    values = (planes - [0, 128, 128]) % 256 if name == "LAB" else planes
    return name, values, np.column_stack([red + green, green, blue + green, alpha])


def decode(data, folder, stage="whole"):
    """Return each tile's symbols, the (height, width, planes) pixels, and the parts by kind.

    At the stage "heads" the tails are left out, and at "sketch" also the heads that it stands for.
    """
    fields = Fields(data[:-4])
    require(fields.take(4) == b"\x89TDN", "not a .tdn file")
    (version,) = fields.take(1)
    require(version in (1, 2), f"unknown format version {version}")
    require(zlib.crc32(data[:-4]) == int.from_bytes(data[-4:], "little"), "wrong checksum")
    model_id = fields.take(4).hex()
    (flags,) = fields.take(1)
    require(flags < (8 if version == 1 else 128), "unknown flags")
    block = 4 if flags & 4 else 1
    code = int.from_bytes(fields.take(2), "little", signed=True)
    require(-10240 <= code <= 4096, "the step code is out of range")
    width, height = fields.varint(), fields.varint()
    require(width and height, "the picture is empty")
    group = [fields.varint() for _ in range(5)] if flags & 2 else []
    for value, most in zip(group[1:], (40, 40, 32, 8), strict=False):
        require(1 <= value <= most, "the group is out of range")
    left, top, w, h = read_window(fields, width, height) if flags & 8 else (0, 0, width, height)
    factor = np.frombuffer(fields.take(12 if flags & 64 else 0), np.int8).astype(np.int64)
    require(not flags & 64 or (w and not flags & 1), "the colour factor has no colours")
    count = prod(ceil(size / TILE) for size in latent_size(block, w, h))
    stored, heads, tails = (
        read_version_1(fields, count) if version == 1 else read_version_2(fields, count, flags & 4)
    )
    require(not fields.read(1), "there are bytes before the checksum")
    parts = unpacked(stored, version)
    streams = [(head + tail, 0) for head, tail in zip(heads, tails, strict=True)]
    if stage != "whole":
        streams = [(head, 1) for head in heads]
    if stage == "sketch":
        scale, sketches = read_sketch(parts[7], count)
        streams = [streams[i] if s is None else (s, scale) for i, s in enumerate(sketches)]
    require(bool(flags & 8) == (4 in parts) and not (flags & 48 and w), "the flags do not match")
    alphas = parts.keys() & {2, 6, 8}
    require(12 not in parts or not (w or alphas), "the mode does not match")
    require(len(alphas) + bool(flags & 16) <= 1, "there is more than one alpha")

    tiles, pixels = [], np.zeros((height, width, 1 if flags & 1 else 3), np.int64)
    if w:
        tiles, rgb = read_learned_layer(streams, folder, model_id, block, code, group, w, h)
        if flags & 64:
            turned = (rgb.astype(np.int64) - 128) @ factor[:9].reshape(3, 3).T
            rgb = np.clip((turned + 32 >> 6) + 128 + factor[9:], 0, 255)
        grey = (rgb.sum(axis=2, keepdims=True) + 1) // 3
        pixels[top : top + h, left : left + w] = grey if flags & 1 else rgb

    colours = [1] if flags & 1 else [0, 1, 2]
    if flags & 16:
        pixels = read_full_pieces(parts[4], width, height)[..., [*colours, 3]]
    elif flags & 8:
        for area, count, rgba in read_pieces(parts[4], width, height):
            alpha = rgba[..., 3:].astype(np.int64)
            require(count == np.count_nonzero(alpha), "a wrong count")
            require(count < alpha.size or (alpha == 255).all(), "a full piece blends")
            require(count == alpha.size or not (flags & 32 or 12 in parts), "a piece lacks pixels")
            pixels[area] = (rgba[..., colours] * alpha + pixels[area] * (255 - alpha) + 127) // 255
    if alphas:
        pixels = np.dstack([pixels, read_alpha(parts, width, height, folder)])
    return tiles, pixels, parts
