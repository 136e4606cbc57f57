"""Tunes, with a tiny trained model standing in as the shipped one for looks."""

import io
import shutil
from pathlib import Path
from unittest import mock

import pytest
from PIL import Image

import tdnet
from tdnet import default_codec
from tdnet.model import catalogue
from tdnet.model.folder import Model
from tests.support import ROOT, SHIPPED_MODELS, photo

TINY, COMPACT = ROOT / "tests/frozen/v1/paper", SHIPPED_MODELS / "compact"
IDS = {"looks": Model(TINY).manifest.model_id, "psnr": Model(COMPACT).manifest.model_id}
PICTURE = photo(24, 32)


@pytest.fixture
def two_shipped(tmp_path, monkeypatch):
    shutil.copytree(COMPACT, tmp_path / "shipped/compact")
    shutil.copytree(TINY, tmp_path / "shipped/tiny")
    monkeypatch.setattr(catalogue, "SHIPPED_FOLDER", tmp_path / "shipped")
    monkeypatch.setattr(catalogue, "TUNE_FOLDERS", {"looks": "tiny", "psnr": "compact"})
    monkeypatch.setattr(default_codec, "_codecs", {})


def model_of(data):
    return tdnet.info(data).model_id


@pytest.mark.filterwarnings("ignore:.*more than the 1 asked for")
@pytest.mark.parametrize(
    ("options", "tune"),
    [
        ({}, "looks"),
        ({"tune": "looks"}, "looks"),
        ({"tune": "psnr"}, "psnr"),
        ({"psnr": 1}, "psnr"),
        ({"psnr": 1, "tune": "looks"}, "looks"),
    ],
    ids=str,
)
def test_every_way_to_encode_takes_the_tunes_model(two_shipped, cli, options, tune):
    image, saved = Image.fromarray(PICTURE), io.BytesIO()
    image.save("a.png")
    image.save(saved, "TDN", **options)
    flags = [part for name, value in options.items() for part in (f"--{name}", value)]
    assert cli("tdnet", "encode", "a.png", *flags).code == 0
    tdnet.encode_files("a.png", "b.tdn", **options)
    files = [saved.getvalue(), Path("a.tdn").read_bytes(), Path("b.tdn").read_bytes()]
    with tdnet.Codec(threads=1) as codec:
        files += [codec.encode(image, **options), *codec.encode_many([image], **options)]
        assert codec.model_id == IDS["looks"]
    assert set(files) == {tdnet.encode(image, **options)}
    assert model_of(files[0]) == IDS[tune]


@pytest.mark.parametrize(("folder", "name"), [(TINY, "tiny"), (COMPACT, "compact")])
def test_decoding_reads_nothing_of_another_model_but_its_manifest(two_shipped, cli, folder, name):
    with tdnet.Codec(folder, threads=1) as own:
        data = own.encode(PICTURE)
        expected = own.decode(data)
    Path("a.tdn").write_bytes(data)
    with mock.patch("tdnet.model.folder.open", wraps=open, create=True) as read:
        assert cli("tdnet", "decode", "a.tdn").code == 0
    paths = [Path(call.args[0]) for call in read.call_args_list]
    assert {path.parent.name for path in paths if path.suffix in (".onnx", ".npz")} == {name}
    assert Image.open("a.png").tobytes() == expected.tobytes()


@pytest.mark.parametrize("tune", catalogue.TUNES)
def test_with_an_engine_folder_a_tune_is_refused_but_a_psnr_target_is_not(cli, tune):
    for name in ("a.png", "b.png"):
        Image.fromarray(PICTURE).save(name)
    words = "chooses among the shipped models"
    assert cli("tdnet", "encode", ".", "--engine", TINY, "--tune", tune).refused(words)
    assert cli("tdnet-run", COMPACT, "a.png", "--tune", tune).refused(words)
    assert not list(Path().glob("*.tdn"))
    assert cli("tdnet", "encode", "a.png", "--engine", TINY, "--psnr", 1).code == 0
    assert model_of(Path("a.tdn").read_bytes()) == IDS["looks"]


@pytest.mark.parametrize("tune", ["ssim", "", ["psnr"]], ids=repr)
def test_an_unknown_tune_is_refused(codec, tune):
    with pytest.raises(tdnet.TDNetError, match="give looks or psnr"):
        codec.encode(PICTURE, tune=tune)
