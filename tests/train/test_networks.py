import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from tdnet.bitstream import container
from tdnet.limits import DEFAULT_LIMITS
from tdnet_kernels.tucker import layer
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.data.pictures import to_tensor
from tdnet_train.entropy.rounding import round_latent
from tdnet_train.loop.calibration import fit_boundaries
from tdnet_train.networks import build_network
from tdnet_train.networks.lapped import lapped_basis
from tdnet_train.recipes import losses
from tdnet_train.settings import ModelSettings
from tdnet_train.trainable import TrainableCodec, through_layer
from tests.kernels.cuda.layer_cases import truncations
from tests.support import CHECKPOINT, photo, sparse_tile

TABLE_I = [(160, 64), (160, 256), (80, 128), (80, 320), (40, 256), (40, 640), (40, 32)]
TABLE_II = [(40, 256), (40, 640), (80, 160), (80, 352), (160, 88), (160, 280), (320, 70), (320, 3)]
TABLE_II += [(320, 64)] * 5 + [(320, 3)]


def test_every_activation_size_of_the_papers_tables():
    network = build_network("paper", "paper", 1).to("meta")
    features, sizes = torch.empty(1, 3, 320, 320, device="meta"), []
    for row in (*network.encoder, *network.deconvolution, *network.reconstruction):
        features = row(features)
        sizes.append(tuple(features.shape[1:]))
    assert sizes == [(channels, side, side) for side, channels in TABLE_I + TABLE_II]
    assert isinstance(network.encoder[-1][-1], nn.Sigmoid)


def test_the_papers_network_starts_from_he_initialisation_and_scales_with_width():
    weight = build_network("paper", "paper", 0.5).encoder[4][0].weight
    assert weight.shape == (128, 160, 3, 3)
    assert weight.std().item() == pytest.approx((2 / (1 + 0.25**2) / (160 * 9)) ** 0.5, rel=0.02)


def test_the_lapped_transform_has_the_published_coding_gain():
    *_, variances = lapped_basis(8, 0.95)
    assert -10 * variances.log10().mean().item() == pytest.approx(9.615, abs=0.005)


def test_the_compact_network_starts_as_a_transform_and_its_inverse():
    network, step = build_network("compact", "aligned", 0.1), torch.full((1, 1, 1, 1), 1e-4)
    grey = torch.rand(1, 1, 32, 64).expand(1, 3, 32, 64)
    assert_allclose(network.decode(network.encode(grey, step), step)[1].detach(), grey, atol=1e-4)


@pytest.mark.parametrize("arch", ["compact", "paper"])
def test_nothing_reaches_further_than_the_stated_halo(arch):
    network, step = build_network(arch, "aligned", 0.1), torch.full((1, 1, 1, 1), 0.2)
    for weight in network.parameters():
        weight.data += 0.03 * torch.randn_like(weight)
    with torch.no_grad():
        picture, start = torch.rand(1, 3, 32, 256), 16
        latent = network.encode(picture, step)
        cut = start - network.encoder_halo
        assert_allclose(
            network.encode(picture[..., 8 * cut :], step)[..., start - cut :],
            latent[..., start:],
            atol=2e-4,
        )
        cut = start - network.decoder_halo
        part = network.decode(latent[..., cut:], step)[1][..., 8 * (start - cut) :]
        assert_allclose(part, network.decode(latent, step)[1][..., 8 * start :], atol=1e-5)


@pytest.mark.parametrize("truncation", truncations(4)[1:], ids=["aligned", "paper"])
def test_the_batched_layer_of_training_gives_the_values_of_deployment(truncation, random):
    tiles = np.stack([sparse_tile(random, 20, 20, 32, 20) for _ in range(3)])
    symbols, kept, restored = (
        part.permute(0, 2, 3, 1).numpy()
        for part in through_layer(torch.from_numpy(tiles).permute(0, 3, 1, 2), truncation)
    )
    for index, tile in enumerate(tiles):
        code = layer.quantize(layer.decompose(tile, truncation), truncation)
        assert np.array_equal(symbols[index], code.symbols)
        assert_allclose(restored[index], layer.reconstruct(layer.dequantize(code)), atol=1e-3)
        assert kept[index, ..., 4:].sum() == np.prod(truncation.tile_ranks(20, 20, 32))


