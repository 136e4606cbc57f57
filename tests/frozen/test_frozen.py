"""What users stored must open for good. If a test here fails, mend the product, not the files."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from PIL import Image

import tdnet
from tdnet.bitstream import webp
from tdnet.bitstream.container import Part, unpack
from tdnet.bitstream.exact_layer import read_pieces
from tdnet.model.catalogue import Catalogue
from tdnet.model.folder import Model
from tdnet_export.folder import model_id
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.entropy.tables import integer_tables
from tdnet_train.recipes import recipe_for
from tests import reference_decoder
from tests.frozen.freeze import (
    MODES,
    beyond_8_bits,
    metadata_of,
    parsed_symbols,
    parsed_tiles,
    symbols_digest,
    tiny_training,
)
from tests.support import CHECKPOINT, COMPACT_CHECKPOINT, SHIPPED_MODELS, levels_apart, photo

RELEASES = sorted(index.parent for index in Path(__file__).parent.glob("*/index.json"))
V1, V2, V3 = (Path(__file__).with_name(name) for name in ("v1", "v2", "v3"))
STOPPED_RUNS = sorted(Path(__file__).parent.glob("*/*-stopped.pt"))
FILES = [
    pytest.param(release / f"{name}.tdn", entry, id=f"{release.name}/{name}")
    for release in RELEASES
    for name, entry in json.loads((release / "index.json").read_text()).items()
]
ENGINES = sorted(manifest.parent for manifest in Path(__file__).parent.glob("*/*/manifest.json"))
SHIPPED = [Model(folder) for folder in SHIPPED_MODELS.iterdir()]
VALUES = sorted(Path(__file__).parent.glob("*/*.npy"))


def release_and_name(path):
    return f"{path.parent.name}/{path.stem}"


def tolerance(data):
    """The result is the levels that docs/format.md allows between decoders."""
    found = tdnet.info(data)
    return 0 if found.lossless else 1 + found.colour_factor


def test_every_shipped_model_has_frozen_files():
    frozen = {tdnet.info(case.values[0].read_bytes()).model_id for case in FILES}
    assert frozen >= {model.manifest.model_id for model in SHIPPED}


def test_every_shipped_model_that_encodes_has_a_checkpoint_that_still_loads():
    """Users' own checkpoints of these networks are laid out like these."""
    paths = [CHECKPOINT, COMPACT_CHECKPOINT]
    codecs = [load_checkpoint(path)[0] for path in paths]
    in_use = {model.manifest.model_id for model in SHIPPED if model.can_encode}
    assert {model_id(codec, integer_tables(codec)) for codec in codecs} == in_use


def test_the_files_use_the_rare_parts_of_version_1(codec):
    (sloped,) = parsed_tiles(codec, (V1 / "slopes.tdn").read_bytes())
    assert all(np.count_nonzero(factor - np.diag(np.diag(factor))) for factor in sloped.factors[:2])
    (stretched,) = parsed_tiles(codec, (V1 / "stretched.tdn").read_bytes())
    assert stretched.ranges[-1, 1] > 256 * 6  # where the second of two even chunks would end
    assert parsed_symbols(codec, (V1 / "noise.tdn").read_bytes())[0][..., -1].any()
    parts = [unpack(file.read_bytes(), tdnet.Limits()).parts for file in V1.glob("*alpha*.tdn")]
    assert {part[Part.ALPHA].unpack()[0] for part in parts} == {0, 1, 2}


