"""The encoder and decoder of the paper's Tables I and II, layer for layer."""

import torch
from torch import Tensor, nn

from tdnet_train.fusion import fused
from tdnet_train.networks.base import Network, channels_last, scaled

LATENT_CHANNELS = 32
SIGMOID_PER_STEP = 0.25  # gives this latent the same useful range of steps as the compact one
_CENTRED_RANGE = 32  # an orthonormal transform of a block reaches 7, so this hardly bends it


def _conv(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, 3, stride, padding=1)
    nn.init.kaiming_normal_(conv.weight, a=0.25)  # He et al., for PReLU's starting slope
    assert conv.bias is not None
    nn.init.zeros_(conv.bias)
    return conv


@fused
def _prelu(features: Tensor, slopes: Tensor) -> Tensor:
    return torch.prelu(features, slopes)


class PReLU(nn.PReLU):
    def forward(self, features: Tensor) -> Tensor:
        return _prelu(features, self.weight)


class CentredSigmoid(nn.Module):
    """A sigmoid, moved and stretched to pass through zero with a slope of 1."""

    def forward(self, features: Tensor) -> Tensor:
        return _CENTRED_RANGE * torch.tanh(features / _CENTRED_RANGE)


def _conv_prelu(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(_conv(inputs, outputs, stride), PReLU(outputs))


def _quarter(channels: int) -> int:
    return -(-channels // 4)


def _sub_pixel(channels: int) -> nn.Module:
    """It takes channels four at a time, so a narrowed network may need some zeros added."""
    spare = -channels % 4
    shuffle = nn.PixelShuffle(2)
    return nn.Sequential(nn.ZeroPad3d((0, 0, 0, 0, 0, spare)), shuffle) if spare else shuffle


class ConcatBlocks(nn.Module):
    """Three blocks, each appending `growth` channels made from all those before."""

    def __init__(self, inputs: int, growth: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(_conv_prelu(inputs + i * growth, growth) for i in range(3))

    def forward(self, features: Tensor) -> Tensor:
        for block in self.blocks:
            features = torch.cat([features, block(features)], dim=1)
        return features


class Stack(nn.Sequential):
    """Rows of a table. Takes and gives float32, whatever its own precision."""

    def forward(self, features: Tensor) -> Tensor:
        features = features.to(next(self.parameters()).dtype)
        for row in self:
            features = row(channels_last(features))
        return features.float()


class PaperNetwork(Network):
    channels = LATENT_CHANNELS
    mean_planes = 0
    encoder_halo = 8
    decoder_halo = 8
    section_tiles = 1

    def __init__(self, width: float, aligned: bool, centred: bool) -> None:
        super().__init__()
        self.picture_centre = 0.5 if centred else 0.0
        self.latent_per_step = 1.0 if centred else SIGMOID_PER_STEP
        # The aligned layer always needs signed values around zero.
        self.latent_centre = 0.5 if aligned and not centred else 0.0
        sigmoid = CentredSigmoid() if centred else nn.Sigmoid()
        self.base_channels = LATENT_CHANNELS // 8 if aligned else 0
        n = scaled(64, width, 4)
        # Each line is a row of the table, with its activation size at full width.
        self.encoder = Stack(  # E, Table I
            _conv_prelu(3, n, stride=2),  # 160 x 160 x 64
            ConcatBlocks(n, n),  # 160 x 160 x 256
            _conv_prelu(4 * n, 2 * n, stride=2),  # 80 x 80 x 128
            ConcatBlocks(2 * n, n),  # 80 x 80 x 320
            _conv_prelu(5 * n, 4 * n, stride=2),  # 40 x 40 x 256
            ConcatBlocks(4 * n, 2 * n),  # 40 x 40 x 640
            nn.Sequential(_conv(10 * n, LATENT_CHANNELS), sigmoid),  # 40 x 40 x 32
        )
        at_80 = _quarter(10 * n)
        at_160 = _quarter(at_80 + 3 * n)
        at_320 = _quarter(at_160 + 3 * n)
        self.deconvolution = Stack(  # D, the top of Table II
            _conv_prelu(LATENT_CHANNELS, 4 * n),  # 40 x 40 x 256
            ConcatBlocks(4 * n, 2 * n),  # 40 x 40 x 640
            _sub_pixel(10 * n),  # 80 x 80 x 160
            ConcatBlocks(at_80, n),  # 80 x 80 x 352
            _sub_pixel(at_80 + 3 * n),  # 160 x 160 x 88
            ConcatBlocks(at_160, n),  # 160 x 160 x 280
            _sub_pixel(at_160 + 3 * n),  # 320 x 320 x 70
            _conv(at_320, 3),  # 320 x 320 x 3
        )
        self.reconstruction = Stack(  # R, the rest of Table II
            *(_conv_prelu(inputs, n) for inputs in (3, n, n, n, n)),  # 320 x 320 x 64, five times
            _conv(n, 3),  # 320 x 320 x 3
        )

    def encode(self, picture: Tensor, step: Tensor) -> Tensor:
        latent: Tensor = self.encoder(picture - self.picture_centre) - self.latent_centre
        return latent / (step * self.latent_per_step)

    def decode(self, latent: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        features = self.deconvolution(latent * (step * self.latent_per_step) + self.latent_centre)
        coarse = features + self.picture_centre
        return coarse, coarse + self.reconstruction(features)

    def decoder_parts(self) -> list[nn.Module]:
        return [self.deconvolution, self.reconstruction]

    def reducible_parts(self) -> list[nn.Module]:
        return [self.encoder, *self.decoder_parts()]
