"""Tables and weights in the shapes of a light network, and pictures for them, without training."""

import math

import numpy as np

from tdnet.bitstream.tiling import Box, tiles_touching
from tdnet.model.folder import TABLES
from tdnet_kernels.synthesis.decoder import CodedPicture
from tdnet_kernels.tucker import layer
from tests.support import SHIPPED_MODELS, sparse_tile

COMPACT_TABLES = dict(np.load(SHIPPED_MODELS / "compact" / TABLES))
_SIDE, _WIDTH = 24, 192


def banded_tables(band=32, summary=64, state=32):
    """The compact model's, with fewer units and with zeros where a banded model has them."""
    tables = {name: table.copy() for name, table in COMPACT_TABLES.items()}
    mean, scale = tables["detail.mean"], tables["detail.scale"]
    near = slice(_SIDE, _SIDE + 4 * _WIDTH)
    mean[: near.stop, band:] = scale[:_SIDE, band:] = 0
    mean[near].reshape(4, _WIDTH, _WIDTH)[:, band:] = 0
    scale[near] *= np.tile(np.eye(_WIDTH, dtype=scale.dtype), (4, 1))
    for name in ("summary", "summary_bias"):
        tables[f"detail.{name}"] = tables[f"detail.{name}"][..., :summary]
    for name in ("own", "stage_bias"):
        tables[f"detail.{name}"] = tables[f"detail.{name}"][..., :state]
    tables["detail.state"] = tables["detail.state"][:summary, :state]
    tables["detail.output"] = tables["detail.output"][:, :state]
    return tables | {"end_states": np.linspace(0xFF00, 0xC000, 20).astype(np.uint16)}


def random_weights(hidden=16, colour=16, luma=48, width=16):
    """Each is large enough that a mistake in its use moves pixels by several levels."""
    random = np.random.default_rng(0)

    def bank(channels, side):
        filters = random.normal(size=(channels, 3, side, side))
        for axis in (2, 3):
            signs = random.choice([-1, 1], (channels, 1, 1, 1))
            signs[:3] = 1
            filters = filters + signs * np.flip(filters, axis)
        return filters / (2 * side * 3**0.5)

    weights = {
        "trained_steps": [0.035, 1],
        "synthesis": bank(192, 16),
        "mean_synthesis": bank(48, 8),
    }
    # Rings give edges of every slant. In noise alone, the smoother would find none.
    radii = np.hypot(*np.mgrid[-7.5:8, -7.5:8])
    weights["synthesis"][0, 0] += 1.2 * np.cos(0.9 * radii) * np.exp(-((radii / 7) ** 2))
    layers = {
        "step_map.first": (hidden, 7, 3),
        "step_map.second": (hidden, hidden, 1),
        "step_map.last": (189, hidden, 1),
        "filter.gates.squeeze": (width, colour + luma, 1),
        "filter.gates.hint": (width, hidden, 1),
        "filter.gates.mix": (width, width, 3),
        "filter.gates.last": (colour + luma, width, 1),
        "filter.colour_in": (colour, 48, 2),
        "filter.luma_in": (luma, 16, 2),
        "filter.colour_out": (48, colour, 2),
        "filter.luma_out": (16, luma, 2),
    }
    for name, (outputs, inputs, taps) in layers.items():
        size = 1 / (taps * inputs**0.5)
        weights[f"{name}.weight"] = random.normal(0, size, (outputs, inputs, taps, taps))
        if taps != 2:
            weights[f"{name}.bias"] = random.normal(0, 0.3, outputs)
    lists = {
        "mean_scale.bias": 48,
        "mean_scale.slope": 48,
        "mean_scale.growth_bias": 3,
        "mean_scale.growth_slope": 3,
        "step_map.step_bias": hidden,
        "step_map.slope": 189,
        "filter.gates.step_bias": width,
    }
    weights |= {name: random.normal(0, 0.3, count) for name, count in lists.items()}
    weights |= {
        "smoother.steps": [0.11, 0.16],
        "smoother.first.weight": random.normal(0, 0.5, (16, 4)),
        "smoother.first.bias": random.normal(0, 0.3, 16),
        "smoother.last.weight": random.normal(0, 0.15, (5, 16)),
        "smoother.last.bias": [-3, 0.8, 0.3, 0.5, 1],  # lenient, since these pictures are noisy
    }
    return {name: np.asarray(array, np.float32) for name, array in weights.items()}


def with_idle_smoother(weights):
    return weights | {"smoother.steps": np.array([8, 9], np.float32)}


def coded_picture(coder, size, step, truncation=None, strength=3.0):
    """A CodedPicture of streams, its tiles' codes, and the dense latent that they stand for."""
    random, grid = np.random.default_rng(size), Box(0, 0, size[1], size[0])
    log_step = math.floor(64 * math.log2(step))
    latent, codes = np.empty((*size, _WIDTH), np.float32), []
    for tile in tiles_touching(grid, grid):
        values = sparse_tile(random, tile.height, tile.width, _WIDTH, strength)
        codes.append(layer.quantize(layer.decompose(values, truncation), truncation))
        latent[tile.within(grid)] = layer.reconstruct(layer.dequantize(codes[-1], truncation))
    streams = [coder.encode(code, log_step, truncation) for code in codes]
    return CodedPicture(streams, size, step, log_step, truncation), codes, latent


def decoded(decoder, picture, box=None, dtype=np.uint8, **options):
    """`box` is in pixels, or for a preview in positions."""
    box = box or Box(0, 0, *picture.size[::-1]).to_pixels()
    pixels = np.empty((box.height, box.width, 3), dtype)
    decoding = decoder.start(picture, pixels, (box.top, box.left), **options)
    while decoding.work(3):
        pass
    return pixels
