import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn

from tdnet_export.graphs import decoder_macs
from tdnet_train.networks import build_network
from tdnet_train.networks.lapped import lapped_basis

TABLE_I = [(160, 64), (160, 256), (80, 128), (80, 320), (40, 256), (40, 640), (40, 32)]
TABLE_II = [(40, 256), (40, 640), (80, 160), (80, 352), (160, 88), (160, 280), (320, 70), (320, 3)]
TABLE_II += [(320, 64)] * 5 + [(320, 3)]


def disturbed(arch):
    """A network in which no weight has its starting value, so that every path counts."""
    torch.manual_seed(0)
    network = build_network(arch, "aligned", 0.1)
    for weight in network.parameters():
        weight.data += 0.03 * torch.randn_like(weight)
    return network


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
    *_, variances = lapped_basis(8)
    assert -10 * variances.log10().mean().item() == pytest.approx(9.615, abs=0.005)


def test_the_compact_network_starts_as_a_transform_and_its_inverse():
    network, step = build_network("compact", "aligned", 0.1), torch.full((1, 1, 1, 1), 1e-4)
    grey = torch.rand(1, 1, 32, 64).expand(1, 3, 32, 64)
    assert_allclose(network.decode(network.encode(grey, step), step)[1].detach(), grey, atol=1e-4)


@pytest.mark.parametrize("arch", ["light", "compact", "paper"])
def test_nothing_reaches_further_than_the_stated_halo(arch):
    network, step = disturbed(arch), torch.full((1, 1, 1, 1), 0.2)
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


@pytest.mark.parametrize("axis", [2, 3])
@torch.no_grad()
def test_nothing_beyond_the_light_decoders_halo_changes_a_bit_on_any_side(axis):
    network, step = disturbed("light"), torch.full((1, 1, 1, 1), 0.5)
    latent = torch.randn(1, network.channels, 28, 28)

    def middle_block(halo):
        changed = 100 * torch.randn_like(latent)
        kept = axis, 12 - halo, 4 + 2 * halo
        changed.narrow(*kept).copy_(latent.narrow(*kept))
        return network.decode(changed, step)[1].narrow(axis, 8 * 12, 8 * 4)

    assert torch.equal(middle_block(network.decoder_halo), middle_block(12))
    assert not torch.equal(middle_block(network.decoder_halo - 4), middle_block(12))


@torch.no_grad()
def test_the_light_network_is_inverse_whatever_its_weights():
    network, step = disturbed("light"), torch.full((1, 1, 1, 1), 1e-3)
    for weight in network.transform.parameters():
        weight += 0.2 * torch.randn_like(weight)
    picture = torch.rand(1, 3, 32, 64)
    assert_allclose(network.decode(network.encode(picture, step), step)[1], picture, atol=1e-3)


@torch.no_grad()
def test_the_light_network_gives_a_flat_colour_no_detail_and_no_pattern():
    network, step = disturbed("light"), torch.full((1, 1, 1, 1), 0.2)
    colour = torch.tensor([0.9, 0.3, 0.6]).view(1, 3, 1, 1)
    symbols = network.encode(colour.expand(1, 3, 64, 64), step).round()
    assert symbols.count_nonzero() == 3 * 4  # each plane's mean in each of four blocks
    decoded = network.decode(symbols, step)[1]
    assert decoded.std((2, 3)).max() < 1e-5
    assert_allclose(decoded.mean((2, 3)), colour[..., 0, 0], atol=0.01)


def test_the_light_decoder_takes_under_one_and_a_half_thousand_macs_beyond_its_synthesis():
    dense_synthesis = 192 * 16 * 16 * 3 // 64
    assert decoder_macs(build_network("light", "aligned", 1)) - dense_synthesis < 1500
