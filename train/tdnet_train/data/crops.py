"""Where a batch's crops lie and how they are varied, on whatever device draws the numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

_GENERATED_SHARE, _ENLARGED_SHARE, _REDUCED_SHARE = 0.08, 0.22, 0.2
_MOST_REDUCED = 2
_LOBES = 3  # of the Lanczos filter


class Places(NamedTuple):
    """Each is (B,)."""

    picture: Tensor
    top: Tensor
    left: Tensor
    span: Tensor  # the pixels a side that make the crop
    generated: Tensor  # whether a generated picture takes this one's place


class Windows(NamedTuple):
    pixels: Tensor  # uint8 (B, side, side, 3); the crop comes from the top left
    span: Tensor
    generated: Tensor


class Cropping(NamedTuple):
    side: int
    count: int  # type: ignore[assignment]
    augment: bool

    @property
    def window(self) -> int:
        return self.side * _MOST_REDUCED if self.augment else self.side

    def places(self, sizes: Tensor, random: torch.Generator) -> Places:
        """`sizes` has each picture's height and width."""
        picture = torch.randint(len(sizes), (self.count,), generator=random, device=sizes.device)
        kind, scaling, amount, *corner = self._uniform(5, random)
        generated = (kind < _GENERATED_SHARE) & self.augment
        scale = torch.where(scaling < _ENLARGED_SHARE, 1 / (1.2 + 2.3 * amount), 1)
        scale = torch.where(scaling > 1 - _REDUCED_SHARE, _MOST_REDUCED - 0.7 * amount, scale)
        span = (self.side * torch.where(generated | (not self.augment), 1, scale)).round().long()
        room = (sizes[picture].T - span).clamp(min=0)
        top, left = torch.minimum((torch.stack(corner) * (room + 1)).long(), room) * ~generated
        return Places(picture, top, left, span, generated)

    def crops(self, windows: Windows, random: torch.Generator) -> Tensor:
        """(B, 3, side, side), in whole levels of 1 / 255."""
        levels = windows.pixels.permute(0, 3, 1, 2).float()
        if self.augment:
            plain = levels[..., : self.side, : self.side]
            varied = self._varied(self._resized(levels, windows.span), random)
            levels = torch.where(windows.generated.view(-1, 1, 1, 1), plain, varied)
        for axis, chance in zip((2, 3), self._uniform(2, random), strict=True):
            levels = torch.where(chance.view(-1, 1, 1, 1) < 0.5, levels.flip(axis), levels)
        return (levels / 255).contiguous(memory_format=torch.channels_last)

    def _uniform(self, rows: int, random: torch.Generator) -> Tensor:
        return torch.rand(rows, self.count, generator=random, device=random.device)

    def _resized(self, levels: Tensor, span: Tensor) -> Tensor:
        """Enlarged crops are as smooth as large pictures, and reduced ones have sharp colour."""
        span = span.view(-1, 1, 1, 1)
        centres, scale = torch.arange(self.window, device=span.device) + 0.5, span / self.side
        distance = (centres - scale * centres[: self.side, None]) / scale.clamp(min=1)
        taps = distance.sinc() * (distance / _LOBES).sinc()
        taps = taps * ((distance.abs() < _LOBES) & (centres < span))
        taps = taps / taps.sum(3, keepdim=True)
        return (taps @ levels @ taps.mT).clamp(0, 255)

    def _varied(self, levels: Tensor, random: torch.Generator) -> Tensor:
        """What a small set has too little of: vivid, grey, dark and grainy pictures."""
        chances, amounts = (self._uniform(rows, random)[..., None, None, None] for rows in (5, 3))
        levels = torch.where(chances[0] < 0.3, levels.mT, levels)
        grey, saturation = levels.mean(1, keepdim=True), (1.5 * amounts[0] - 0.1).clamp(min=0)
        levels = torch.where(chances[1] < 0.4, grey + (levels - grey) * saturation, levels)
        colours = self._uniform(3, random).T.argsort(1)[..., None, None].expand_as(levels)
        levels = torch.where(chances[2] < 0.1, levels.gather(1, colours), levels)
        levels = levels * torch.where(chances[3] < 0.3, 0.5 + 0.9 * amounts[1], 1)
        grain = torch.randn(grey.shape, generator=random, device=random.device)
        levels = levels + grain * torch.where(chances[4] < 0.15, 0.5 + 2.5 * amounts[2], 0)
        return levels.round().clamp(0, 255)


def mirrored(start: Tensor, count: int, size: Tensor | int) -> Tensor:
    """`count` places from `start`, on a side that is mirrored wherever they pass its end."""
    places = (start + torch.arange(count, device=start.device)) % (2 * size)
    return torch.minimum(places, 2 * size - 1 - places)
