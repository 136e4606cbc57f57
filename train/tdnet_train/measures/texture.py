"""Errors in VGG-16's features, which tell texture that was kept from texture that was smoothed."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet_train.devices import has_bfloat16
from tdnet_train.fusion import fused
from tdnet_train.measures.weights import Published, with_weights
from tdnet_train.networks.base import channels_last, to_interleaved, to_planar

VGG = Published(
    "VGG-16", "timm/vgg16.tv_in1k", "b8d8aa2dd860af9233c8c67385a8097fd6c35d3f", 553, "--vgg"
)
_STAGES = ((3, 64, 64), (64, 128, 128), (128, 256, 256, 256))  # to relu1_2, relu2_2 and relu3_3
_TYPICAL_VARIANCES = (0.86, 2.0, 1.43)  # of each stage's features in a window, on photographs
_CELL = 8  # pixels; a window is 2 x 2 cells
_VARIANCE_FLOOR = 1e-3  # of the typical one; a root's slope at zero is infinite
_LENGTH_FLOOR = 1e-3


class TextureErrors(NamedTuple):
    """Each is (B,)."""

    # Wasserstein distortion (Ballé and others, arXiv 2412.00505): how far the features' means and
    # deviations in each window have moved. Texture of the right kind will do, wherever it lies.
    statistics: Tensor
    # The distance between the features' directions, position by position.
    in_place: Tensor


class TextureMeasure(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        self._ends = []
        for widths in _STAGES:
            for inputs, outputs in pairwise(widths):
                layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.ReLU(inplace=True)]
            self._ends.append(len(layers) - 1)
            layers.append(nn.AvgPool2d(2))  # the maximum's gradient would leave a grid
        self.features = nn.Sequential(*layers[:-1])
        self.mean = nn.Buffer(torch.tensor([0.485, 0.456, 0.406]), persistent=False)
        self.deviation = nn.Buffer(torch.tensor([0.229, 0.224, 0.225]), persistent=False)

    @classmethod
    def load(cls, file: Path | None, device: torch.device) -> "TextureMeasure":
        dtype = torch.bfloat16 if has_bfloat16(device) else torch.float32
        measure = with_weights(cls(), VGG, file).to(device)
        measure.features.to(dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]
        return measure

    def forward(self, decoded: Tensor, pictures: Tensor) -> TextureErrors:
        window = _shifted_window(pictures)
        statistics = in_place = decoded.new_zeros(len(decoded))
        stages = zip(self._stages(decoded, window), self._stages(pictures, window), strict=True)
        for stage, (ours, theirs) in enumerate(stages):
            variance = _TYPICAL_VARIANCES[stage]
            statistics = statistics + _moved_statistics(ours, theirs, _CELL >> stage, variance)
            in_place = in_place + feature_distance(ours, theirs)
        return TextureErrors(statistics, in_place)

    def _stages(self, pictures: Tensor, window: tuple[Tensor, Tensor]) -> list[Tensor]:
        """Each stage's features, with channels last."""
        pixels = to_interleaved(pictures).take_along_dim(window[0], 1).take_along_dim(window[1], 2)
        pixels = (pixels - self.mean) / self.deviation
        features = channels_last(to_planar(pixels).to(next(self.parameters()).dtype))
        stages = []
        for index, layer in enumerate(self.features):
            features = layer(features)
            if index in self._ends:
                stages.append(to_interleaved(features))
        return stages


def _shifted_window(pictures: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and columns of each crop less a cell's width, so that VGG's grid is not the codec's.

    A crop's own pixels pick the place, which is as good as random and needs no state.
    """
    height, width = pictures.shape[2:]
    checksum = (pictures[:, 1] * 255).round().long().sum((1, 2)).view(-1, 1, 1, 1)
    rows = torch.arange(height - _CELL, device=pictures.device).view(-1, 1, 1)
    columns = torch.arange(width - _CELL, device=pictures.device).view(-1, 1)
    return rows + checksum % _CELL, columns + checksum // _CELL % _CELL


@fused
def _moved_statistics(ours: Tensor, theirs: Tensor, cell: int, typical: float) -> Tensor:
    def window_means(values: Tensor) -> Tensor:
        count, height, width, channels = values.shape
        cells = values.view(count, height // cell, cell, width // cell, cell, channels).mean((2, 4))
        rows = cells[:, 1:] + cells[:, :-1]
        return (rows[:, :, 1:] + rows[:, :, :-1]) / 4

    def statistics(features: Tensor) -> tuple[Tensor, Tensor]:
        mean = window_means(features)
        variance = F.relu(window_means(features.square()) - mean.square())
        return mean, (variance + _VARIANCE_FLOOR * typical).sqrt()

    our_mean, our_deviation = statistics(ours.float())
    their_mean, their_deviation = statistics(theirs.float())
    moved = (our_mean - their_mean).square() + (our_deviation - their_deviation).square()
    return moved.mean((1, 2, 3)) / typical


@fused
def feature_distance(ours: Tensor, theirs: Tensor) -> Tensor:
    """The mean squared distance of (B, H, W, C) features, each position's of unit length."""
    ours, theirs = (
        features * (features.square().sum(3, keepdim=True) + _LENGTH_FLOOR**2).rsqrt()
        for features in (ours.float(), theirs.float())
    )
    return (ours - theirs).square().sum(3).mean((1, 2))
