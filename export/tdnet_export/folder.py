"""Writing an engine folder: whole, or not at all."""

import hashlib
import io
from pathlib import Path

import numpy as np

from tdnet.engine.folder import GRAPH_PORTS, TABLES, Model
from tdnet.engine.manifest import MANIFEST, Manifest
from tdnet.errors import TDNetError
from tdnet_export.graphs import decoder_macs, export_graph, graph_names
from tdnet_export.install import install
from tdnet_export.tables import Tables, integer_tables
from tdnet_export.verify import check_graphs
from tdnet_train.trainable import TrainableCodec

# With the shipped model, quality 5, 50 and 95 give about 0.12, 0.5 and 1.8 bits a pixel.
QUALITY_STEPS = ((0, 1.0), (5, 0.51), (50, 0.165), (95, 0.043), (100, 0.008))


def model_id(codec: TrainableCodec, tables: Tables) -> str:
    """A hash of all that decoding depends on, and of nothing else."""
    settings = codec.settings
    digest = hashlib.sha256(f"{settings.arch} {settings.layer}".encode())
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
    graphs = {name: export_graph(network, name, precision) for name in graph_names(network)}
    check_graphs(network, graphs, precision)
    archive = io.BytesIO()
    np.savez(archive, allow_pickle=False, **tables)  # deflating would slow each cold start
    files = {f"{name}.onnx": graph for name, graph in graphs.items()} | {TABLES: archive.getvalue()}
    manifest = Manifest(
        model_id=identity,
        arch=codec.settings.arch,
        layer=codec.settings.layer,
        precision=precision,
        channels=network.channels,
        base_channels=network.base_channels,
        mean_planes=network.mean_planes,
        encoder_halo=network.encoder_halo,
        decoder_halo=network.decoder_halo,
        piece_tiles=network.piece_tiles,
        decoder_macs=decoder_macs(network),
        groups=codec.settings.groups,
        quality_steps=QUALITY_STEPS,
        sha256={name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
    )
    install(files | {MANIFEST: manifest.to_json().encode()}, folder, checkpoint)
    return Model(folder)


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
