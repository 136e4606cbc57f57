import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import tdnet
from tdnet.cli import app
from tdnet.engine.catalogue import DEFAULT_MODEL
from tests.support import command_line, photo, run_process


@pytest.fixture(autouse=True)
def _a_picture(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.png")


def files_here():
    return {path.as_posix(): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def make_tree(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(photo(16, 24)).save(name)


def test_run_reports_the_file_that_it_wrote_as_another_process_decodes_it(cli):
    report = json.loads(cli("tdnet-run", DEFAULT_MODEL, "a.png", "--group", 3, "--json").out)
    assert run_process("tdnet", "decode", "a.tdn", "-o", "back.png").returncode == 0
    back = np.asarray(Image.open("back.png"))
    assert report["bpp"] == 8 * Path("a.tdn").stat().st_size / (64 * 96)
    assert report["psnr"] == pytest.approx(peak_signal_noise_ratio(photo(), back))
    assert np.array_equal(back, Image.open("a.decoded.png"))
    assert {"encoder", "tucker", "quantizer", "cabac"} <= report["milliseconds"]["encode"].keys()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("tdnet-run", DEFAULT_MODEL, "missing.png"), "no such file"),
        (("tdnet-run", DEFAULT_MODEL, "text.png"), "not a picture"),
        (("tdnet-run", DEFAULT_MODEL, "cut.png"), "truncated"),
        (("tdnet-run", "nowhere", "a.png"), "not a usable engine folder"),
        (("tdnet-run", DEFAULT_MODEL, "a.png", "--group", 0), "groups 1 to 6"),
        (("tdnet-run", DEFAULT_MODEL, "a.png", "-o", "text.png"), "cannot write"),
        (("tdnet-run", DEFAULT_MODEL), "Missing argument"),
        (("tdnet", "encode", "a.png", "cut.png", "--group", 7), "groups 1 to 6"),
        (("tdnet", "encode", "a.png", "-q", "best"), "--quality"),
        (("tdnet", "encode", "a.png", "-q", 5, "--bpp", 1), "only one"),
        (("tdnet", "encode", "a.png", "--backend", "tpu"), "no backend"),
        (("tdnet", "encode", "a.png", "--max-pixels", 100), "--max-pixels"),
        (("tdnet", "encode", "a.png", "-o", "b.jpg"), "end it with .tdn"),
        (("tdnet", "encode", "a.png", "-o", "a.png", "--force"), "never overwritten"),
        (("tdnet", "encode", "a.png", "-o", "alpha.tdn"), "--force"),
        (("tdnet", "encode", "a.png", "cut.png", "-o", "b.tdn"), "give a folder"),
        (("tdnet", "encode", "a.png", "-o", "x" * 300 + ".tdn"), "cannot write"),
        (("tdnet", "encode", "empty"), "found nothing"),
        (("tdnet", "decode", "a.png", "-o", "b.png"), "not a .tdn file"),
        (("tdnet", "decode", "alpha.tdn", "-o", "b.jpg"), "alpha"),
        (("tdnet", "decode", "alpha.tdn", "-o", "b.xyz"), ".xyz"),
        (("tdnet", "decode", "alpha.tdn", "--region", "1,2,3"), "LEFT,TOP"),
        (("tdnet", "info", "a.png"), "not a .tdn file"),
        (("tdnet", "info", "empty"), "cannot read"),
        (("tdnet-export", "--ckpt", "missing.pt"), "cannot read"),
        (("tdnet-export", "--ckpt", "a.png"), "not a TDNet checkpoint"),
    ],
    ids=lambda value: " ".join(map(str, value))[-40:] if isinstance(value, tuple) else "",
)
def test_bad_input_gets_one_line_and_changes_nothing(cli, arguments, words):
    Path("text.png").write_text("no picture")
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:999])
    Path("alpha.tdn").write_bytes(tdnet.encode(np.zeros((8, 8, 4), np.uint8)))
    Path("empty").mkdir()
    before = files_here()
    done = cli(*arguments)
    assert done.refused(words), done
    assert files_here() == before


@pytest.mark.parametrize("name", ["manifest.json", "encoder.onnx", "decoder.onnx", "tables.npz"])
def test_a_damaged_engine_folder_is_named(cli, name):
    damaged = shutil.copytree(DEFAULT_MODEL, Path("engine")) / name
    damaged.write_bytes(damaged.read_bytes()[:-40])
    assert cli("tdnet-run", "engine", "a.png").refused(name)


