"""What training and export need of an encoder and decoder."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn


class Network(nn.Module, ABC):
    """Pictures are (B, 3, H, W) in [0, 1], latents (B, C, H/8, W/8), steps (B, 1, 1, 1)."""

    channels: int
    base_channels: int  # these go round the Tucker decomposition
    mean_planes: int  # leading channels that hold a second, coarser transform
    encoder_halo: int  # positions beyond a piece that can reach into it
    decoder_halo: int
    piece_tiles: int  # tiles a side that run at once, in a few hundred MB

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

    def encode_pixels(self, pixels: Tensor, step: Tensor) -> Tensor:
        """As deployed: uint8 (1, H, W, 3) to a latent with channels last."""
        return to_interleaved(self.encode(to_planar(pixels.float()) / 255, step))

    def decode_pixels(self, latent: Tensor, step: Tensor) -> Tensor:
        """As deployed: a latent with channels last to uint8 (1, H, W, 3)."""
        _, picture = self.decode(to_planar(latent), step)
        return to_bytes(to_interleaved(picture) * 255 + 0.5)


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
    run = int(cells.shape[3]) // side
    rows = cells.reshape(-1, width, side, run).transpose(1, 2)
    return rows.reshape(-1, height * side, width * side, run // side)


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
