import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

from tests.runtime.cli.folders import files_here
from tests.support import COMPACT_MODEL, DEFAULT_MODEL, photo, run_process


def test_run_reports_the_file_that_it_wrote_as_another_process_decodes_it(cli):
    report = json.loads(cli("tdnet-run", DEFAULT_MODEL, "a.png", "--group", 3, "--json").out)
    assert run_process("tdnet", "decode", "a.tdn", "-o", "back.png").returncode == 0
    back = np.asarray(Image.open("back.png"))
    assert report["bpp"] == 8 * Path("a.tdn").stat().st_size / (64 * 96)
    assert report["psnr"] == pytest.approx(peak_signal_noise_ratio(photo(), back))
    assert np.array_equal(back, Image.open("a.decoded.png"))
    assert {"encoder", "tucker", "quantizer", "cabac"} <= report["milliseconds"]["encode"].keys()


@pytest.mark.parametrize(
    ("model", "name"),
    [
        *((DEFAULT_MODEL, name) for name in ("manifest.json", "encoder.onnx", "tables.npz")),
        (DEFAULT_MODEL, "synthesis.npz"),
        (COMPACT_MODEL, "decoder.onnx"),
    ],
    ids=lambda value: Path(value).name,
)
def test_a_damaged_engine_folder_is_named(cli, model, name):
    damaged = shutil.copytree(model, Path("engine")) / name
    damaged.write_bytes(damaged.read_bytes()[:-40])
    assert cli("tdnet-run", "engine", "a.png").refused(name)


@pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="this machine has a GPU")
@pytest.mark.parametrize("backend", ["tensorrt", "cuda"])
def test_a_gpu_backend_with_no_gpu_stops_with_one_line(cli, backend):
    done = run_process("tdnet-run", DEFAULT_MODEL, "a.png", "--backend", backend, text=True)
    assert (done.returncode, done.stderr.count("\n"), list(files_here())) == (1, 1, ["a.png"])
    assert "GPU" in done.stderr
