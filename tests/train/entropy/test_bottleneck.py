from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tdnet.bitstream import container
from tdnet.bitstream.header import step_of
from tdnet.limits import DEFAULT_LIMITS
from tdnet_kernels.tucker import layer
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.data.pictures import to_tensor
from tdnet_train.entropy.bottleneck import through_layer
from tdnet_train.entropy.rounding import round_broadly, round_narrowly
from tdnet_train.recipes import RECIPES
from tests.kernels.cuda.layer_cases import truncations
from tests.support import CHECKPOINT, photo, sparse_tile


@pytest.mark.parametrize("truncation", truncations(4)[1:], ids=["aligned", "paper", "old"])
def test_the_batched_layer_of_training_gives_the_values_of_deployment(truncation, random):
    tiles = np.stack([sparse_tile(random, 20, 20, 32, 20) for _ in range(3)])
    sent = through_layer(torch.from_numpy(tiles).permute(0, 3, 1, 2), truncation)
    symbols, kept, restored = (
        part.permute(0, 2, 3, 1).numpy()
        for part in (sent.rounding.symbols, sent.kept, sent.received)
    )
    for index, tile in enumerate(tiles):
        code = layer.quantize(layer.decompose(tile, truncation), truncation)
        assert np.array_equal(symbols[index], code.symbols)
        assert_allclose(
            restored[index], layer.reconstruct(layer.dequantize(code, truncation)), atol=1e-3
        )
        assert kept[index, ..., 4:].sum() == np.prod(truncation.tile_ranks(20, 20, 32))


def test_the_rounding_gradient_is_the_true_change_in_error():
    latent, target = torch.tensor([0.25, -1.25], requires_grad=True), torch.tensor([0.8, -1.0])
    symbols, nudge, _, curvature = round_broadly(latent)
    ((symbols + nudge - target) ** 2 + curvature).sum().backward()
    assert_allclose(latent.grad, [0.2**2 - 0.8**2, 0 - 1.0], atol=1e-6)  # error above less below


def test_narrow_rounding_passes_large_values_straight_through():
    latent = torch.tensor([0.25, 30.1], requires_grad=True)
    symbols, nudge, _, curvature = round_narrowly(latent)
    ((symbols + nudge - torch.tensor([0.8, 29.0])) ** 2 + curvature).sum().backward()
    assert_allclose(latent.grad, [(0.2**2 - 0.8**2) / 2, 2 * (30 - 29)], atol=1e-6)


@pytest.mark.parametrize("quality", [20, 50, 90])
def test_the_real_stream_is_as_long_as_training_estimates(codec, quality):
    picture = photo(320, 320)
    file = container.unpack(codec.encode(picture, quality=quality), DEFAULT_LIMITS)
    step = torch.tensor([step_of(file.header.step_code)])
    trainable = load_checkpoint(CHECKPOINT)[0]
    send = partial(RECIPES[trainable.settings.arch].send, truncation=None)
    with torch.no_grad():
        estimate = trainable(to_tensor([picture]), step, send).bpp.item()
    assert 8 * len(file.tiles[0]) / 320**2 == pytest.approx(estimate, rel=0.03)
