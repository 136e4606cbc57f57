import hashlib
import json
import sys
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import reproduce_paper
import tdnet
from reproduction import measure, runs
from tests.support import CHECKPOINT, ROOT, photo, size_and_psnr

PAPER_CHECKPOINT = CHECKPOINT.with_name("paper.pt")


def test_the_committed_results_are_those_of_the_committed_checkpoint():
    result = json.loads((ROOT / "benchmarks" / "results" / "paper" / "study.json").read_text())
    assert result["checkpoint sha256"] == hashlib.sha256(PAPER_CHECKPOINT.read_bytes()).hexdigest()


def test_the_checkpoint_exports_and_its_groups_are_ordered(cli):
    assert cli("tdnet-export", "--ckpt", PAPER_CHECKPOINT, "--no-tensorrt").code == 0
    with tdnet.Codec("engine") as codec:
        points = [size_and_psnr(codec, photo(256, 256), group=group) for group in range(1, 7)]
    assert (np.diff(points, axis=0) < 0).all()
    assert points[0][1] > 28


def test_a_lead_is_taken_at_equal_rate():
    curve = [{"bpp": 1, "psnr": 33}, {"bpp": 0.25, "psnr": 27}]  # 3 dB for twice the rate
    assert measure.lead({"bpp": 0.5, "psnr": 30.2}, curve) == pytest.approx(0.2)
    assert measure.lead({"bpp": 2, "psnr": 35}, curve) == pytest.approx(-1)


def test_the_whole_study_runs_and_repeats_no_finished_run(cli, pictures, tmp_path, monkeypatch):
    (tmp_path / "set").mkdir()
    Image.fromarray(photo(168, 176)).save("set/a.png")
    tiny = "--steps 1 --crop 32 --batch 1 --quiet"
    new = f"--arch paper --layer paper --init linear --loss mse+rate {tiny}"
    plan = runs.Plan(new, (0.125,), (tiny,), tiny, True, tiny, context_steps=6)
    monkeypatch.setitem(runs.PLANS, "small", plan)
    monkeypatch.setattr(sys, "argv", ["study", str(pictures), "set", "set"])

    def in_this_process(command, check):
        return mock.Mock(returncode=cli("tdnet-train", *command[3:]).code)

    monkeypatch.setattr(runs, "subprocess", mock.Mock(run=in_this_process))
    reproduce_paper.main()
    result = json.loads((tmp_path / "out/paper/study.json").read_text())
    files, parts = result["kodak"]["curves"][measure.ALL_IN_ONE], result["psnr by part"]
    assert len(result["single rate"]) == len(files) == len(parts) == 6
    first = parts[0]
    assert first["network alone"] > first["truncation"] > first["quantizer"] > files[0]["psnr"]
    assert first["quantizer"] - files[0]["psnr"] < 1
    assert Image.open("out/paper/study.png").format == "PNG"

    monkeypatch.setattr(runs, "subprocess", None)
    study = runs.Study(pictures, tmp_path / "run/paper", plan)
    assert study.networks(study.all_in_one()).all_in_one.parent.name == "stage-2"
