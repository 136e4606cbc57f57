"""Limits bound what one file may ask of the machine, before anything large is allocated."""

from dataclasses import dataclass

from tdnet.errors import TDNetError


@dataclass(frozen=True)
class Limits:
    """`max_metadata` is in bytes, for all of a file's metadata once it is unpacked."""

    max_pixels: int = 1 << 28
    max_side: int = 1 << 16
    max_metadata: int = 1 << 24

    def check_size(self, width: int, height: int) -> None:
        if width < 1 or height < 1:
            raise TDNetError(f"the picture is {width}x{height}; it needs at least one pixel.")
        if max(width, height) > self.max_side:
            raise TDNetError(
                f"the picture is {width}x{height}, past the limit of {self.max_side:,} a side; "
                "raise --max-side (Limits.max_side) if you trust it."
            )
        if width * height > self.max_pixels:
            raise TDNetError(
                f"the picture is {width}x{height}, past the limit of {self.max_pixels:,} pixels; "
                "raise --max-pixels (Limits.max_pixels) if you trust it."
            )

    def check_metadata(self, size: int) -> None:
        if size > self.max_metadata:
            raise TDNetError(
                f"the metadata takes {size:,} bytes, past the limit of {self.max_metadata:,}; "
                "raise --max-metadata (Limits.max_metadata) if you trust it."
            )


DEFAULT_LIMITS = Limits()
