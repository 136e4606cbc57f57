"""A model is data: an engine folder with two graphs, integer tables and a manifest."""

import io
import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.bitstream.header import GroupHeader
from tdnet.errors import TDNetError, reason
from tdnet.model import float_graphs, quick_read
from tdnet.model.manifest import (
    MANIFEST,
    MANIFEST_VERSION,
    Group,
    NewerManifestError,
    parse_manifest,
)
from tdnet.model.steps import step_code
from tdnet.support.cached import cached
from tdnet_kernels._native import LIGHT_CHANNELS
from tdnet_kernels.entropy.coder import TileCoder
from tdnet_kernels.synthesis.decoder import LightDecoder
from tdnet_kernels.tiles import Truncation

TABLES = "tables.npz"
SYNTHESIS = "synthesis.npz"  # the weights of a light network, for the native decoder
# Each graph's input and output. All of them also take "step".
GRAPH_PORTS = {
    "encoder": ("image", "latent"),
    "decoder": ("latent", "image"),
    "preview": ("means", "image"),
}


def ports_of(graph: str) -> tuple[str, str]:
    return GRAPH_PORTS[graph.removesuffix(float_graphs.SUFFIX)]


class Model:
    """An engine folder is checked as its parts are first needed."""

    def __init__(self, folder: str | os.PathLike[str], shipped: bool = False) -> None:
        self._shipped = shipped
        self.folder = os.path.normpath(folder)  # as messages name it
        self.location = os.path.realpath(folder)  # parts load late, perhaps after a chdir
        read = quick_read.read_manifest if shipped else parse_manifest
        try:
            self.manifest = read(self._read(MANIFEST))
        except NewerManifestError as newer:
            raise TDNetError(
                f"{self.folder} is an engine folder of version {newer.version} and this "
                f"TDNet reads up to {MANIFEST_VERSION}; upgrade tdnet."
            ) from None
        except (ValueError, KeyError, TypeError) as error:
            raise self.broken(f"{MANIFEST} is not valid: {reason(error)}") from error

    def graph(self, name: str) -> bytes:
        """It reads the ONNX file of "encoder", "decoder" or "preview", or its twin for floats."""
        self.require_graph(name)
        plain = name.removesuffix(float_graphs.SUFFIX)
        graph = self._verified(f"{plain}.onnx")
        return graph if name == plain else float_graphs.with_weights(self._verified(name), graph)

    def require_graph(self, name: str) -> None:
        if name.endswith(float_graphs.SUFFIX) and name not in self.manifest.sha256:
            raise TDNetError(
                f"the graphs of {self.folder} take only 8-bit pictures; export the model again "
                "with tdnet-export, or convert the picture to 8 bits."
            )

    @cached
    def can_encode(self) -> bool:
        """A model that is kept only for its files has no encoder."""
        return os.path.exists(os.path.join(self.location, "encoder.onnx"))

    @property
    def has_native_weights(self) -> bool:
        return SYNTHESIS in self.manifest.sha256

    def group(self, number: int) -> Group:
        groups = self.manifest.groups
        if not isinstance(number, int | np.integer) or not 1 <= number <= len(groups):
            raise TDNetError(
                f"there is no group {number}: this model has groups 1 to {len(groups)}; "
                "pick one of those."
            )
        return groups[number - 1]

    def truncation(
        self, group: GroupHeader | None, for_encoding: bool = False
    ) -> Truncation | None:
        """Only an encoder needs the chunks' boundaries, and so a group that this model has."""
        if group is None:
            return None
        boundaries = self.group(group.number).boundaries if for_encoding else ()
        aligned = self.manifest.tucker == "aligned"
        base, revision = self.manifest.base_channels, self.manifest.tucker_revision
        return Truncation(group.ranks, group.chunks, base, aligned, boundaries, revision)

    def quality_code(self, quality: float) -> int:
        qualities, steps = zip(*self.manifest.quality_steps, strict=True)
        return step_code(float(np.exp(np.interp(quality, qualities, np.log(steps)))))

    def quality_of(self, code: int) -> float:
        """This is the inverse of `quality_code`."""
        qualities = [quality for quality, _ in reversed(self.manifest.quality_steps)]
        return float(np.interp(code, [self.quality_code(each) for each in qualities], qualities))

    def broken(self, fault: str) -> TDNetError:
        return TDNetError(
            f"{self.folder} is not a usable engine folder ({fault}); make one with tdnet-export."
        )

    @cached
    def coder(self) -> TileCoder:
        manifest = self.manifest
        tables = self._arrays(TABLES)
        try:
            layout = [manifest.channels, manifest.base_channels, manifest.mean_planes]
            if tables["layout"].tolist() != layout:
                raise ValueError(f"its channels are not those of {MANIFEST}")
            return TileCoder(tables)
        except (ValueError, KeyError) as error:
            raise self.broken(f"{TABLES} is not valid: {reason(error)}") from error

    @cached
    def light_decoder(self) -> LightDecoder:
        manifest = self.manifest
        if manifest.channels != LIGHT_CHANNELS or not manifest.mean_planes:
            raise self.broken(f"it has {SYNTHESIS} but not the channels of a light network")
        coder, weights = self.coder, self._arrays(SYNTHESIS)
        try:
            return LightDecoder(coder, weights)
        except ValueError as error:
            raise self.broken(f"{SYNTHESIS} is not valid: {reason(error)}") from error

    def _arrays(self, name: str) -> dict[str, NDArray[Any]]:
        data = self._read(name) if self._shipped else self._verified(name)
        try:
            if self._shipped:
                return quick_read.read_arrays(data)
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                arrays = dict(archive)
            if any(array.dtype.kind not in "iuf" for array in arrays.values()):
                raise ValueError("it holds more than numbers")
        except Exception as error:  # zipfile, zlib and NumPy each have errors of their own
            raise self.broken(f"{name} is not valid: {reason(error)}") from error
        return arrays

    def _read(self, name: str) -> bytes:
        try:
            with open(os.path.join(self.location, name), "rb") as file:
                return file.read()
        except OSError as error:
            raise self.broken(f"{name}: {reason(error)}") from error

    def _verified(self, name: str) -> bytes:
        import hashlib

        data = self._read(name)
        if hashlib.sha256(data).hexdigest() != self.manifest.sha256.get(name):
            raise self.broken(f"{name} is damaged or from another export")
        return data
