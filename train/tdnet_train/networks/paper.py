"""The encoder and decoder of the paper's Tables I and II, layer for layer."""

import torch
from torch import Tensor, nn

from tdnet_train.networks.base import Network, scaled

LATENT_CHANNELS = 32
SIGMOID_PER_STEP = 0.25  # gives this latent the same useful range of steps as the compact one


def _conv(inputs: int, outputs: int, stride: int = 1) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, 3, stride, padding=1)
    nn.init.kaiming_normal_(conv.weight, a=0.25)  # He et al., for PReLU's starting slope
    assert conv.bias is not None
    nn.init.zeros_(conv.bias)
    return conv


def _conv_prelu(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(_conv(inputs, outputs, stride), nn.PReLU(outputs))


class ConcatBlocks(nn.Module):
    """Three blocks, each appending `growth` channels made from all those before."""

    def __init__(self, inputs: int, growth: int) -> None:
        super().__init__()
        self.blocks = nn.ModuleList(_conv_prelu(inputs + i * growth, growth) for i in range(3))
        self.outputs = inputs + 3 * growth

    def forward(self, features: Tensor) -> Tensor:
        for block in self.blocks:
            features = torch.cat([features, block(features)], dim=1)
        return features


class Stack(nn.Sequential):
    """Rows of a table. Takes and gives float32, whatever its own precision."""

    def forward(self, features: Tensor) -> Tensor:
        features = features.to(next(self.parameters()).dtype)
        for row in self:
            features = row(features)
        return features.float()


class PaperNetwork(Network):
    channels = LATENT_CHANNELS
    mean_planes = 0
    encoder_halo = 8
    decoder_halo = 8
    piece_tiles = 1

    def __init__(self, width: float, aligned: bool) -> None:
        super().__init__()
        # The aligned layer codes signed values around zero; the paper's takes the sigmoid as it is.
        self.centre = 0.5 if aligned else 0.0
        self.base_channels = LATENT_CHANNELS // 8 if aligned else 0
        narrow = scaled(64, width, 4)

        self.encoder, count = Stack(), 3
        for outputs, growth in ((narrow, narrow), (2 * narrow, narrow), (4 * narrow, 2 * narrow)):
            blocks = ConcatBlocks(outputs, growth)
            self.encoder.extend(nn.Sequential(_conv_prelu(count, outputs, stride=2), blocks))
            count = blocks.outputs
        self.encoder.append(nn.Sequential(_conv(count, LATENT_CHANNELS), nn.Sigmoid()))

        self.deconvolution, count = Stack(_conv_prelu(LATENT_CHANNELS, 4 * narrow)), 4 * narrow
        for growth in (2 * narrow, narrow, narrow):
            blocks = ConcatBlocks(count, growth)
            spare = -blocks.outputs % 4  # none at full width; sub-pixel takes four at a time
            shuffle = nn.PixelShuffle(2)
            padded = nn.Sequential(nn.ZeroPad3d((0, 0, 0, 0, 0, spare)), shuffle)
            self.deconvolution.extend(nn.Sequential(blocks, padded if spare else shuffle))
            count = (blocks.outputs + spare) // 4
        self.deconvolution.append(_conv(count, 3))

        layers = [_conv_prelu(inputs, narrow) for inputs in (3, *[narrow] * 4)]
        self.reconstruction = Stack(*layers, _conv(narrow, 3))

    def encode(self, picture: Tensor, step: Tensor) -> Tensor:
        latent: Tensor = (self.encoder(picture) - self.centre) / (step * SIGMOID_PER_STEP)
        return latent

    def decode(self, latent: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        coarse = self.deconvolution(latent * (step * SIGMOID_PER_STEP) + self.centre)
        return coarse, coarse + self.reconstruction(coarse)

    def decoder_parts(self) -> list[nn.Module]:
        return [self.deconvolution, self.reconstruction]

    def reducible_parts(self) -> list[nn.Module]:
        return [self.encoder, *self.decoder_parts()]
