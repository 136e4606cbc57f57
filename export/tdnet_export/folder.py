"""An engine folder is written whole, or not at all."""

import hashlib
import io
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdnet.errors import TDNetError
from tdnet.model.catalogue import Catalogue
from tdnet.model.float_graphs import SUFFIX, with_weights
from tdnet.model.folder import GRAPH_PORTS, SYNTHESIS, TABLES, Model
from tdnet.model.manifest import MANIFEST, Manifest, facts_of
from tdnet_export.graphs import decoder_macs, export_graph, float_twin, frozen_network, graph_names
from tdnet_export.install import install
from tdnet_export.verify import check_graphs
from tdnet_train.entropy.tables import Tables, integer_tables
from tdnet_train.trainable import TrainableCodec


def model_id(codec: TrainableCodec, tables: Tables) -> str:
    """The id is a hash of all that decoding depends on, and of nothing else."""
    settings = codec.settings
    digest = hashlib.sha256(f"{settings.arch} {settings.layer}".encode())
    if settings.layer == "paper" and settings.layer_revision > 1:  # older ids had none
        digest.update(f" {settings.layer_revision}".encode())
    if settings.centred:
        digest.update(b" centred")
    parts = codec.network.decoder_parts()
    weights = [weight.detach().numpy() for part in parts for weight in part.parameters()]
    for array in (*weights, *(tables[name] for name in sorted(tables))):
        digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()[:8]


def export_folder(
    codec: TrainableCodec, folder: Path, precision: str, force: bool, checkpoint: Path | None = None
) -> Model:
    network, tables = codec.network, integer_tables(codec)
    identity = model_id(codec, tables)
    _check_target(folder, identity, force)
    frozen = frozen_network(codec, precision)
    graphs = {name: export_graph(frozen, name) for name in graph_names(network)}
    twins = {name: float_twin(graph) for name, graph in graphs.items()}
    whole = {name + SUFFIX: with_weights(twin, graphs[name]) for name, twin in twins.items()}
    check_graphs(network, graphs | whole, precision)
    files = {f"{name}.onnx": graph for name, graph in graphs.items()} | {TABLES: _archive(tables)}
    files |= {name + SUFFIX: twin for name, twin in twins.items()}
    if weights := frozen_network(codec, "fp32").native_weights():
        files[SYNTHESIS] = _archive({name: weight.numpy() for name, weight in weights.items()})
    manifest = Manifest(
        model_id=identity,
        arch=codec.settings.arch,
        tucker=codec.settings.layer,
        tucker_revision=codec.settings.layer_revision,
        precision=precision,
        channels=network.channels,
        base_channels=network.base_channels,
        mean_planes=network.mean_planes,
        encoder_halo=network.encoder_halo,
        decoder_halo=network.decoder_halo,
        section_tiles=network.section_tiles,
        decoder_macs=decoder_macs(network),
        groups=codec.settings.groups,
        quality_steps=network.quality_steps,
        sha256={name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
        dynamic_batch=True,
        **facts_of(codec.settings.arch, codec.settings.layer),
    )
    with suppress(TDNetError):  # a shipped model, exported again, keeps its fitted forecast
        manifest = replace(manifest, response=Catalogue().for_decoding(identity).manifest.response)
    install(files | {MANIFEST: manifest.to_json().encode()}, folder, checkpoint)
    return Model(folder)


def _archive(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    archive = io.BytesIO()
    in_order = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    np.savez(archive, allow_pickle=False, **in_order)  # deflating would slow each cold start
    return archive.getvalue()


def _check_target(folder: Path, identity: str, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise TDNetError(f"{folder} is a file; give -o a folder.")
    ours = (MANIFEST, TABLES, *(f"{name}.onnx" for name in GRAPH_PORTS))
    if force or not any((folder / name).exists() for name in ours):
        return
    try:
        if Model(folder).manifest.model_id == identity:
            return
    except TDNetError:
        pass
    raise TDNetError(
        f"{folder} holds another model, and its .tdn files need it; give another -o, or --force."
    )
