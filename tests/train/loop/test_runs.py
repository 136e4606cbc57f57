"""What a run promises at its start and its end, and when the machine fails under it."""

import shutil
import signal
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import tdnet
from tdnet_train import stopping
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.data.batches import LoadedWindows
from tdnet_train.loop import calibration, curves, launch, trainer
from tdnet_train.loop.updater import Updater
from tests.support import CHECKPOINT

SMALL = ("--crop", 32, "--batch", 1)
PAPER = ("--arch", "paper", "--width", 0.1, *SMALL)


def weights(path):
    return load_checkpoint(Path(path))[0].state_dict()


def test_a_fine_tuning_that_does_harm_hands_back_its_start(cli, pictures):
    options = ("--init", "shipped", "--loss", "mse", "--steps", 4, "--lr", 0.1)
    done = cli("tdnet-train", pictures, *options, *SMALL)
    assert (done.code, "step 0 (the start): held-out loss" in done.err) == (0, True), done.err
    assert_close(weights("run/best.pt"), weights(CHECKPOINT), rtol=0, atol=0)
    with pytest.raises(AssertionError):
        assert_close(weights("run/last.pt"), weights(CHECKPOINT))


def test_a_run_goes_on_from_a_checkpoint_in_half_precision(cli, pictures):
    assert cli("tdnet-train", pictures, *PAPER, "--steps", 1, "--half").code == 0
    assert torch.load("run/best.pt")["weights"]["bits.detail.state"].dtype == torch.float16
    assert_close(weights("run/best.pt"), weights("run/last.pt"), rtol=1e-3, atol=1e-7)
    done = cli("tdnet-train", pictures, "-o", "next", "--init", "run/best.pt", *SMALL, "--steps", 1)
    assert (done.code, "--lr 1.5e-05" in done.err) == (0, True)


def test_minutes_cover_the_start_the_scoring_and_the_calibration(cli, pictures, monkeypatch):
    """The clock is the test's own, and only these parts of a run move it."""
    clock = mock.Mock(**{"monotonic.return_value": 0})

    def costs(seconds, owner, name):
        def slow(*arguments, work=getattr(owner, name)):  # noqa: B008
            clock.monotonic.return_value += seconds
            return work(*arguments)

        monkeypatch.setattr(owner, name, slow)

    monkeypatch.setattr("tdnet_train.cli.time", clock)
    monkeypatch.setattr(trainer, "time", clock)
    costs(20, launch, "scan")
    costs(3, Updater, "update")
    costs(5, trainer, "held_out_loss")
    costs(1, calibration, "code_tiles")
    assert cli("tdnet-train", pictures, *PAPER, "--minutes", 1).code == 0
    assert 50 < clock.monotonic() <= 60


def test_a_run_stopped_under_the_earlier_looks_loss_goes_on_with_a_notice(cli, pictures):
    arguments = ("tdnet-train", pictures, "--width", 0.1, *SMALL, "--validate-every", 1, "--quiet")
    with mock.patch.object(stopping, "stop_requests", return_value=nullcontext(lambda: True)):
        assert cli(*arguments, "--steps", 9).code == 130
    content = torch.load("run/last.pt")
    del content["loss_revision"]
    content["position"]["best_score"] = -1.0  # no score of the new loss could beat it
    torch.save(content, "run/last.pt")
    with pytest.warns(tdnet.TDNetWarning, match="--loss looks has changed"):
        assert cli(*arguments, "--steps", 2).code == 0
    assert torch.load("run/last.pt")["position"]["best_score"] > 0


def test_a_broken_picture_is_named(cli, pictures):
    shutil.copytree(pictures, "photos")
    Path("photos/cut.png").write_bytes(Path("photos/0.png").read_bytes()[:200])
    with pytest.warns(tdnet.TDNetWarning, match=r"broken picture.*cut\.png"):
        assert cli("tdnet-train", "photos", *PAPER, "--steps", 1).code == 0


def test_lack_of_memory_gives_one_line_whose_cure_can_be_followed(cli, pictures, trained):
    start = trained("paper", "paper") / "best.pt"
    arguments = ("tdnet-train", pictures, "--init", start, "--crop", 32, "--steps", 1, "--quiet")
    with mock.patch.object(Updater, "update", side_effect=lambda *_: torch.empty(1 << 50)):
        assert cli(*arguments, "--batch", 2).refused("out of memory; lower --batch")
    assert cli(*arguments, "--batch", 1).code == 0


def test_a_killed_loader_gives_one_line(cli, pictures):
    def die(*_):
        signal.raise_signal(signal.SIGKILL)

    with mock.patch.object(LoadedWindows, "_read", die):
        done = cli("tdnet-train", pictures, *PAPER, "--steps", 9, "--workers", 1, "--quiet")
    assert done.refused("a loading process was killed")


def test_a_full_disk_under_the_curves_gives_one_line(cli, pictures):
    with mock.patch.object(curves.RecordWriter, "flush", side_effect=OSError(28, "No space left")):
        done = cli("tdnet-train", pictures, *PAPER, "--steps", 1, "--quiet")
    assert done.refused("No space left; free some space")
