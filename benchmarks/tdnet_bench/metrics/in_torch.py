"""The measures that run in PyTorch. This module is imported only when one of them is asked for."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path

from tdnet.images.pixels import Pixels
from tdnet_train.data.pictures import to_tensor
from tdnet_train.measures.cvvdp import BEST_SCORE, cvvdp_error
from tdnet_train.measures.cvvdp_hdr import hdr_cvvdp_error, nits_to_tensor
from tdnet_train.measures.resnet import RESNET, ResNetFeatures, resnet_distance


def cvvdp(original: Pixels) -> Callable[[Pixels], float]:
    theirs = to_tensor([original])
    return lambda decoded: BEST_SCORE - cvvdp_error(to_tensor([decoded]), theirs).item()


def hdr_cvvdp(original: Pixels) -> Callable[[Pixels], float]:
    """The pixels are nits."""
    theirs = nits_to_tensor(original)
    return lambda decoded: BEST_SCORE - hdr_cvvdp_error(nits_to_tensor(decoded), theirs).item()


def resnet(original: Pixels) -> Callable[[Pixels], float]:
    features = _network(os.environ.get(RESNET.option))
    theirs = features(to_tensor([original]))
    return lambda decoded: resnet_distance(features(to_tensor([decoded])), theirs).item()


@cache
def _network(file: str | None) -> ResNetFeatures:
    return ResNetFeatures.load(Path(file) if file else None)