def test_the_files_use_every_feature_of_version_2(codec):
    files = {path.stem: unpack(path.read_bytes(), codec.limits) for path in V2.glob("*.tdn")}
    files = {name: file for name, file in files.items() if file.header.version == 2}
    later = {Part.OWN_ICC, Part.DEPTH, Part.MARKS, Part.GAIN_MAP, Part.GAIN_PARAMETERS}
    assert {kind for file in files.values() for kind in file.parts} == set(Part) - later
    modes = {codec.decode(path.read_bytes()).mode for path in V2.glob("mode-*.tdn")}
    assert modes == set(MODES)
    assert files["window"].header.window.left > 0
    assert files["exact-alpha"].header.exact_alpha
    assert files["colour-factor"].header.colours
    (piece,) = read_pieces(files["blended"], Part.EXACT)
    assert len(np.unique(webp.decompress(piece.stream)[..., 3])) > 2
    data = (V2 / "sketch.tdn").read_bytes()
    with pytest.warns(tdnet.TDNetWarning):
        early = codec.decode(data[: len(data) * 3 // 10], partial=True)
    folder = codec.models.for_decoding(files["sketch"].header.model_id).folder
    _, expected, _ = reference_decoder.decode(data, folder, "sketch")
    assert levels_apart(early, expected) <= 1


def test_the_files_use_every_feature_of_version_3(codec):
    files = {path.stem: unpack(path.read_bytes(), codec.limits) for path in V3.glob("*.tdn")}
    deep = {kind for file in files.values() if file.header.version == 3 for kind in file.parts}
    assert deep >= {Part.DEPTH, Part.MARKS, Part.OWN_ICC, Part.ALPHA, Part.LOSSY_ALPHA, Part.EXACT}
    assert Part.GAIN_MAP in files["gain-map"].parts
    assert {tdnet.info(path).hdr for path in V3.glob("*.tdn")} == {None, "PQ", "HLG", "linear"}


@pytest.mark.parametrize("stored", VALUES, ids=release_and_name)
def test_a_stored_file_gives_the_same_values_beyond_8_bits(codec, stored):
    found, expected = beyond_8_bits(codec, stored.with_suffix(".tdn").read_bytes()), np.load(stored)
    assert found.dtype == expected.dtype
    assert_allclose(found, expected, rtol=1e-3, atol=1e-4 if found.dtype.kind == "f" else 1)


@pytest.mark.parametrize(("file", "entry"), FILES)
def test_a_stored_file_gives_the_same_symbols_pixels_and_metadata(file, entry):
    data, expected = file.read_bytes(), Image.open(file.with_suffix(".png"))
    with tdnet.Codec(entry["engine"] and file.parent / entry["engine"], 1, "cpu") as codec:
        assert symbols_digest(parsed_symbols(codec, data)) == entry["symbols"]
        decoded = codec.decode(data)
    assert (decoded.mode, decoded.size) == (entry.get("mode", expected.mode), expected.size)
    assert decoded.getpalette() == entry.get("palette")
    assert levels_apart(decoded, expected) <= tolerance(data)
    if decoded.mode.endswith("A"):
        assert levels_apart(decoded.getchannel("A"), expected.getchannel("A")) == 0
    assert metadata_of(decoded) == entry["metadata"]


@pytest.mark.parametrize(("file", "entry"), FILES)
def test_the_decoder_written_from_the_manual_reads_it_too(file, entry):
    data = file.read_bytes()
    if entry["engine"]:
        folder = file.parent / entry["engine"]
    else:
        folder = Catalogue().for_decoding(tdnet.info(data).model_id).folder
    tiles, pixels, parts = reference_decoder.decode(data, folder, shown=True)
    assert symbols_digest(tiles) == entry["symbols"]
    if Part.MODE in parts:
        _, pixels, _ = reference_decoder.read_mode(parts[Part.MODE], pixels)
    expected = Image.open(file.with_suffix(".png"))
    expected = expected.convert("L") if expected.mode == "1" else expected
    assert levels_apart(*np.atleast_3d(pixels, expected)) <= tolerance(data)


@pytest.mark.parametrize("engine", ENGINES, ids=release_and_name)
def test_a_stored_checkpoint_exports_the_same_model_and_trains_on(cli, pictures, engine):
    checkpoint = engine.with_suffix(".pt")
    assert cli("tdnet-export", "--ckpt", checkpoint, "--no-tensorrt").code == 0
    with tdnet.Codec("engine", 1, "cpu") as new, tdnet.Codec(engine, 1, "cpu") as old:
        data = old.encode(photo(), group=2)
        assert levels_apart(new.decode(data), old.decode(data)) <= 1
    short = ("--steps", 2, "--crop", 64, "--batch", 1)
    assert cli("tdnet-train", pictures, "--init", checkpoint, *short).code == 0
    assert load_checkpoint(Path("run/best.pt"))[0].settings.layer_revision == 2


@pytest.mark.parametrize("stopped", STOPPED_RUNS, ids=release_and_name)
def test_a_stopped_run_resumes(cli, stopped):
    Path("run").mkdir()
    shutil.copy(stopped, "run/last.pt")
    done = cli(*tiny_training(Path("data"), stopped.stem.removesuffix("-stopped")))
    assert (done.code, "resuming at step 3" in done.err) == (0, True), done.err
    resumed, record = load_checkpoint(Path("run/last.pt"))
    assert record["trained"]["steps"] == 40
    assert resumed.settings.layer_revision == (1 if stopped.parent == V1 else 2)


def test_a_stopped_run_of_the_light_network_resumes(cli):
    """A whole one takes 10 MB, so this is a light run's settings and weights in another's frame."""
    light, frame = torch.load(V2 / "light.pt"), torch.load(V2 / "paper-with-rate-stopped.pt")
    codec, _ = load_checkpoint(V2 / "light.pt")
    assert list(codec.state_dict()) == list(light["weights"])  # an optimiser's state goes by order
    optimiser = recipe_for("light", "looks").optimiser(codec).state_dict()
    Path("run").mkdir()
    torch.save(frame | light | {"optimiser": optimiser}, "run/last.pt")
    done = cli(*tiny_training(Path("data"), "light"))
    assert (done.code, "resuming at step 3" in done.err) == (0, True), done.err


def test_the_layers_revision_is_a_stored_models_own_and_is_part_of_its_id(trained):
    old, _ = load_checkpoint(V1 / "paper.pt")
    assert not old.truncation(1).levels_at_maxima
    tables = integer_tables(old)
    assert model_id(old, tables) == Model(V1 / "paper").manifest.model_id
    old.settings = replace(old.settings, layer_revision=2)
    assert model_id(old, tables) != Model(V1 / "paper").manifest.model_id
    new = trained("paper", "paper")
    assert load_checkpoint(new / "best.pt")[0].truncation(1).levels_at_maxima
    assert Model(new / "engine").manifest.tucker_revision == 2
