"""A Move says where each point of a picture went when it was turned, cut or shrunk."""

from typing import NamedTuple

Size = tuple[int, int]

UPRIGHT = 1
SIDEWAYS = (5, 6, 7, 8)  # the orientations that exchange width and height


class Move(NamedTuple):
    """A picture of the size `before` was turned, cut at `origin` and shrunk to the size `after`."""

    before: Size
    after: Size
    orientation: int = UPRIGHT
    origin: tuple[int, int] = (0, 0)
    shrunk: tuple[float, float] = (1, 1)  # the pixels across and down that went into each

    @property
    def is_whole(self) -> bool:
        """Nothing was cut away from a picture that was not turned."""
        sides = zip(self.before, self.after, self.shrunk, strict=True)
        return all(round(after * times) >= before for before, after, times in sides)

    def point(self, x: float, y: float) -> tuple[float, float]:
        """Both ends are in pixels from the top left corner."""
        x = self.before[0] - x if self.orientation in (2, 3, 7, 8) else x
        y = self.before[1] - y if self.orientation in (3, 4, 6, 7) else y
        x, y = (y, x) if self.orientation in SIDEWAYS else (x, y)
        return (x - self.origin[0]) / self.shrunk[0], (y - self.origin[1]) / self.shrunk[1]

    def area(self, x: float, y: float, wide: float, high: float) -> list[float] | None:
        """Both ends are a centre and a size in pixels. None means that the centre was cut away."""
        centre = self.point(x, y)
        if not all(0 <= place <= side for place, side in zip(centre, self.after, strict=True)):
            return None
        corners = self.point(x - wide / 2, y - high / 2), self.point(x + wide / 2, y + high / 2)
        (left, right), (top, bottom) = (
            (max(min(ends), 0), min(max(ends), side))
            for *ends, side in zip(*corners, self.after, strict=True)
        )
        return [(left + right) / 2, (top + bottom) / 2, right - left, bottom - top]
