"""The start of a file may be enough to show its picture."""

from tdnet.bitstream.container import ABSENT, Container, Part
from tdnet.bitstream.exact_layer import read_pieces
from tdnet.bitstream.fields import NothingYetError


def check_holds_pixels(container: Container) -> None:
    if any(tile is not ABSENT for tile in container.tiles):
        return
    pieces = read_pieces(container, Part.EXACT) if Part.EXACT in container.parts else []
    if not any(piece.held for piece in pieces):
        raise NothingYetError


def notice_of_cut(container: Container) -> str:
    alpha = "; its alpha is missing, so it is opaque" if container.lacks_alpha else ""
    return (
        f"the file is cut short by {container.missing:,} bytes, so the picture is unchecked and "
        f"may lack detail and metadata{alpha}."
    )