@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="this machine has a GPU")
@pytest.mark.parametrize("backend", ["tensorrt", "cuda"])
def test_a_gpu_backend_with_no_gpu_stops_with_one_line(cli, backend):
    done = run_process("tdnet-run", DEFAULT_MODEL, "a.png", "--backend", backend, text=True)
    assert (done.returncode, done.stderr.count("\n"), list(files_here())) == (1, 1, ["a.png"])
    assert "GPU" in done.stderr


def test_doctor_passes_with_the_cpu_alone_and_sees_clashing_packages(cli):
    both = [mock.Mock(), mock.Mock()]
    both[0].name, both[1].name = "onnxruntime", "onnxruntime_gpu"
    with mock.patch("importlib.metadata.distributions", return_value=both):
        done = cli("tdnet", "doctor")
    assert done.code == 0
    assert "ok  backend cpu" in done.out
    assert "overwrite each other; run `pip uninstall" in done.out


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


def test_region_and_preview(cli):
    cli("tdnet", "encode", "a.png")
    cli("tdnet", "decode", "a.tdn", "--region", "10,20,40,25", "-o", "region.png")
    cli("tdnet", "decode", "a.tdn", "--preview", "-o", "preview.png")
    assert (Image.open("region.png").size, Image.open("preview.png").size) == ((30, 5), (12, 8))


def test_a_files_name_cannot_put_control_codes_on_the_terminal(cli):
    name = "\x1b[2J\x9b\n\u202e" + os.fsdecode(b"\xff")
    shutil.copy("a.png", f"{name}.png")
    runs = [
        cli("tdnet", "encode", f"{name}.png"),
        cli("tdnet", "info", f"{name}.tdn", f"{name}.png"),
    ]
    runs += [cli("tdnet", "info", f"{name}.tdn", "--json"), cli("tdnet", f"--{name}")]
    text = "".join(done.out + done.err for done in runs)
    assert text.count("\n") == 5
    assert text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "fault",
    [OSError(errno.ENOSPC, "No space"), OSError(errno.EROFS, "Read-only"), KeyboardInterrupt],
)
def test_a_failed_write_leaves_the_old_file_and_no_other(cli, fault):
    Path("a.tdn").write_text("older")
    before = files_here()
    with mock.patch("os.fsync", side_effect=fault):
        assert cli("tdnet", "encode", "a.png", "--force").code != 0
    assert files_here() == before


def test_a_real_failure_in_mid_write_leaves_nothing(cli):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    done = run_process("tdnet", "encode", "a.png", preexec_fn=small_disk, text=True)
    assert (done.returncode, list(files_here())) == (1, ["a.png"])
    assert "cannot write" in done.stderr


@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_job_leaves_only_whole_files(cli, kind):
    make_tree(*(f"in/{index}.png" for index in range(400)))
    with subprocess.Popen(
        command_line("tdnet", "encode", "in", "--threads", 2),
        stderr=subprocess.PIPE,
        # A background job would inherit that it ignores Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        while job.poll() is None and not any(Path("in").glob("*.tdn")):
            time.sleep(0.005)
        job.send_signal(kind)
        assert b"Traceback" not in job.stderr.read()
    assert job.returncode != 0
    assert {tdnet.info(path.read_bytes()).width for path in Path("in").glob("*.tdn")} == {24}


@pytest.mark.parametrize(
    "name", ["tdnet", "tdnet-run", "tdnet-train", "tdnet-export", "tdnet-bench"]
)
def test_help_has_examples_and_version_is_the_packages(cli, name):
    from importlib.metadata import version

    assert f"Examples:\n    {name} " in cli(name, "--help").out
    assert cli(name, "--version").out == f"tdnet {version('tdnet')}\n"


@pytest.mark.parametrize(
    "arguments", [("tdnet-train", "."), ("tdnet-export", "--ckpt", "a"), ("tdnet-bench", "rd", ".")]
)
def test_a_missing_extra_is_named(cli, arguments):
    with mock.patch.object(app, "find_spec", return_value=None):
        assert cli(*arguments).refused(f"tdnet[{arguments[0].removeprefix('tdnet-')}]")
