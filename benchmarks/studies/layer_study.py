"""This measures what each choice in the paper's layer is worth.

    python benchmarks/studies/layer_study.py DATA OUT.json

The autoencoder is fixed and linear, so the layer alone decides the figures. It keeps the 32
principal components of 8 x 8 blocks, and puts them in [0, 1] as the paper's sigmoid would. Each
picture gives its central tile. The first twelve fit the boundaries, and the others are measured.
"""

import itertools
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from einops import rearrange

from tdnet.model.manifest import Group
from tdnet.support.files import write_atomically
from tdnet_bench.samples import find_samples
from tdnet_kernels.tiles import Array, TileCode, Truncation
from tdnet_kernels.tucker import decomposition, factors, layer, lloyd
from tdnet_train.networks.paper import LATENT_CHANNELS, SIGMOID_PER_STEP
from tdnet_train.settings import PAPER_GROUPS, TILE_PIXELS

FITTING_PICTURES = 12
# With this for the quantizer's error, a factor's rounding puts about half a step in the tile.
HALF_STEP_ERROR = np.array((factors.PRINCIPAL_PRECISION / 2) ** 2)


class Variant(NamedTuple):
    one_level_lloyd: bool = False
    revision: int = 2
    sends_dead_columns: bool = False
    factors_by_step: bool = False
    latent_mean: float = 0.5


VARIANTS = {
    "the layer": Variant(),
    "Lloyd with one level a chunk": Variant(one_level_lloyd=True),
    "no level at a chunk's maximum": Variant(revision=1),
    "dead columns sent": Variant(sends_dead_columns=True),
    "factors as fine as the step": Variant(factors_by_step=True),
    "all four": Variant(True, 1, sends_dead_columns=True, factors_by_step=True),
    "the layer, on a latent around zero": Variant(latent_mean=0),
}


class LinearAutoencoder:
    def __init__(self, pictures: Array) -> None:
        pattern = "n (h a) (w b) c -> n h w (a b c)"
        self._blocks = rearrange(pictures / np.float32(255) - 0.5, pattern, a=8, b=8)
        size = self._blocks.shape[-1]
        rows = self._blocks.reshape(-1, size)
        self._basis = np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :LATENT_CHANNELS]
        self._gain = size**-0.5  # black and white become -0.5 and 0.5
        self.latents = self._blocks @ self._basis * self._gain

    def psnr(self, latents: Array) -> float:
        """The result is the mean over the measured pictures, whose latents these are."""
        errors = latents / self._gain @ self._basis.T - self._blocks[FITTING_PICTURES:]
        return float(np.mean(-10 * np.log10(np.square(errors).mean(axis=(1, 2, 3)))))


def exact_factors(tile: Array, truncation: Truncation) -> list[Array]:
    found = decomposition.hooi(tile, truncation.ranks, truncation.sweeps)
    return [basis[:, :rank] for (_, basis), rank in zip(found, truncation.ranks, strict=True)]


def fitted(tiles: Array, group: Group, variant: Variant) -> Truncation:
    truncation = Truncation(group.ranks, group.chunks, 0, False, revision=variant.revision)
    cores = np.abs([decomposition.project(t, exact_factors(t, truncation)) for t in tiles])
    if variant.one_level_lloyd:  # clipped, or the peaks alone would take several chunks
        least_peak = cores.max(axis=(1, 2, 3)).min()
        boundaries = lloyd.lloyd_boundaries(cores.clip(max=least_peak), group.chunks)
    else:
        boundaries = lloyd.chunk_boundaries(cores, group.chunks, truncation.levels_at_maxima)
    return truncation._replace(boundaries=boundaries)


def encode(tile: Array, truncation: Truncation, variant: Variant) -> TileCode:
    if variant.factors_by_step:
        found = decomposition.hooi(tile, truncation.ranks, truncation.sweeps)
        sent = tuple(
            factors.principal_factor(basis, energies, rank, HALF_STEP_ERROR)
            for (energies, basis), rank in zip(found, truncation.ranks, strict=True)
        )
        core = decomposition.project(tile, [factors.orthonormalise(factor) for factor in sent])
        parts = layer.Decomposed(tile[..., :0], core, sent)
    else:
        parts = layer.decompose(tile, truncation)
    code = layer.quantize(parts, truncation)
    return code._replace(factors=parts.factors) if variant.sends_dead_columns else code


