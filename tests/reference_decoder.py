"""A slow decoder that follows docs/format.md and imports nothing from the product."""

import io
import json
import zlib

import numpy as np
import onnxruntime


class Bits:
    def __init__(self, stream):
        self.bytes = iter(stream)
        self.range = 2**32 - 1
        self.offset = int.from_bytes(bytes(next(self.bytes, 0) for _ in range(4)), "big")

    def read(self, share):
        bit = int(self.offset >= share)
        self.offset, self.range = (
            (self.offset - share, self.range - share) if bit else (self.offset, share)
        )
        while self.range < 2**24:
            self.range, self.offset = (
                self.range << 8,
                (self.offset << 8 | next(self.bytes, 0)) % 2**32,
            )
        return bit

    def raw(self, count=1):
        return sum(self.read(self.range >> 1) << place for place in reversed(range(count)))

    def bit(self, states, index, rate):
        state = int(states[index])
        bit = self.read(self.range * max(state >> 16, 1) >> 16)
        states[index] = state - (state >> rate) if bit else state + ((2**32 - 1 - state) >> rate)
        return bit

    def number(self, model):
        ones = 0
        while self.bit(model, ones, 4):
            ones += 1
        return 2**ones - 1 + self.raw(ones)

    def signed(self, model):
        size = self.number(model)
        return -size if size and self.raw() else size


def fresh(count=24):
    return [2**31] * count


def wrapped(sums):
    return (sums + 2**31) % 2**32 - 2**31


def relu(sums):
    return np.clip(wrapped(sums) >> 12, 0, 32767)


def read_symbol(bits, states, escape, mean, shift):
    e = (mean >> 8) + 8
    centre, f = e >> 4, (e & 15) - 8
    towards, states = (1, states[f]) if f >= 0 else (-1, states[-1 - f])
    if not bits.bit(states, 0, 8):
        return centre
    away, high = bits.bit(states, 1, 8), 0
    while high < 11 and bits.bit(states, 2 + 11 * away + high, 8):
        high += 1
    high += bits.number(escape) if high == 11 else 0
    return centre + towards * (-1) ** away * ((high << shift) + bits.raw(shift) + 1)


def read_grid(bits, tables, prefix, rate, present, side):
    t = {name.removeprefix(prefix): table for name, table in tables.items()}
    h, w, channels = present.shape
    grid = np.zeros((h, w, len(t["scale_bias"])), np.int64)
    states, escape, join = t["start_states"] << 16, fresh(), np.concatenate
    ends = [0xFF000000] * 11

    def features(symbols):
        v = np.clip(symbols, -8191, 8191)
        return v, np.sign(v) * t["squash"][abs(v)], t["squash"][abs(v)]

    used = min(8 * bits.raw(5), channels)
    for y, x in np.ndindex(h, w):
        around = [features(side[y, x])]
        for dy, dx in ((0, -1), (-1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)):
            if y + dy >= 0 and 0 <= x + dx < w:
                around.append(features(grid[y + dy, x + dx]))
            else:
                m = features(grid[y, x - 1] if x else grid[max(y - 1, 0), 0])[2]
                around.append((0 * m, 0 * m, m))
        v, q, m = zip(*around, strict=True)
        summary = relu(join([*q[:5], *m, [rate]]) @ t["summary"] + t["summary_bias"])
        may_end = True
        for first in range(0, used, 8):
            _, own_q, own_m = features(grid[y, x])
            state = summary @ t["state"] + join([own_q, own_m]) @ t["own"]
            stage, rest, bins = first // 8, first + 8, []
            correction = wrapped(relu(state + t["stage_bias"][stage]) @ t["output"][stage])
            for k, c in enumerate(range(first, rest)):
                own_v, _, own_m = features(grid[y, x])
                mean = wrapped(join([*v[:5], own_v]) @ t["mean"][:, c] + (correction[k] >> 6))
                scale = join([*m[:5], own_m]) @ t["scale"][:, c] + t["scale_bias"][c]
                entry = (wrapped(scale + correction[8 + k]) >> 12) + 256
                bins.append(t["scale_bins"][min(max(entry, 0), 2047)])
                if c < used and present[y, x, c]:
                    shift = int(t["shifts"][bins[-1]])
                    grid[y, x, c] = read_symbol(bits, states[bins[-1]], escape, int(mean), shift)
            quiet = max(bins) <= 10 and not any(near[rest:].any() for near in v[1:5])
            if grid[y, x, first:rest].any():
                may_end = True
            elif may_end and quiet and present[y, x, rest:used].any():
                if not bits.bit(ends, max(bins), 7):
                    break
                may_end = False
    return grid[..., :channels]


