import numpy as np
import torch

from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.synthesis.decoder import LightDecoder
from tdnet_train.networks import build_network
from tests.kernels.light_models import COMPACT_TABLES, coded_picture, decoded
from tests.support import levels_apart


def test_the_native_decoder_is_the_light_network_whatever_its_weights():
    torch.manual_seed(0)
    network = build_network("light", "aligned", 2)
    for weight in network.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    network.freeze()
    coder = TileCoder(COMPACT_TABLES)
    weights = {name: weight.numpy() for name, weight in network.native_weights().items()}
    for step in (0.01, 0.1, 0.22, 1.5):  # through both fades, and past the trained range
        picture, _, latent = coded_picture(coder, (8, 12), step, strength=min(0.5 / step, 3))
        steps = torch.full((1, 1, 1, 1), step)
        expected = network.decode_pixels(torch.from_numpy(latent)[None], steps)[0].numpy()
        assert np.mean((expected > 0) & (expected < 255)) > 0.5
        assert levels_apart(decoded(LightDecoder(coder, weights), picture), expected) <= 1
