import json
import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tdnet
from tests.runtime.cli.folders import files_here, make_tree
from tests.support import photo, run_process


def test_folders_keep_their_tree_and_a_bad_file_stops_no_other(cli):
    make_tree("in/x.JPG", "in/sub dir/é.v2.png")
    Path("in/bad.png").write_text("no picture")
    Path("in/notes.txt").touch()
    done = cli("tdnet", "encode", "in", "-o", "out", "--json")
    report = json.loads(done.out)
    assert (done.code, report["written"], report["failed"], report["ignored"]) == (1, 2, 1, 1)
    assert "2 written" in cli("tdnet", "decode", "out", "-o", "back/").err
    assert {name for name in files_here() if name.startswith("back")} == {
        "back/x.png",
        "back/sub dir/é.v2.png",
    }


def test_inputs_that_would_share_an_output_are_caught(cli):
    make_tree("in/x.png", "in/x.jpg", "in/y.png")
    done = cli("tdnet", "encode", "in", "--force")
    assert (done.code, done.err.count("would also be written")) == (1, 2)
    assert [path.name for path in Path("in").glob("*.tdn")] == ["y.tdn"]


def test_an_input_is_not_overwritten_through_a_link(cli):
    os.link("a.png", "hard.tdn")
    Path("soft.tdn").symlink_to("a.png")
    for name in ("hard.tdn", "soft.tdn"):
        assert cli("tdnet", "encode", "a.png", "-o", name, "--force").refused("never overwritten")


def test_skip_existing_resumes_and_force_overwrites(cli):
    make_tree("b.png")
    Path("a.tdn").write_text("older")
    assert cli("tdnet", "encode", ".", "--skip-existing", "--quiet") == (0, "", "")
    assert (Path("a.tdn").read_text(), Path("b.tdn").exists()) == ("older", True)
    assert cli("tdnet", "encode", "a.png", "--force").code == 0
    assert "96x64 RGB" in cli("tdnet", "info", "a.tdn").out


def test_a_dash_is_stdin_or_stdout(cli):
    encoded = run_process("tdnet", "encode", "-", "-q", 40, input=Path("a.png").read_bytes()).stdout
    assert encoded == tdnet.encode(photo(), quality=40)
    Path("b.png").write_bytes(run_process("tdnet", "decode", "-", "-o", "-", input=encoded).stdout)
    assert np.array_equal(Image.open("b.png"), tdnet.decode(encoded))


def test_region_reduce_and_preview(cli):
    cli("tdnet", "encode", "a.png")
    cli("tdnet", "decode", "a.tdn", "--region", "10,20,40,25", "-o", "region.png")
    cli("tdnet", "decode", "a.tdn", "--preview", "-o", "preview.png")
    cli("tdnet", "decode", "a.tdn", "--reduce", 4, "-o", "reduced.png")
    assert np.array_equal(Image.open("reduced.png"), tdnet.decode("a.tdn", reduce=4))
    assert (Image.open("region.png").size, Image.open("preview.png").size) == ((30, 5), (12, 8))


@pytest.mark.parametrize(
    ("given", "name"), [("jpg", "JPEG"), (".WebP", "WEBP"), ("avif", "AVIF"), ("heic", "HEIF")]
)
def test_a_folder_is_decoded_to_a_format_at_a_quality(cli, given, name):
    Path("in/sub").mkdir(parents=True)
    Path("in/sub/a.tdn").write_bytes(tdnet.encode(photo()))
    Path("in/deep.tdn").write_bytes(tdnet.encode(photo().astype(np.uint16) * 257))
    for quality in (30, 85):
        done = cli("tdnet", "decode", "in", "-o", quality, "--format", given, "--quality", quality)
        assert done.code == 0
    for stem in ("sub/a", "deep"):
        low, high = (Path(f"{q}/{stem}.{given.lstrip('.').lower()}") for q in (30, 85))
        assert Image.open(low).format == name
        assert low.stat().st_size < 0.7 * high.stat().st_size


def test_a_format_serves_stdout_and_python_too(cli):
    data = tdnet.encode(photo())
    tdnet.decode(data).save("pillows.jpg", quality=60, subsampling=0)
    piped = run_process("tdnet", "decode", "-", "--format", "jpeg", "-q", 60, input=data).stdout
    Path("a.tdn").write_bytes(data)
    (outcome,) = tdnet.decode_files(".", format="jpg", quality=60)
    assert piped == outcome.output.read_bytes() == Path("pillows.jpg").read_bytes()