def read_means(bits, tables, rate, symbols):
    """Fills the first three channels, and returns the side inputs."""
    h, w, _ = symbols.shape
    shape = (h // 4, w // 4)
    whole, no_side = np.ones((*shape, 48), bool), np.zeros((*shape, 0), int)
    blocks = read_grid(bits, tables, "means.", rate, whole, no_side)
    planes = np.zeros((h, w, 3), np.int64)

    def folded(k, size):
        return -1 - k if k < 0 else min(k, 2 * size - 1 - k)

    for y, x in np.ndindex(shape):
        known = [blocks[y, x - 1, :3]] * (x > 0) + [blocks[y - 1, x, :3]] * (y > 0)
        blocks[y, x, :3] += sum(known) >> (len(known) == 2)
        symbols[4 * y : 4 * y + 4, 4 * x : 4 * x + 4, :3] = blocks[y, x].reshape(4, 4, 3)
        for i, j in np.ndindex(8, 8):
            planes[folded(4 * y + i - 2, h), folded(4 * x + j - 2, w)] += (
                blocks[y, x] @ tables["mean_synthesis"][:, i, j]
            )
    padded = np.pad(planes, ((1, 1), (1, 1), (0, 0)), "edge")
    return np.dstack(
        [
            (padded[i : i + h, j : j + w] - planes + 1024) >> 11
            for i, j in np.ndindex(3, 3)
            if (i, j) != (1, 1)
        ]
    )


def read_aligned_factor(bits, n, r):
    dropped, after = [], fresh(2)
    for index in range(n):
        left = n - r - sum(dropped)
        dropped.append(
            int(left > 0)
            if left in (0, n - index)
            else bits.bit(after, dropped[-1] if index else 0, 3)
        )
    kept = np.logical_not(dropped)
    factor, any_, sloped, sizes = np.diag(8 * kept), fresh(1), [0xC0000000, 0xE0000000], fresh()
    for row in np.flatnonzero(dropped):
        for column in np.flatnonzero(kept) if bits.bit(any_, 0, 3) else ():
            if bits.bit(sloped, int(abs(row - column) > 2), 5):
                factor[row, column] = (bits.number(sizes) + 1) * (-1) ** bits.raw()
    return factor, kept


def read_paper_factor(bits, n, r):
    factor, length, lengths, entries = (
        np.zeros((n, n), int),
        0,
        fresh(),
        [fresh() for _ in range(13)],
    )
    for column in range(r):
        length += bits.signed(lengths)
        factor[:, column] = [bits.signed(entries[length]) for _ in range(n)]
    return factor, np.arange(n) < r


def read_levels(bits, chunks, aligned):
    rises = fresh()
    if aligned:
        ranges = [256 * (2 ** (m + end) - 2) for m in range(1, chunks + 1) for end in (0, 1)]
        ranges[-1] += bits.number(rises)
    else:
        ranges = np.cumsum([0] + [bits.number(rises) for _ in range(2 * chunks - 1)])
    pairs = enumerate(np.reshape(ranges, (-1, 2)) / 256, start=1)
    return np.concatenate(
        [np.linspace(low, high, 2**m, endpoint=False) for m, (low, high) in pairs]
    )


def basis(factor):
    k = factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-9)
    return k @ np.linalg.inv(np.linalg.cholesky(k.T @ k + 0.0001 * np.eye(len(k))).T)