def test_the_papers_gradient_passes_straight_through_and_has_no_rate_term(monkeypatch):
    codec = TrainableCodec(ModelSettings("paper", "aligned", 0.1))
    latent = torch.randn(2, 32, 8, 8, requires_grad=True)
    monkeypatch.setattr(codec.network, "encode", lambda *_: latent)
    monkeypatch.setattr(codec.network, "decode", lambda received, _: (received, received))
    output = codec(torch.rand(2, 3, 64, 64), torch.ones(2), codec.truncation(3))
    assert not torch.allclose(output.final, latent, atol=0.1)
    weights = torch.randn_like(latent)
    ((output.final * weights).sum() + output.bpp.sum()).backward()
    assert torch.equal(latent.grad, weights)


def test_the_peaks_of_tiles_of_all_sizes_take_one_chunk_between_them(monkeypatch):
    codec = TrainableCodec(ModelSettings("paper", "paper", 0.1))
    latent = 2 + 0.1 * torch.randn(1, 32, 40, 40, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(codec.network, "encode", lambda *_: latent)
    boundaries = fit_boundaries(codec, torch.zeros(1, 3, 320, 320), 10)[4]
    lower, upper = (boundary * codec.settings.groups[4].step for boundary in boundaries)
    smallest_peak = 2 * (32 * 10 * 10) ** 0.5
    assert lower < smallest_peak / 10 < upper < smallest_peak


def test_the_papers_loss_is_coarse_plus_four_tenths_of_final():
    pictures = torch.zeros(1, 3, 8, 8)
    output = losses.Output(pictures + 0.2, pictures + 0.1, torch.ones(1), torch.zeros(1))
    assert losses.paper_loss(output, pictures, "mse").item() == pytest.approx(0.04 + 0.4 * 0.01)


def test_the_rounding_gradient_is_the_true_change_in_error():
    latent, target = torch.tensor([0.25, -1.25], requires_grad=True), torch.tensor([0.8, -1.0])
    symbols, nudge, direction = round_latent(latent)
    ((symbols + nudge - target) ** 2 + direction * nudge).sum().backward()
    assert_allclose(latent.grad, [0.2**2 - 0.8**2, 0 - 1.0], atol=1e-6)  # error above less below


@pytest.mark.parametrize("quality", [20, 50, 90])
def test_the_real_stream_is_as_long_as_training_estimates(codec, quality):
    picture = photo(320, 320)
    file = container.unpack(codec.encode(picture, quality=quality), DEFAULT_LIMITS)
    step = torch.tensor([container.step_of(file.header.step_code)])
    with torch.no_grad():
        estimate = load_checkpoint(CHECKPOINT)[0](to_tensor([picture]), step).bpp.item()
    assert 8 * len(file.tiles[0]) / 320**2 == pytest.approx(estimate, rel=0.03)


@pytest.mark.parametrize("arch", ["compact", "paper"])
def test_mixed_precision_stays_near_full_precision(arch):
    codec = (
        load_checkpoint(CHECKPOINT)[0]
        if arch == "compact"
        else TrainableCodec(ModelSettings("paper", "aligned", 0.1))
    )
    arguments = to_tensor([photo(64, 64)] * 2), torch.full((2,), 0.1), codec.truncation(1), 1
    with torch.autocast("cpu", torch.bfloat16):
        mixed = codec(*arguments)
    errors = [
        losses.distortion(output.final, arguments[0], "mse")
        for output in (mixed, codec(*arguments))
    ]
    assert_allclose(errors[0].detach(), errors[1].detach(), rtol=0.1)
    (errors[0] + mixed.bpp).sum().backward()
    assert all(weight.grad.isfinite().all() for weight in codec.network.parameters())
