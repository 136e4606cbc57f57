"""What every backend does, and how one says that it cannot run here."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

from tdnet.bitstream.tiling import Box
from tdnet.errors import TDNetError
from tdnet.images.pixels import Pixels
from tdnet_kernels.tiles import TileCode, Truncation

if TYPE_CHECKING:
    from tdnet.learned.cuda.arrays import DeviceArray
    from tdnet.learned.cuda.views import View


class UnavailableError(TDNetError):
    """This machine lacks a GPU, a driver or a package that the backend needs."""


class Backend(Protocol):
    """Calls may come from several threads at once. Boxes are in the picture's latent.

    `colours` is a colour factor, which turns the pixels before the encoder and after the decoder.
    """

    name: str

    def analyse(
        self,
        pixels: Pixels,
        window: Box,
        tiles: Sequence[Box],
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> list[TileCode]:
        """Run the encoder on the pixels of `window`, then the layer on `tiles`, which lie in it."""

    def prepare_to_synthesise(self) -> None:
        """Begin, without waiting, whatever a first `synthesise` on this thread would load."""

    def synthesise(
        self,
        codes: Mapping[Box, TileCode],
        window: Box,
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> Pixels:
        """Undo the layer on tiles that cover `window`, then run the decoder on it."""

    def close(self) -> None: ...


class Destination(NamedTuple):
    """Where on the device a piece's pixels go."""

    view: "View"  # RGB or grey
    wanted: Box  # what that covers, in the picture's pixels


@runtime_checkable
class DeviceBackend(Backend, Protocol):
    """A backend with memory of its own. What its tiles leave uncovered of a window is zero."""

    lanes: int  # how many calls it can have under way

    def synthesise_into(
        self,
        destination: Destination,
        codes: Mapping[Box, TileCode],
        window: Box,
        step: float,
        truncation: Truncation | None,
        colours: bytes | None = None,
    ) -> None:
        """As `synthesise`, but the pixels stay on the device."""

    def empty(self, shape: tuple[int, ...]) -> "DeviceArray":
        """On the device that `synthesise_into` writes to."""

    def holds(self, pixels: object) -> bool:
        """Whether these are `DistantPixels` of which `analyse` takes a crop, with no padding."""
