"""The architectures, by name."""

from tdnet_train.networks.base import Network
from tdnet_train.networks.compact import CompactNetwork
from tdnet_train.networks.light import LightNetwork
from tdnet_train.networks.paper import PaperNetwork

__all__ = ["Network", "build_network"]


def build_network(arch: str, layer: str, width: float, centred: bool = False) -> Network:
    if arch == "light":
        return LightNetwork(width)
    if arch == "compact":
        return CompactNetwork(width)
    return PaperNetwork(width, aligned=layer == "aligned", centred=centred)
