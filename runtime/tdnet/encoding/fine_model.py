"""A deep picture's finest files need the default model, whichever the tune has chosen.

The model tuned for PSNR levels off, and only 8-bit pictures have an exact layer to mend that.
"""

from collections.abc import Sequence
from dataclasses import replace

from tdnet.encoding.encode import encode_pictures
from tdnet.encoding.request import Request
from tdnet.images.picture import Picture
from tdnet.support.attempts import Attempt

_LEVELLING_QUALITY, _LEVELLING_PSNR = 97, 48  # above these, the default model has the better PSNR


def encode_with_fit_models(
    pictures: Sequence[Attempt[Picture]], request: Request
) -> list[Attempt[bytes]]:
    target, default = request.target, request.decoder.models.default
    if request.model is default or not any(map(_is_deep, pictures)):
        return encode_pictures(pictures, request)
    finer = replace(request, model=default, rate=target.rate(default))
    is_fine = (target.quality or 0) > _LEVELLING_QUALITY or (target.psnr or 0) > _LEVELLING_PSNR

    def encode_one(picture: Attempt[Picture]) -> Attempt[bytes]:
        (data,) = encode_pictures([picture], finer if is_fine and _is_deep(picture) else request)
        is_missed = target.psnr and _is_deep(picture) and not (is_fine or isinstance(data, bytes))
        return encode_pictures([picture], finer)[0] if is_missed else data

    return request.machine.workers.map(encode_one, pictures)


def _is_deep(picture: Attempt[Picture]) -> bool:
    return isinstance(picture, Picture) and picture.depth is not None
