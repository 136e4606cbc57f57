"""The light network: an invertible linear codec whose step follows the picture, and a small filter.

    picture -> 8 x 8 lapped transform -> 189 detail channels -> / step map -> shaped for rounding
                                      -> 3 mean planes -> 4 x 4 lapped transform -> packed in place

The step map comes from the decoded mean planes. Nothing between the symbols and the synthesis mixes
channels, so a decoder need only add up the filters of the few symbols that are not zero.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tdnet.bitstream.tiling import STRIDE
from tdnet_kernels.tiles import MEAN_BLOCK
from tdnet_train.networks import lapped
from tdnet_train.networks.base import (
    CELL,
    TRAINED_STEPS,
    ContextShape,
    Network,
    cells_to_pixels,
    scaled,
    step_feature,
    to_bytes,
    to_interleaved,
    to_planar,
)
from tdnet_train.networks.compact import CompactNetwork
from tdnet_train.networks.edge_smoother import FADE_STEPS, EdgeSmoother
from tdnet_train.networks.inverse_pair import InversePair
from tdnet_train.networks.lapped import CHANNELS, MEAN_CHANNELS, PLANES
from tdnet_train.networks.light_layers import (
    CELL_AREA,
    LightFilter,
    MeanScale,
    StepMap,
    relative,
)
from tdnet_train.networks.shaper import Shaper

# Pure white and black are coded this many steps further out, so that they come back exactly.
_OVERSHOOT = 0.05
_HALF_LEVEL = 0.5 / 255
_FITTED_CHANNELS = 16  # when a transform is fitted, channel k counts 1 / (1 + k / this)


class LightNetwork(Network):
    channels = CHANNELS
    base_channels = CHANNELS // 8
    mean_planes = PLANES
    encoder_halo = 12
    decoder_halo = 8
    section_tiles = 4
    context = ContextShape(summary=64, state=32, band=32)  # a band of one run of the coder's sums
    quality_steps = ((0, 1.0), (5, 0.535), (50, 0.17), (95, 0.046), (100, 0.0095))

    def __init__(self, width: float) -> None:
        super().__init__()

        def wide(channels: int) -> int:
            return scaled(channels, width, 16)

        self.transform = InversePair(STRIDE, lapped.frequencies_by_energy())
        self.mean_transform = InversePair(MEAN_BLOCK, lapped.frequencies(MEAN_BLOCK))
        self.mean_scale, self.step_map = MeanScale(), StepMap(wide(16))
        self.shaper = Shaper(CHANNELS, wide(80), 3, hints=wide(16))
        self.mean_shaper = Shaper(MEAN_CHANNELS, wide(48), 1)
        self.filter = LightFilter(colour=wide(16), luma=wide(48), width=wide(16), hints=wide(16))
        self.smoother = EdgeSmoother()
        self.colours = nn.Buffer(lapped.opponent_colours(), persistent=False)
        self.varying = nn.Buffer(lapped.varying_means(), persistent=False)
        to_rgb = torch.einsum("pc,ij->pijc", self.colours, torch.eye(CELL_AREA))
        # From a cell by plane to a cell by pixel.
        self.cell_to_rgb = nn.Buffer(to_rgb.reshape(PLANES * CELL_AREA, -1), persistent=False)

    def encode(self, picture: Tensor, step: Tensor) -> Tensor:
        return to_planar(self._latent(to_interleaved(picture), 1, step))

    def encode_pixels(self, pixels: Tensor, step: Tensor) -> Tensor:
        return self._latent(pixels.float(), 255, step)

    def _latent(self, pixels: Tensor, white: float, step: Tensor) -> Tensor:
        """Both arrays have channels last, so that a graph need not reorder any large one."""
        log_step, trust = step_feature(step), _trust(step)
        centred, inside = pixels - white / 2, white * (0.5 - _HALF_LEVEL)
        boost = _OVERSHOOT / _HALF_LEVEL / white  # of what lies beyond `inside`: white or black
        gain = 1 / (white * step) + boost
        boosted = centred - centred.clamp(-inside, inside) * (boost / gain)
        coefficients = self.transform.analyse(boosted, self.colours, gain)  # in steps
        planes, detail = torch.split(coefficients, [PLANES, CHANNELS - PLANES], 3)

        means = lapped.analyse(to_planar(planes), self.mean_transform.analysis(), MEAN_BLOCK)
        means = self.mean_scale.compress(means, step, log_step)
        move = self.mean_shaper(means, means * self.varying, log_step)
        means = means + trust * self.varying * move.clamp(-1, 1)

        decoded = self._mean_planes(means.detach().round(), step).detach()
        gains, hints = self.step_map(decoded, step, log_step)
        detail = detail / gains
        beside = to_interleaved(relative(decoded)), to_interleaved(hints)
        move = self.shaper.moves(detail, detail.detach(), log_step, beside)
        packed = to_interleaved(F.pixel_shuffle(means, MEAN_BLOCK))
        return torch.cat([packed, detail + trust * move.clamp(-1, 1)], 3)

    def decode(self, latent: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The coarse picture is of no use to this network's losses, so it is the final one too."""
        picture = to_planar(cells_to_pixels(self._cells(to_interleaved(latent), step) * step + 0.5))
        return picture, picture

    def decode_pixels(self, latent: Tensor, step: Tensor) -> Tensor:
        return to_bytes(cells_to_pixels(self._cells(latent, step) * (255 * step) + 128))

    def preview_pixels(self, means: Tensor, step: Tensor) -> Tensor:
        """The latent's mean planes, channels last, to uint8 with one pixel a position."""
        planes = self._mean_planes(F.pixel_unshuffle(to_planar(means), MEAN_BLOCK), step)
        return to_bytes(to_interleaved(planes) @ self.colours * (255 / STRIDE * step) + 128)

    def decoder_parts(self) -> list[nn.Module]:
        return [*self.shared_parts(), self.filter, self.smoother]

    def shared_parts(self) -> list[nn.Module]:
        return [self.mean_scale, self.mean_transform, self.step_map, self.transform]

    def reducible_parts(self) -> list[nn.Module]:
        # The rest carries whole pictures in steps, or multiplies them: too much for 11 bits.
        return [self.shaper, self.filter.gates]

    def mean_filters(self) -> Tensor:
        return self.mean_transform.synthesis() * self.mean_scale.bias.exp()[..., None]

    def freeze(self) -> None:
        super().freeze()
        self.transform.freeze()
        self.mean_transform.freeze()

    def native_weights(self) -> dict[str, Tensor]:
        """The names and shapes are those of docs/format.md. Call `freeze` first."""
        weights = {
            "trained_steps": torch.tensor(TRAINED_STEPS),
            "synthesis": self.transform.synthesis(),
            "mean_synthesis": self.mean_transform.synthesis(),
            "smoother.steps": torch.tensor(FADE_STEPS),
        }
        for part in ("mean_scale", "step_map", "filter", "smoother"):
            for name, weight in self.get_submodule(part).named_parameters():
                weights[f"{part}.{name}"] = weight.flatten() if weight.ndim == 3 else weight
        return weights

    def take_from(self, compact: CompactNetwork) -> None:
        """Start from a compact network of the same width: its transforms, and its shapers."""
        synthesis, analysis = (
            torch.einsum("kcyx,pc->kpyx", bank.filters, self.colours)
            for bank in (compact.synthesis, compact.analysis)
        )
        importance = 1 / (1 + torch.arange(CHANNELS) / _FITTED_CHANNELS)
        gains = self.transform.fit(synthesis, analysis, importance)
        mean_gains = self.mean_transform.fit(
            compact.mean_synthesis.filters, compact.mean_analysis.filters, torch.ones(MEAN_CHANNELS)
        )
        slopes = compact.channel_steps["slope"]
        shaper = compact.shaper.state_dict()
        missing = self.shaper.body.first.in_channels - compact.shaper.body.first.in_channels
        shaper["body.first.weight"] = F.pad(shaper["body.first.weight"], (0, 0, 0, 0, 0, missing))
        self.shaper.load_state_dict(shaper)
        self.mean_shaper.load_state_dict(compact.mean_shaper.state_dict())

        def by_mean_channel(values: Tensor) -> Tensor:
            return values[:PLANES].flatten().repeat_interleave(MEAN_BLOCK**2).view(-1, 1, 1)

        with torch.no_grad():
            self.step_map.get_parameter("last.bias").copy_(gains[PLANES:])
            self.step_map.slope.copy_(slopes[PLANES:])
            self.mean_scale.bias.copy_(mean_gains.view(-1, 1, 1) + by_mean_channel(gains))
            self.mean_scale.slope.copy_(by_mean_channel(slopes))

    def _mean_planes(self, blocks: Tensor, step: Tensor) -> Tensor:
        coefficients = self.mean_scale.expand(blocks, step, step_feature(step))
        return lapped.synthesise_means(coefficients, self.mean_transform.synthesis())

    def _cells(self, latent: Tensor, step: Tensor) -> Tensor:
        """The picture as cells of RGB pixels, in steps from mid-grey. Channels are last."""
        log_step = step_feature(step)
        packed, detail = torch.split(latent, [PLANES, CHANNELS - PLANES], 3)
        planes = self._mean_planes(F.pixel_unshuffle(to_planar(packed), MEAN_BLOCK), step)
        # The encoder follows the same map, so a change in it is no error of the means.
        gains, hints = self.step_map(planes.detach(), step, log_step)
        coefficients = torch.cat([to_interleaved(planes), detail * gains], 3)
        filters, signs = self.transform.synthesis(), self.transform.signs
        bordered = lapped.synthesise(coefficients, filters, signs, STRIDE, CELL, "plane y x")
        cells = bordered[:, 1:-1, 1:-1] + _trust(step) * self.filter(bordered, hints, log_step)
        with torch.autocast(latent.device.type, enabled=False):
            return torch.matmul(cells + self.smoother(cells, step), self.cell_to_rgb)


def _trust(step: Tensor) -> Tensor:
    """Below the trained steps, shapers and filter fade out and leave the exact transforms."""
    return (step / TRAINED_STEPS[0]).clamp(max=1)
