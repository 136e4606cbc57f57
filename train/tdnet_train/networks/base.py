"""What training and export need of an encoder and decoder."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tdnet_train.fusion import fused

TRAINED_STEPS = (0.035, 1.0)
CELL = 4  # the filters after a synthesis work on cells of 4 x 4 pixels


class ContextShape(NamedTuple):
    """The size of a context model."""

    summary: int  # hidden units
    state: int
    # If set, neighbours' values and side inputs reach only this many leading channels directly,
    # and a neighbour's magnitude only its own channel. The hidden units carry the rest.
    band: int | None = None


class Network(nn.Module, ABC):
    """Pictures are (B, 3, H, W) in [0, 1], latents (B, C, H/8, W/8), steps (B, 1, 1, 1)."""

    channels: int
    base_channels: int  # these go round the Tucker decomposition
    mean_planes: int  # leading channels that hold a second, coarser transform
    encoder_halo: int  # positions beyond a section that can reach into it
    decoder_halo: int
    section_tiles: int  # tiles a side that run at once, in a few hundred MB
    context = ContextShape(summary=96, state=64)  # of the detail
    # (quality, step), geometric in between. With a shipped model, quality 5, 50 and 95 give about
    # 0.12, 0.5 and 1.8 bits a pixel.
    quality_steps = ((0, 1.0), (5, 0.51), (50, 0.165), (95, 0.043), (100, 0.008))

    @abstractmethod
    def encode(self, picture: Tensor, step: Tensor) -> Tensor: ...

    @abstractmethod
    def decode(self, latent: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The coarse picture and the final one."""

    @abstractmethod
    def decoder_parts(self) -> list[nn.Module]:
        """All that `decode` uses."""

    @abstractmethod
    def reducible_parts(self) -> list[nn.Module]:
        """The modules that may run in half precision. Each casts its own input and output."""

    def shared_parts(self) -> list[nn.Module]:
        """The decoder's parts that `encode` uses too."""
        return []

    def mean_filters(self) -> Tensor:
        """What each symbol of a block adds to the mean planes, (48, 3, 8, 8), if there are any."""
        raise NotImplementedError

    def freeze(self) -> None:
        """Work the constraints into plain weights, so that a graph need not apply them.

        It can no longer be trained. Nor can a deep copy of it, which shares its modules' classes.
        """
        for module in list(self.modules()):
            for name in list(getattr(module, "parametrizations", ())):
                parametrize.remove_parametrizations(module, name)
        self.requires_grad_(False)

    def native_weights(self) -> dict[str, Tensor]:
        """What the native decoder runs on, if it knows this network."""
        return {}

    def encode_pixels(self, pixels: Tensor, step: Tensor) -> Tensor:
        """As deployed: uint8 (1, H, W, 3) to a latent with channels last."""
        return to_interleaved(self.encode(to_planar(pixels.float()) / 255, step))

    def decode_pixels(self, latent: Tensor, step: Tensor) -> Tensor:
        """As deployed: a latent with channels last to uint8 (1, H, W, 3)."""
        _, picture = self.decode(to_planar(latent), step)
        return to_bytes(to_interleaved(picture) * 255 + 0.5)


def step_feature(step: Tensor) -> Tensor:
    """What the networks are told of the step: its log2 plus 2, within the trained range."""
    return step.clamp(*TRAINED_STEPS).log2() + 2


@fused
def squash(values: Tensor) -> Tensor:
    """Linear near zero, a square root far from it."""
    return values / torch.sqrt(1 + 0.5 * values.abs())


def affine(features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """A layer on channels that are last. `bias` is (1, outputs), or (B, 1, 1, outputs).

    It is the weight of one more input, which spares a graph a pass over a wide output.
    """
    matrix = torch.cat([weight.T.expand(*bias.shape[:-2], -1, -1), bias], -2)
    return F.pad(features, (0, 1), value=1) @ matrix


def edge_padded(planes: Tensor) -> Tensor:
    """With a border of one that repeats the edge."""
    return F.pad(planes, (1, 1, 1, 1), "replicate")


def to_planar(array: Tensor) -> Tensor:
    """(B, H, W, C) as (B, C, H, W)."""
    return array.permute(0, 3, 1, 2)


def to_interleaved(array: Tensor) -> Tensor:
    """(B, C, H, W) as (B, H, W, C)."""
    return array.permute(0, 2, 3, 1)


def spread_cells(cells: Tensor, side: int, height: int, width: int) -> Tensor:
    """A pixel shuffle with channels last: (B, H, W, side x side x C) to (B, side H, side W, C).

    Reading H and W off a convolution's output would cost ONNX Runtime a copy of it.
    """
    batch, run = cells.shape[0], int(cells.shape[3]) // side
    rows = cells.reshape(batch * height, width, side, run).transpose(1, 2)
    return rows.reshape(batch, height * side, width * side, run // side)


def cells_to_pixels(cells: Tensor) -> Tensor:
    return spread_cells(cells, CELL, *cells.shape[1:3])


def channels_last(features: Tensor) -> Tensor:
    """The layout in which convolutions train fastest. Concatenation and shuffles can lose it."""
    if torch.onnx.is_in_onnx_export():
        return features
    return features.contiguous(memory_format=torch.channels_last)


def to_bytes(levels: Tensor) -> Tensor:
    """Truncates, so add a half first. TensorRT allows uint8 only as a graph's very last step."""
    return levels.clamp(0, 255).byte()


def scaled(channels: int, width: float, multiple: int) -> int:
    return max(round(channels * width / multiple), 1) * multiple


class Scaled(nn.Module):
    """A constant factor on a layer's weights, which export works into them."""

    def __init__(self, factor: float) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, weight: Tensor) -> Tensor:
        return self.factor * weight
