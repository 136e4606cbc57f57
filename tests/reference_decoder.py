"""A .tdn decoder that follows docs/format.md and imports nothing from the product."""

import io
import json
import struct
import zlib
from math import ceil, inf
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
from PIL import Image

from tests import reference_depth, reference_synthesis
from tests.reference_depth import require

TILE = 40
HALF = 1 << 31
NEIGHBOURS = [(0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)]  # W, N, NW, NE, WW, NN
GREY, GROUP, BLOCKS, EXACT, EXACT_ALPHA, LOSSLESS, COLOUR_FACTOR = (1 << i for i in range(7))
KINDS = {1: {1, 2, 3, 5, 21, 23, 25, 27, 29}}
KINDS[2] = KINDS[1] | {4, 6, 7, 8, 12, 31, 33}
KINDS[3] = KINDS[2] | {9, 10, 14}
ALPHA_KINDS = {2, 6, 8}
MODES = ["1", "P", "PA", "La", "YCbCr", "HSV", "LAB", "CMYK", "RGBa", "RGBX"]
MODE_PLANES = [1, 1, 2, 2, 3, 3, 3, 4, 4, 4]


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


def cut(height, width, down, across):
    return [
        (slice(y, min(y + down, height)), slice(x, min(x + across, width)))
        for y in range(0, height, down)
        for x in range(0, width, across)
    ]


def read_header(fields):
    version, model_id, flags, code = struct.unpack("<B4sBh", fields.take(8))
    require(flags < (8 if version == 1 else 128), "unknown flags")
    require(-10240 <= code <= 4096, "the step code is out of range")
    width, height = fields.varint(), fields.varint()
    require(width and height, "the picture is empty")
    group = [fields.varint() for _ in range(5)] if flags & GROUP else []
    for value, most in zip(group[1:], (40, 40, 32, 8), strict=False):
        require(1 <= value <= most, "the group is out of range")
    window = [fields.varint() for _ in range(4)] if flags & EXACT else [0, 0, width, height]
    left, top, across, down = window
    require((across and down) or not any(window), "an empty window is not all zeros")
    for start, end, size in (left, left + across, width), (top, top + down, height):
        require(end <= size, "the window is outside the picture")
        require(start % 8 == 0 and (end % 8 == 0 or end == size), "the window is not aligned")
    require(not (across and flags & (EXACT_ALPHA | LOSSLESS)), "the flags need an empty window")
    colour_factor = None
    if flags & COLOUR_FACTOR:
        require(across and not flags & GREY, "a colour factor needs a learned layer in colour")
        colour_factor = np.frombuffer(fields.take(12), np.int8).astype(np.int64).reshape(4, 3)
    block = 4 if flags & BLOCKS else 1
    return SimpleNamespace(
        version=version,
        model_id=model_id.hex(),
        flags=flags,
        code=code,
        shape=(height, width),
        group=group,
        window=window,
        colour_factor=colour_factor,
        latent_shape=[ceil(size / (8 * block)) * block for size in (down, across)],
    )


def read_entries(fields, version):
    previous = 0
    while kind := fields.varint():
        require(kind > previous, "the parts are out of order")
        require(kind % 2 or kind in KINDS[version], f"unknown part kind {kind}")
        previous = kind
        yield kind, fields.varint(), fields.varint()


def unpack(kind, size, content):
    if kind not in (4, 6, 7, 8, 31):
        inflater = zlib.decompressobj(-15)
        try:
            content = inflater.decompress(content, size + 1)
        except zlib.error as error:
            raise ValueError("a part is not deflate data") from error
        require(inflater.eof and not inflater.unused_data, "a part is not one deflate stream")
    require(len(content) == size, "a part has the wrong size")
    return content


