"""Tunes and ids lead to models. A tiny trained one stands in for a user's, or a shipped one."""

import io
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet import default_codec
from tdnet.model import catalogue
from tdnet.model.folder import Model
from tests.support import ROOT, SHIPPED_MODELS, levels_apart, photo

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


@pytest.mark.parametrize("place", [TINY, TINY.parent], ids=["is one", "holds one"])
def test_a_model_on_the_path_serves_every_way_to_decode(cli, monkeypatch, tmp_path, place):
    file, expected = (TINY.with_name(f"paper-1.{suffix}") for suffix in ("tdn", "png"))
    monkeypatch.setattr(default_codec, "_codecs", {})
    with pytest.raises(tdnet.TDNetError, match=rf"{IDS['looks']}.*TDNET_MODELS \(not set\)"):
        tdnet.decode(file)
    monkeypatch.setenv("TDNET_MODELS", os.pathsep.join(["gone", "", str(tmp_path), str(place)]))
    assert cli("tdnet", "decode", file, "-o", "a.png").code == 0
    with tdnet.Codec(COMPACT, threads=1) as other:
        for image in (
            tdnet.decode(file),
            Image.open(file),
            Image.open("a.png"),
            other.decode(file),
        ):
            assert levels_apart(image, Image.open(expected)) <= 1


def test_a_codec_with_its_own_model_opens_the_shipped_models_files_too(codec):
    with tdnet.Codec(TINY, threads=1) as own:
        files = [own.encode(PICTURE), *(codec.encode(PICTURE, tune=t) for t in catalogue.TUNES)]
        assert len(set(map(model_of, files))) == len(own.decode_batch(files)) == 3
        assert list(own.decode_many(files[1:])) == list(map(codec.decode, files[1:]))


def test_the_refusal_names_the_id_the_places_and_a_broken_folder(codec, monkeypatch, tmp_path):
    (shutil.copytree(TINY, tmp_path / "torn") / "manifest.json").write_text("{")
    monkeypatch.setenv("TDNET_MODELS", str(tmp_path))
    with tdnet.Codec(COMPACT, threads=1) as own:
        assert own.decode(codec.encode(PICTURE)).size == (32, 24)
        with pytest.raises(tdnet.TDNetError) as refusal:
            own.decode(TINY.with_name("paper-1.tdn"))
    for words in (IDS["looks"], COMPACT, f"({tmp_path})", "the package", "torn is not a usable"):
        assert str(words) in str(refusal.value)


@pytest.fixture
def retired(codec, two_shipped, tmp_path):
    """The real default model is shipped with no tune and no encoder. Its file comes too."""
    leave_out = shutil.ignore_patterns("encoder.*", "preview.*")
    folder = shutil.copytree(
        codec.models.default.folder, tmp_path / "shipped/old", ignore=leave_out
    )
    return folder, codec.encode(PICTURE)


def test_a_folder_with_no_encoder_decodes_and_refuses_to_encode(codec, cli, retired):
    folder, data = retired
    deep = codec.encode(PICTURE * np.uint16(257))
    for call in (tdnet.decode, tdnet.preview):
        assert [call(data), call(deep)] == [getattr(codec, call.__name__)(d) for d in (data, deep)]
    Image.fromarray(PICTURE).save("a.png")
    assert cli("tdnet", "encode", "a.png", "--engine", folder).refused("can only decode")


def test_a_folder_with_no_encoder_serves_every_gpu_backend(gpu, codec, open_on_gpu, retired):
    folder, data = retired
    with open_on_gpu(folder, threads=1) as on_gpu:
        assert levels_apart(on_gpu.decode(data), codec.decode(data)) <= 1
        with pytest.raises(tdnet.TDNetError, match="can only decode"):
            on_gpu.encode(PICTURE)
