"""What users stored must open for good. If a test here fails, mend the product, not the files."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.model import SHIPPED_MODELS, Model, shipped_model
from tests import reference_decoder
from tests.frozen.freeze import metadata_of, parsed_symbols, symbols_digest
from tests.support import levels_apart, photo

RELEASES = sorted(index.parent for index in Path(__file__).parent.glob("*/index.json"))
FILES = [
    pytest.param(release / f"{name}.tdn", entry, id=f"{release.name}/{name}")
    for release in RELEASES
    for name, entry in json.loads((release / "index.json").read_text()).items()
]


def test_every_shipped_model_has_frozen_files():
    shipped = {Model(folder).manifest.model_id for folder in SHIPPED_MODELS.iterdir()}
    assert shipped <= {tdnet.info(case.values[0].read_bytes()).model_id for case in FILES}


@pytest.mark.parametrize(("file", "entry"), FILES)
def test_a_stored_file_gives_the_same_symbols_pixels_and_metadata(file, entry):
    data, expected = file.read_bytes(), Image.open(file.with_suffix(".png"))
    with tdnet.Codec(entry["engine"] and file.parent / entry["engine"], 1, "cpu") as codec:
        assert symbols_digest(parsed_symbols(codec, data)) == entry["symbols"]
        decoded = codec.decode(data)
    assert (decoded.mode, decoded.size) == (expected.mode, expected.size)
    assert levels_apart(decoded, expected) <= 1
    assert not decoded.mode.endswith("A") or decoded.getchannel("A") == expected.getchannel("A")
    assert metadata_of(decoded) == entry["metadata"]


@pytest.mark.parametrize(("file", "entry"), FILES)
def test_the_decoder_written_from_the_manual_reads_it_too(file, entry):
    data = file.read_bytes()
    if entry["engine"]:
        folder = file.parent / entry["engine"]
    else:
        folder = shipped_model(tdnet.info(data).model_id).folder
    tiles, pixels, _ = reference_decoder.decode(data, folder)
    assert symbols_digest(tiles) == entry["symbols"]
    assert levels_apart(pixels, np.atleast_3d(Image.open(file.with_suffix(".png")))) <= 1


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_stored_checkpoint_exports_the_same_model_and_trains_on(cli, pictures, release):
    assert cli("tdnet-export", "--ckpt", release / "paper.pt", "--no-tensorrt").code == 0
    with tdnet.Codec("engine", 1, "cpu") as new, tdnet.Codec(release / "paper", 1, "cpu") as old:
        data = old.encode(photo(), group=2)
        assert levels_apart(new.decode(data), old.decode(data)) <= 1
    short = ("--steps", 2, "--crop", 32, "--batch", 1)
    assert cli("tdnet-train", pictures, "--init", release / "paper.pt", *short).code == 0
