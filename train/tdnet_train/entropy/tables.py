"""The context model as the integers that the coder runs on. docs/format.md describes each table."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from einops import rearrange
from numpy.typing import NDArray
from torch import Tensor

from tdnet.model.steps import log_step_of, step_code
from tdnet_kernels import _native
from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.entropy.context import LEAST_SCALE, OUTPUT_GAIN, ContextNet, scale_of
from tdnet_train.networks.base import TRAINED_STEPS
from tdnet_train.trainable import TrainableCodec

Tables = dict[str, NDArray[np.integer]]

_UNIT = 64  # squashed values and hidden units are in 2^-6
_WEIGHT_UNIT = 4096
_LARGEST_SCALE = 300
# With a banded model, a position may end after zeros with scales up to this bin, where 10 is usual.
# That spares the parse a quarter of its stages, for 0.35 % more bytes.
_LAST_QUIET_BIN = 20
_END_CHANCE = 0xFF00  # in 2^-16; it adapts within a few rows
_PRIOR_WEIGHT = 12  # the logistic counts as this many observations of a decision's rarer outcome


@torch.no_grad()
def integer_tables(codec: TrainableCodec) -> Tables:
    network = codec.network
    sizes = range(_native.MAX_FEATURE + 1)
    sums = (torch.arange(_native.SCALE_ENTRIES) - _native.SCALE_ORIGIN + 0.5) / _UNIT
    bins = torch.bucketize(scale_of(sums.double()), _bin_scales(offset=0.5)[:-1])
    # Beyond a scale of 2 the lowest bits are nearly even, and are written raw.
    shifts = torch.log2(_bin_scales()).floor().clamp(min=0).long()
    tables: Tables = {
        "layout": np.array(
            [network.channels, network.base_channels, network.mean_planes], np.int16
        ),
        "rate_range": np.array([log_step_of(step_code(step)) for step in TRAINED_STEPS], np.int16),
        "squash": np.array([math.isqrt(2 * (_UNIT * v) ** 2 // (2 + v)) for v in sizes], np.int16),
        "scale_bins": bins.numpy().astype(np.uint8),
        "shifts": shifts.numpy().astype(np.uint8),
    }
    prior = _logistic_decisions(shifts)
    nets = {"means": codec.bits.means, "detail": codec.bits.detail}
    for (name, net), counts in zip(nets.items(), codec.decision_counts.cpu(), strict=True):
        if net is not None:
            own = _context_tables(net) | {"start_states": _start_states(prior, counts)}
            tables |= {f"{name}.{key}": table for key, table in own.items()}
    if codec.bits.detail.banded:
        tables["end_states"] = np.full(_LAST_QUIET_BIN + 1, _END_CHANCE, np.uint16)
    if network.mean_planes:
        order = "(plane k) colour y x -> (k plane) y x colour"
        tables["mean_synthesis"] = _weights(
            rearrange(network.mean_filters(), order, k=MEAN_BLOCK**2)
        )
    return tables


def _weights(values: Tensor) -> NDArray[np.int16]:
    return (values * _WEIGHT_UNIT).round().clamp(-32767, 32767).cpu().numpy().astype(np.int16)


def _summable(values: Tensor, rows: int) -> NDArray[np.int16]:
    """The coder adds each of the first `rows` rows to the one `rows` further on, within int16."""
    weights = _weights(values)
    room = 32767 - np.abs(weights[rows : 2 * rows])
    weights[:rows] = weights[:rows].clip(-room, room)
    return weights


def _biases(values: Tensor, rounds: bool = False) -> NDArray[np.int32]:
    """With `rounds`, the shift that follows goes to the nearest and not down."""
    fixed = (values * _UNIT * _WEIGHT_UNIT).round() + rounds * _WEIGHT_UNIT // 2
    return fixed.clamp(-(2**30), 2**30).cpu().numpy().astype(np.int32)


def _context_tables(net: ContextNet) -> Tables:
    mean, scale = net.linear_weights()
    return {
        "mean": _weights(mean),
        "scale": _weights(scale),
        "scale_bias": _biases(net.scale_bias),
        "summary": _summable(net.summary_weights(), len(mean) - net.width),
        # The coder is given log2 of the step alone; the network's input has 2 added.
        "summary_bias": _biases(net.summary_bias + 2 * net.summary_step, rounds=True),
        "state": _weights(net.state),
        "own": _summable(net.own.flatten(0, 1), net.width),
        "stage_bias": _biases(net.stage_bias, rounds=True),
        "output": _weights(net.output / OUTPUT_GAIN),
    }


def _bin_scales(offset: float = 0) -> Tensor:
    """Geometric, but closer at the small end, where the odds of a zero go with 1 / scale."""
    places = (torch.arange(_native.SCALE_BINS).double() + offset) / (_native.SCALE_BINS - 1)
    scales: Tensor = LEAST_SCALE * (_LARGEST_SCALE / LEAST_SCALE) ** (places * (0.4 + 0.6 * places))
    return scales


def _logistic_decisions(shifts: Tensor) -> Tensor:
    """The chance of a zero bit at each decision of symbol_model.h: (scale, fraction, decision)."""
    scale = _bin_scales().view(-1, 1, 1)
    fraction = (torch.arange(_native.FRACTION_BINS).view(-1, 1) + 0.5) / (2 * _native.FRACTION_BINS)
    edges = 0.5 + torch.arange(_native.UNARY_STEPS + 1) * 2 ** shifts.view(-1, 1, 1)
    towards, away = (F.logsigmoid((sign * fraction - edges) / scale) for sign in (1, -1))
    centre = 1 - towards[..., :1].exp() - away[..., :1].exp()
    side = torch.sigmoid(towards[..., :1] - away[..., :1])
    stops = [-torch.expm1(tail.diff(dim=-1)) for tail in (towards, away)]
    return torch.cat([centre, side, *stops], -1)


def _start_states(prior: Tensor, counts: Tensor) -> NDArray[np.uint16]:
    weight = _PRIOR_WEIGHT / torch.minimum(prior, 1 - prior).clamp(min=0.02)
    chance = (counts[..., 0] + weight * prior) / (counts.sum(-1) + weight)
    return (chance * 65536).round().clamp(1, 65535).numpy().astype(np.uint16)