def check_parts(flags, parts):
    require((4 in parts) == bool(flags & EXACT), "part 4 and flag 8 go together")
    alphas = len(ALPHA_KINDS & parts.keys())
    require(alphas + bool(flags & EXACT_ALPHA) <= 1, "there is more than one alpha")
    require(not (alphas and 12 in parts), "another mode has an alpha part")
    require(not (10 in parts and 12 in parts), "a deep picture has another mode")
    if 21 in parts:
        require(len(parts[21]) == 17, "the resolution has the wrong size")
        across, down, unit = struct.unpack("<ddB", parts[21])
        require(0 < across < inf and 0 < down < inf and unit <= 1, "the resolution is damaged")
    if 23 in parts:
        *strings, rest = parts[23].split(b"\0")
        require(len(strings) % 4 == 0 and not rest, "a text is incomplete")


def read_container(data):
    """Return the header, the unpacked parts by kind, and each tile's head and tail."""
    fields = Fields(data[:-4])
    require(fields.take(4) == b"\x89TDN", "not a .tdn file")
    require(data[4] in KINDS, f"unknown format version {data[4]}")
    require(zlib.crc32(data[:-4]) == int.from_bytes(data[-4:], "little"), "wrong checksum")
    header = read_header(fields)
    sizes, stored_sizes, contents = {}, {}, {}
    for kind, size, stored_size in read_entries(fields, header.version):
        sizes[kind], stored_sizes[kind] = size, stored_size
        if header.version == 1:
            contents[kind] = fields.take(stored_size)

    def take_contents(is_due):
        for kind, size in stored_sizes.items():
            if kind not in contents and is_due(kind):
                contents[kind] = fields.take(size)

    has_heads = header.version > 1 and header.flags & BLOCKS
    rows, columns = (ceil(size / TILE) for size in header.latent_shape)
    runs = [(fields.varint() if has_heads else 0, fields.varint()) for _ in range(rows * columns)]
    take_contents(lambda kind: kind in (1, 7, 10, 12))
    heads = [fields.take(size) for size, _ in runs]
    take_contents(lambda kind: kind % 2 == 0)
    tails = [fields.take(size) for _, size in runs]
    take_contents(lambda kind: kind % 2 == 1)
    require(not fields.read(1), "there are bytes before the checksum that belong to nothing")
    known = sorted(KINDS[header.version] & contents.keys())
    parts = {kind: unpack(kind, sizes[kind], contents[kind]) for kind in known}
    check_parts(header.flags, parts)
    return header, parts, heads, tails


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
    ends = tables.get("end_states", np.full(11, 0xFF00)) << 16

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
            later = 8 * t + 8
            if own[8 * t : later].any():
                may_end = True
            elif may_end and top < len(ends) and last >= later and not v[:4, later:].any():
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


