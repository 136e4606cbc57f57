"""A distance between ResNet-18's features. It judges models, so nothing may be trained on it."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet_train.measures.texture import feature_distance
from tdnet_train.measures.weights import Published, with_weights
from tdnet_train.networks.base import channels_last, to_interleaved

RESNET = Published(
    "ResNet-18",
    "timm/resnet18.a1_in1k",
    "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    47,
    "TDNET_RESNET",
)
_MEAN, _DEVIATION = 0.45, 0.226


class _Block(nn.Module):
    """The names of the parts, here and below, are those of the published weights."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, padding=1, bias=False)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, padding=1, bias=False)
        self.bn1, self.bn2 = nn.BatchNorm2d(outputs), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential()
        if stride > 1:
            self.downsample += nn.Sequential(
                nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)
            )

    def forward(self, features: Tensor) -> Tensor:
        change = self.bn2(self.conv2(F.relu(self.bn1(self.conv1(features)))))
        return F.relu(self.downsample(features) + change)


class ResNetFeatures(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, padding=3, bias=False), nn.BatchNorm2d(64)
        self.layer1, self.layer2, self.layer3 = (
            nn.Sequential(_Block(inputs, outputs), _Block(outputs, outputs))
            for inputs, outputs in ((64, 64), (64, 128), (128, 256))
        )

    @classmethod
    def load(cls, file: Path | None) -> "ResNetFeatures":
        return with_weights(cls(), RESNET, file)

    def forward(self, pictures: Tensor) -> list[Tensor]:
        """After the stem and after each of three layers, with channels last."""
        stem = F.relu(self.bn1(self.conv1(channels_last((pictures - _MEAN) / _DEVIATION))))
        stages = [F.max_pool2d(stem, 3, 2, padding=1)]
        for layer in (self.layer1, self.layer2, self.layer3):
            stages.append(layer(stages[-1]))
        return [to_interleaved(features) for features in (stem, *stages[1:])]


def resnet_distance(ours: list[Tensor], theirs: list[Tensor]) -> Tensor:
    """(B,), from the two pictures' features."""
    return torch.stack(list(map(feature_distance, ours, theirs))).sum(0)