def read_tile(stream, h, w, tables, rate, group, aligned):
    """Its symbols and its latent."""
    bits, (channels, base, planes) = Bits(stream), tables["layout"]
    symbols, present = np.zeros((h, w, channels), np.int64), np.ones((h, w, channels), bool)
    side = read_means(bits, tables, rate, symbols) if planes else np.zeros((h, w, 0), int)
    if group:
        read = read_aligned_factor if aligned else read_paper_factor
        modes = zip((h, w, channels - base), group[1:4], (40, 40, 32), strict=True)
        factors, kept = zip(
            *[read(bits, n, -(-rank * n // of)) for n, rank, of in modes], strict=True
        )
        present[..., base:] = np.einsum("i,j,k->ijk", *kept)
        levels = read_levels(bits, group[4], aligned)
    symbols[..., planes:] = read_grid(bits, tables, "detail.", rate, present[..., planes:], side)
    assert next(bits.bytes, None) is None
    latent = symbols.astype(float)
    if group:
        core = np.sign(symbols) * levels[np.minimum(abs(symbols), len(levels) - 1)]
        latent[..., base:] = np.einsum(
            "abc,ia,jb,kc->ijk", core[..., base:], *map(basis, factors), optimize=True
        )
    return symbols, latent


def decode(data, folder):
    """The tiles' symbols, the pixels (height, width, planes), and the parts by kind."""
    assert zlib.crc32(data[:-4]) == int.from_bytes(data[-4:], "little")
    manifest, file = json.loads((folder / "manifest.json").read_text()), io.BytesIO(data[:-4])
    with np.load(folder / "tables.npz") as archive:
        tables = {name: archive[name].astype(np.int64) for name in archive}

    def varint():
        (byte,) = file.read(1)
        return byte if byte < 128 else byte - 128 + (varint() << 7)

    assert file.read(9) == b"\x89TDN\x01" + bytes.fromhex(manifest["model_id"])
    (flags,), code = file.read(1), int.from_bytes(file.read(2), "little", signed=True)
    width, height = varint(), varint()
    group, parts = [varint() for _ in range(5 if flags & 2 else 0)], {}
    while kind := varint():
        size, parts[kind] = varint(), zlib.decompress(file.read(varint()), -15)
        assert len(parts[kind]) == size
    block = 4 if flags & 4 else 1
    rows, columns = (-(-side // (8 * block)) * block for side in (height, width))
    latent, tiles = np.zeros((rows, columns, tables["layout"][0]), np.float32), []
    corners = [(top, left) for top in range(0, rows, 40) for left in range(0, columns, 40)]
    rate = int(np.clip(code >> 4, *tables["rate_range"]))
    for (top, left), size in zip(corners, [varint() for _ in corners], strict=True):
        place = latent[top : top + 40, left : left + 40]
        symbols, place[:] = read_tile(
            file.read(size), *place.shape[:2], tables, rate, group, manifest["layer"] == "aligned"
        )
        tiles.append(symbols)

    session = onnxruntime.InferenceSession(
        folder / "decoder.onnx", providers=["CPUExecutionProvider"]
    )
    inputs = {"latent": latent[None], "step": np.array([2 ** (code / 1024)], np.float32)}
    pixels = session.run(["image"], inputs)[0][0, :height, :width].astype(int)
    if flags & 1:
        pixels = (pixels.sum(axis=2, keepdims=True) + 1) // 3
    if 2 in parts:
        alpha = np.frombuffer(parts[2][1:], np.uint8).reshape(height, width).astype(int)
        for axis in (0, 1)[: parts[2][0]]:
            alpha = alpha.cumsum(axis) % 256
        pixels = np.dstack([pixels, alpha])
    return tiles, pixels, parts