def place_means(blocks, symbols):
    for c in range(48):
        symbols[c // 3 // 4 :: 4, c // 3 % 4 :: 4, c % 3] = blocks[:, :, c]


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


def read_tile(stream, tables, layer, rate, group, h, w):
    channels, base, planes = tables["layout"].tolist()
    coder = ArithmeticDecoder(stream)
    symbols, wanted = np.zeros((h, w, channels), np.int64), np.ones((h, w, channels), bool)
    side, factors, ranges = np.zeros((h, w, 0), np.int64), None, None
    if planes:
        blocks = read_means(coder, tables, rate, h, w)
        place_means(blocks, symbols)
        side = side_inputs(blocks, tables["mean_synthesis"], h, w)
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


def read_means_alone(stream, tables, rate, h, w, scale=1):
    channels, _, planes = tables["layout"].tolist()
    symbols = np.zeros((h, w, channels), np.int64)
    if planes:
        place_means(scale * read_means(ArithmeticDecoder(stream), tables, rate, h, w), symbols)
    require(abs(symbols).max() <= 16383, "a mean of the sketch is too large")
    return symbols


def read_sketch(content, tile_count):
    """Return the scale, and the streams by the number of their tile."""
    fields = Fields(content)
    scale, count = fields.varint(), fields.varint()
    require(2 <= scale <= 1024 and count <= tile_count, "the sketch is out of range")
    sizes = [fields.varint() for _ in range(count)]
    streams = [fields.take(size) for size in sizes]
    require(not fields.read(1), "there are bytes after the sketch")
    return scale, dict(enumerate(streams, tile_count - count))


def expand_core(symbols, factors, ranges, manifest):
    closed = manifest["layer"] == "paper" and manifest.get("layer_revision", 1) == 2
    chunks = [np.linspace(*ends, 2**m + closed, closed) for m, ends in enumerate(ranges, 1)]
    levels = np.concatenate(chunks) / 256
    core = np.sign(symbols) * levels[np.minimum(abs(symbols), len(levels) - 1)]
    bases = []
    for factor in factors:
        # An integer column's length is 0 or at least 1.
        k = factor / np.maximum(np.linalg.norm(factor, axis=0), 1)
        lower = np.linalg.cholesky(k.T @ k + 0.0001 * np.eye(len(k)))
        bases.append(k @ np.linalg.inv(lower.T))
    return np.einsum("abc,ia,jb,kc->ijk", core, *bases, optimize=True)


def run_decoder(graph, latent, step):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
    feed = {"latent": latent[None], "step": np.array([step], np.float32)}
    return session.run(["image"], feed)[0][0]


def synthesize(folder, manifest, latent, step, is_signal):
    if "synthesis.npz" in manifest["sha256"]:
        to_samples = reference_synthesis.to_signal if is_signal else reference_synthesis.to_bytes
        with np.load(folder / "synthesis.npz") as archive:
            return reference_synthesis.picture(dict(archive), latent, step, to_samples)
    graph = (folder / "decoder.onnx").read_bytes()
    if is_signal:
        twin = Fields((folder / "decoder.float").read_bytes())
        place, start, size = struct.unpack("<3I", twin.take(12))
        graph = twin.take(place) + graph[start : start + size] + twin.read()
    return run_decoder(graph, latent, step).astype(float if is_signal else np.int64)


def decode_learned_layer(header, parts, heads, tails, folder, stage):
    require(folder is not None, "the file needs a model")
    folder = Path(folder)
    manifest = json.loads((folder / "manifest.json").read_bytes())
    require(header.model_id == manifest["model_id"], "the file needs another model")
    with np.load(folder / "tables.npz") as archive:
        tables = {name: archive[name].astype(np.int64) for name in archive}
    channels, base, planes = tables["layout"].tolist()
    require(bool(header.flags & BLOCKS) == bool(planes), "flag 4 does not suit the model")
    lowest, highest = tables["rate_range"].tolist()
    rate = min(max(header.code >> 4, lowest), highest)
    scale, sketches = 1, {}
    if stage == "sketch" and 7 in parts:
        scale, sketches = read_sketch(parts[7], len(tails))

    tiles, latent = [], np.zeros((*header.latent_shape, channels), np.float32)
    for i, area in enumerate(cut(*header.latent_shape, TILE, TILE)):
        h, w, _ = latent[area].shape
        factors = None
        if i in sketches:
            symbols = read_means_alone(sketches[i], tables, highest, h, w, scale)
        elif stage != "whole" and tails[i]:  # With an empty tail, the head is the whole stream.
            symbols = read_means_alone(heads[i], tables, rate, h, w)
        else:
            stream, layer = heads[i] + tails[i], manifest["layer"]
            symbols, factors, ranges = read_tile(stream, tables, layer, rate, header.group, h, w)
        tiles.append(symbols)
        latent[area] = symbols
        if factors:
            latent[area][:, :, base:] = expand_core(symbols[:, :, base:], factors, ranges, manifest)

    _, _, width, height = header.window
    is_signal = 10 in parts and not header.flags & EXACT
    pixels = synthesize(folder, manifest, latent, 2 ** (header.code / 1024), is_signal)
    pixels = pixels[:height, :width]
    if is_signal:
        is_grey = header.flags & (GREY | COLOUR_FACTOR)
        return tiles, pixels.mean(2, keepdims=True) if is_grey else pixels
    if header.flags & COLOUR_FACTOR:
        matrix, offsets = header.colour_factor[:3], header.colour_factor[3]
        pixels = np.clip((((pixels - 128) @ matrix.T + 32) >> 6) + 128 + offsets, 0, 255)
    if header.flags & GREY:
        pixels = (pixels.sum(axis=2, keepdims=True) + 1) // 3
    return tiles, pixels


def read_webp(stream, width, height):
    require(len(stream) >= 5 and stream[0] == 0x2F, "a piece is not lossless WebP")
    bits = int.from_bytes(stream[1:5], "little")
    size = (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    require(size == (width, height), "a piece has the wrong size")
    n = len(stream)
    start = struct.pack("<4sI8sI", b"RIFF", 12 + n + n % 2, b"WEBPVP8L", n)
    try:
        with Image.open(io.BytesIO(start + stream + bytes(n % 2))) as image:
            rgba = np.array(image.convert("RGBA"))
    except (OSError, EOFError) as error:
        raise ValueError("a piece is damaged") from error
    if not bits >> 28 & 1:
        rgba[:, :, 3] = 255
    return rgba


def read_pieces(content, width, height):
    """Yield each piece's rows and columns, its count, and its RGBA pixels."""
    fields = Fields(content)
    across, down = fields.varint(), fields.varint()
    require(all(8 <= n <= 8192 and n % 8 == 0 for n in (across, down)), "a bad side of a piece")
    require(across * down <= 1 << 23, "the pieces are too large")
    piece_count = ceil(height / down) * ceil(width / across)
    require(piece_count <= 4096 or across * down >= 1 << 15, "the pieces are too many")
    entries = [(fields.varint(), fields.varint()) for _ in range(piece_count)]
    streams = [fields.take(size) for _, size in entries]
    require(not fields.read(1), "there are bytes after the last piece")
    areas = cut(height, width, down, across)
    for area, (count, size), stream in zip(areas, entries, streams, strict=True):
        require(bool(count) == bool(size), "only one of a piece's count and size is 0")
        h, w = (span.stop - span.start for span in area)
        yield area, count, read_webp(stream, w, h) if size else np.zeros((h, w, 4), np.uint8)


def join_pieces(content, shape, must_be_full, alpha_is_a_plane=False):
    layer = np.zeros((*shape, 4), np.int64)
    for area, count, rgba in read_pieces(content, shape[1], shape[0]):
        layer[area], alpha = rgba, rgba[:, :, 3]
        require(count == alpha.size or not must_be_full, "a piece must hold all its pixels")
        if not alpha_is_a_plane:
            require(count == np.count_nonzero(alpha), "a piece has the wrong count")
            require(count < alpha.size or alpha.min() == 255, "a full piece is not opaque")
    return layer


def has_alpha(header, parts):
    return header.flags & EXACT_ALPHA or ALPHA_KINDS & parts.keys()


def read_alpha(header, parts, folder):
    if 6 in parts:
        return join_pieces(parts[6], header.shape, must_be_full=True)[:, :, 1].astype(np.uint8)
    if 8 in parts:
        inner, inner_parts, _, _ = read_container(parts[8])
        require(inner.flags & GREY, "the alpha's file is not grey")
        require(not {10, 12} & inner_parts.keys(), "the alpha's file does not have plain bytes")
        require(not has_alpha(inner, inner_parts), "the alpha's file has alpha")
        require(inner.shape == header.shape, "the alpha's file has another size")
        require(inner.model_id == header.model_id, "the alpha's file has another model")
        return decode(parts[8], folder)[1].astype(np.uint8)
    size, rest = divmod(len(parts[2]) - 1, header.shape[0] * header.shape[1])
    sizes = (1, 2, 4, 8) if 10 in parts else (1,)
    require(size in sizes and not rest and parts[2][0] <= 2, "the alpha is damaged")
    by_byte = np.frombuffer(parts[2], np.uint8, offset=1).reshape(size, *header.shape)
    alpha = sum(plane.astype(f"<u{size}") << 8 * place for place, plane in enumerate(by_byte))
    for axis in range(parts[2][0]):
        alpha = alpha.cumsum(axis, dtype=alpha.dtype)
    return alpha


def decode_gain_map(data, folder):
    """Return the levels, the parameters, and the profile of the space that they are applied in."""
    header, parts, _, _ = read_container(data)
    inner, inner_parts, _, _ = read_container(parts[31])
    require(not has_alpha(inner, inner_parts), "the gain map has alpha")
    require(np.less_equal(inner.shape, header.shape).all(), "the gain map is too large")
    require(33 in inner_parts, "the gain map has no parameters")
    *parameters, is_in_base_space = reference_depth.read_gain_parameters(inner_parts[33])
    profile = (parts if is_in_base_space else inner_parts).get(1)
    return decode(parts[31], folder)[1], parameters, profile


def read_mode(content, planes):
    """Return the mode's name, its values as numpy has them from Pillow, and its RGBA palette."""
    require(content and content[0] < len(MODES), "unknown mode")
    mode, rows = MODES[content[0]], np.frombuffer(content, np.uint8, offset=1)
    require(planes.shape[2] == MODE_PLANES[content[0]], "the mode has another number of planes")
    most = 4 * 256 if mode in ("P", "PA") else 0
    require(len(rows) <= most and len(rows) % 4 == 0, "the palette has the wrong size")
    green, red_less_green, blue_less_green, alpha = rows.reshape(4, -1)
    if mode == "PA":
        alpha = np.full_like(alpha, 255)
    palette = np.stack([red_less_green + green, green, blue_less_green + green, alpha], axis=1)
    values = planes.astype(np.uint8)
    if mode == "1":
        values[values > 0] = 255
    if mode == "LAB":
        values[:, :, 1:] ^= 128
    return mode, values[:, :, 0] if values.shape[2] == 1 else values, palette


def decode(data, folder, stage="whole", shown=False):
    """Return each tile's symbols, the (height, width, planes) pixels, and the parts by kind.

    At the stage "heads" no tile has its tail. At "sketch", the sketch also replaces its tiles.
    A deep picture has its own values, unless it is to be `shown`.
    """
    require(stage in ("whole", "heads", "sketch"), f"unknown stage {stage}")
    header, parts, heads, tails = read_container(data)
    flags, (left, top, width, height) = header.flags, header.window
    require(not (width and 12 in parts), "another mode needs an empty window")
    tiles, alpha = [], None
    pixels = np.zeros((*header.shape, 1 if flags & GREY else 3), np.int64)
    if width:
        tiles, learned = decode_learned_layer(header, parts, heads, tails, folder, stage)
        pixels = pixels.astype(learned.dtype)
        pixels[top : top + height, left : left + width] = learned
    if flags & EXACT:
        must_be_full = flags & (EXACT_ALPHA | LOSSLESS) or 12 in parts
        layer = join_pieces(parts[4], header.shape, must_be_full, flags & EXACT_ALPHA)
        colours, cover = layer[:, :, [1] if flags & GREY else [0, 1, 2]], layer[:, :, 3:]
        if flags & EXACT_ALPHA:
            pixels, alpha = colours, cover.astype(np.uint8)
        else:
            pixels = (colours * cover + pixels * (255 - cover) + 127) // 255
    if ALPHA_KINDS & parts.keys():
        alpha = read_alpha(header, parts, folder)
    if 10 in parts:
        finish = reference_depth.shown if shown else reference_depth.values_of
        pixels = finish(pixels / 255 if flags & EXACT else pixels, parts)
        alpha = None if alpha is None else reference_depth.alpha_of(alpha, parts, shown)
    if alpha is not None:
        pixels = np.dstack([pixels, alpha])
    if 12 in parts:
        mode, _, _ = read_mode(parts[12], pixels)
        require(flags & LOSSLESS or mode in ("P", "PA"), "the mode needs a lossless file")
    return tiles, pixels, parts