def ideal_bits(values: Array, contexts: Array) -> float:
    """The bits are the entropy of the magnitudes given their contexts, and a bit for each sign."""
    counts = np.zeros((contexts.max() + 1, np.abs(values).max() + 1))
    np.add.at(counts, (contexts, np.abs(values)), 1)
    shares = np.maximum(counts, 1) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return float(-(counts * np.log2(shares)).sum() + np.count_nonzero(values))


def core_bits(codes: Sequence[TileCode], ranks: Sequence[int]) -> float:
    """A symbol's context is the size of the seven before it that share its corner."""
    rows, columns, depth = ranks
    symbols = np.stack([code.symbols[:rows, :columns, :depth] for code in codes])
    padded = np.pad(np.abs(symbols), ((0, 0), (1, 0), (1, 0), (1, 0)))
    corner = sum(
        padded[:, y : y + rows, x : x + columns, c : c + depth]
        for y, x, c in itertools.product((0, 1), repeat=3)
    )
    return ideal_bits(symbols, np.round(3 * np.log2(1 + corner - np.abs(symbols))).astype(int))


def factor_bits(codes: Sequence[TileCode], ranks: Sequence[int]) -> float:
    """An entry's context is its column's bit length, as in a file."""
    total = 0.0
    for mode, rank in enumerate(ranks):
        entries = np.stack([code.factors[mode][:, :rank] for code in codes])
        lengths = np.ceil(np.log2(1 + np.abs(entries).max(axis=1, keepdims=True))).astype(int)
        total += ideal_bits(entries, np.broadcast_to(lengths, entries.shape))
    return total


def measure_group(network: LinearAutoencoder, group: Group) -> dict[str, dict[str, float]]:
    unit, rows = group.step * SIGMOID_PER_STEP, {}
    for name, variant in VARIANTS.items():
        fitting, tiles = np.split(
            (network.latents + variant.latent_mean) / unit, [FITTING_PICTURES]
        )
        truncation = fitted(fitting, group, variant)
        codes = [encode(tile, truncation, variant) for tile in tiles]
        restored = np.stack([layer.reconstruct(layer.dequantize(c, truncation)) for c in codes])
        pixels = len(tiles) * TILE_PIXELS**2
        rows[name] = {
            "psnr": network.psnr(restored * unit - variant.latent_mean),
            "core bpp": core_bits(codes, group.ranks) / pixels,
            "factor bpp": factor_bits(codes, group.ranks) / pixels,
        }
        if variant == Variant():
            bases = [exact_factors(tile, truncation) for tile in tiles]
            truncated = map(decomposition.expand, map(decomposition.project, tiles, bases), bases)
            latents = np.stack(list(truncated)) * unit - variant.latent_mean
            rows["truncation alone"] = {"psnr": network.psnr(latents)}
    return rows


def main(data: Path, out: Path) -> None:
    pictures = []
    for sample in find_samples(data):
        pixels = np.asarray(sample.load())
        top, left = ((side - TILE_PIXELS) // 2 for side in pixels.shape[:2])
        if min(top, left) >= 0:
            pictures.append(pixels[top : top + TILE_PIXELS, left : left + TILE_PIXELS])
    if len(pictures) <= FITTING_PICTURES:
        sys.exit(f"give more than {FITTING_PICTURES} pictures of {TILE_PIXELS} pixels a side.")
    network = LinearAutoencoder(np.stack(pictures))
    result = {
        "pictures measured": len(pictures) - FITTING_PICTURES,
        "psnr of the autoencoder alone": network.psnr(network.latents[FITTING_PICTURES:]),
        "groups": [measure_group(network, group) for group in PAPER_GROUPS],
    }
    write_atomically(out, f"{json.dumps(result, indent=1)}\n".encode())


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
