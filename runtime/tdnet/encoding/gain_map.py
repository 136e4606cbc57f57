"""A picture's gain map is coded as a small .tdn file of its own, at a rate to suit the target."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from tdnet.encoding.rate.target import RateTarget
from tdnet.encoding.request import Request
from tdnet.errors import TDNetError, notices_to, notify
from tdnet.images.picture import Picture
from tdnet.support.attempts import Attempt, result_of

Encode = Callable[[Sequence[Picture], Request], list[Attempt[bytes]]]

_SHARE_OF_A_SIZE = 1 / 8  # at most; cameras give it from a fiftieth to a fifth


def gain_map_file(picture: Picture, request: Request, encode: Encode) -> bytes:
    """The result is empty if there is no map, or no room for it."""
    if (gain_map := picture.gain_map) is None:
        return b""

    def coded(target: RateTarget) -> bytes:
        aimed = replace(request, target=target, rate=target.rate(request.model))
        with notices_to(lambda _: None):  # they would seem to be about the main picture
            return result_of(*encode([gain_map], aimed))

    target, (height, width, _) = request.target, picture.pixels.shape
    size = target.size or (target.bpp or 0) * height * width / 8
    data = coded(RateTarget() if size or target.psnr else target)
    if not size or len(data) <= size * _SHARE_OF_A_SIZE:
        return data
    try:
        return coded(RateTarget(size=int(size * _SHARE_OF_A_SIZE)))
    except TDNetError:
        notify("so small a file has no room for the picture's HDR gain map, which was left out.")
        return b""
