import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import nullcontext
from itertools import pairwise
from pathlib import Path
from unittest import mock

import psutil
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import tdnet
from tdnet_train import stopping
from tdnet_train.checkpoint import load_checkpoint
from tdnet_train.loop.updater import Updater
from tdnet_train.recipes.schedule import Schedule
from tests.support import CHECKPOINT, command_line, photo

TINY = ("--width", 0.1, "--crop", 32, "--batch", 2, "--pretrain", 0.3)
PAPER = ("--arch", "paper", "--layer", "paper", *TINY)


def same_weights(first, second):
    return all(torch.equal(first[name], second[name]) for name in first)


def stored(path):
    return torch.load(path, weights_only=True)


@pytest.mark.parametrize("layer", ["aligned", "paper"])
@pytest.mark.parametrize("arch", ["light", "compact", "paper"])
def test_all_six_pairs_train_export_encode_and_decode(cli, trained, arch, layer):
    Image.fromarray(photo(90, 350)).save("a.png")
    engine, sizes = trained(arch, layer) / "engine", []
    for group in (1, 6):
        done = cli("tdnet-run", engine, "a.png", "--group", group, "-o", group, "--json")
        sizes.append(json.loads(done.out)["bytes"])
    assert sizes[0] > sizes[1]
    assert cli("tdnet", "decode", "6/a.tdn", "--engine", engine).code == 0
    assert Image.open("6/a.png").tobytes() == Image.open("6/a.decoded.png").tobytes()
    assert cli("tdnet", "decode", "1/a.tdn").refused("--engine")


def test_tensorboard_gets_curves_and_samples(trained):
    events = EventAccumulator(str(trained("paper", "paper"))).Reload()
    assert {"loss/pretrain", "loss/joint", "held out/loss", "psnr/group 5"} <= set(
        events.Tags()["scalars"]
    )
    assert "samples/group 1" in events.Tags()["images"]


@pytest.mark.parametrize("model", [PAPER, TINY], ids=["paper", "light"])
def test_ctrl_c_in_any_phase_resumes_exactly(cli, pictures, model):
    arguments = ("tdnet-train", pictures, *model, "--steps", 8, "--only-group", 2)
    assert cli(*arguments, "-o", "straight").code == 0
    advance = Schedule.advance

    def interrupted(schedule, *values):
        advance(schedule, *values)
        if schedule.position.iteration in (1, 3, 6):
            signal.raise_signal(signal.SIGINT)

    with mock.patch.object(Schedule, "advance", interrupted):
        assert cli(*arguments, "-o", "stopped").code == 130
        assert cli(*arguments, "-o", "stopped", "--seed", 5).refused("other settings (seed)")
        assert [cli(*arguments, "-o", "stopped").code for _ in range(3)] == [130, 130, 0]
    straight, stopped = stored("straight/last.pt"), stored("stopped/last.pt")
    assert same_weights(straight["weights"], stopped["weights"])
    assert straight["model"] == stopped["model"]
    assert cli(*arguments, "-o", "stopped").refused("has finished")


def test_sigterm_to_the_process_group_saves_a_run_that_has_loader_workers(cli, pictures):
    options = (*PAPER, "--steps", 10_000, "--workers", 2, "--validate-every", 10_000)
    command = command_line("tdnet-train", pictures, *options)
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            while len(psutil.Process(process.pid).children()) < 2:
                assert process.poll() is None
                time.sleep(0.02)
            os.killpg(process.pid, signal.SIGTERM)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert (process.returncode, b"Traceback" in errors) == (130, False), errors
    assert stored("run/last.pt")["position"]["step"] > 0


def test_init_is_never_ignored_in_silence_beside_a_stopped_run(cli, pictures, trained):
    first, other = (trained("paper", layer) / "best.pt" for layer in ("paper", "aligned"))
    arguments = ("tdnet-train", pictures, "--crop", 32, "--batch", 1, "--steps", 2, "--quiet")
    with mock.patch.object(stopping, "stop_requests", return_value=nullcontext(lambda: True)):
        assert cli(*arguments, "--init", first).code == 130
    assert cli(*arguments, "--init", other).refused("did not begin from --init")
    with pytest.warns(tdnet.TDNetWarning, match="is resumed, so --init"):
        assert cli(*arguments, "--init", first).code == 0


def test_a_new_run_is_light_for_looks_and_init_keeps_its_network(cli, pictures, trained):
    sizes = ("--crop", 32, "--batch", 1, "--steps", 1)
    compact = ("--init", trained("compact", "aligned") / "best.pt")
    for folder, options, expected in (
        ("new", ("--width", 0.1), ("light", "looks")),
        ("kept", compact, ("compact", "mse")),
        ("changed", (*compact, "--arch", "light"), ("light", "looks")),
    ):
        with mock.patch("tdnet_train.networks.inverse_pair._FITTING_ITERATIONS", 2):
            assert cli("tdnet-train", pictures, "-o", folder, *sizes, *options).code == 0
        content = stored(f"{folder}/best.pt")
        assert (content["model"]["arch"], content["trained"]["run"]["loss"]) == expected


def test_a_damaged_setting_in_a_checkpoint_is_named(cli, pictures, trained):
    content = stored(trained("paper", "paper") / "best.pt")
    content["model"]["groups"][2]["step"] = "fine"
    torch.save(content, "bad.pt")
    assert cli("tdnet-train", pictures, "--init", "bad.pt").refused("groups[2].step")


def test_the_last_phase_trains_the_decoder_alone(cli, pictures):
    snapshots, step = [], Updater.update

    def watched(self, batch, schedule, ahead):
        loss = step(self, batch, schedule, ahead)
        weights = {name: weight.clone() for name, weight in self.codec.network.state_dict().items()}
        snapshots.append((schedule.phase, weights))
        return loss

    with mock.patch.object(Updater, "update", watched):
        cli("tdnet-train", pictures, *PAPER, "--steps", 8)
    changed = [
        (
            phase,
            {name.split(".")[0] for name in after if not torch.equal(before[name], after[name])},
        )
        for (_, before), (phase, after) in pairwise(snapshots)
    ]
    assert changed[-2] == ("joint", {"encoder", "deconvolution", "reconstruction"})
    assert changed[-1] == ("decoder", {"deconvolution", "reconstruction"})


def test_a_nan_stops_the_run_and_leaves_the_best_model(cli, pictures):
    step, best = Updater.update, []

    def poisoned(self, batch, schedule, ahead):
        if schedule.position.iteration == 4:
            best.append(Path("run/best.pt").read_bytes())
            batch = batch * torch.nan
        return step(self, batch, schedule, ahead)

    with mock.patch.object(Updater, "update", poisoned):
        done = cli("tdnet-train", pictures, *PAPER, "--steps", 9, "--validate-every", 2, "--quiet")
    assert done.refused("NaN")
    assert Path("run/best.pt").read_bytes() == best[0]
    load_checkpoint(Path("run/best.pt"))


def test_the_shipped_model_can_be_fine_tuned_for_ones_own_groups(cli, pictures):
    options = ("--init", "shipped", "--group", "30,30,20,3", "--lr", 1e-5, "--crop", 32)
    assert cli("tdnet-train", pictures, *options, "--minutes", 0.02).code == 0
    tuned, shipped = load_checkpoint(Path("run/best.pt"))[0], load_checkpoint(CHECKPOINT)[0]
    assert [(group.ranks, group.chunks) for group in tuned.settings.groups] == [((30, 30, 20), 3)]
    pairs = zip(tuned.parameters(), shipped.parameters(), strict=True)
    assert max((new - old).abs().max() for new, old in pairs) < 0.01


@pytest.mark.parametrize("arch", ["paper", "compact", "light"])
def test_ms_ssim_trains(cli, pictures, arch):
    model = ("--arch", arch, "--width", 0.1, "--only-group", 1)
    sizes = ("--crop", 192, "--batch", 1, "--steps", 2)
    assert cli("tdnet-train", pictures, *model, *sizes, "--loss", "ms-ssim").code == 0
    assert stored("run/best.pt")["trained"]["run"]["loss"] == "ms-ssim"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--loss", "ms-ssim", "--crop", 160), "too small for MS-SSIM"),
        (("--crop", 100), "multiple of 32"),
        (("--group", "41,30,20,3"), "does not fit"),
        (("--group", "a,b"), "R1,R2,R3,M"),
        (("--only-group", 7), "no group 7"),
        (("--arch", "huge"), "light, compact or paper"),
        (("--init", CHECKPOINT, "--arch", "paper"), "a paper one cannot start"),
        (("--arch", "compact", "--loss", "looks"), "give mse or ms-ssim"),
        (("--loss", "mse+rate"), "does not suit the light network"),
        (("--arch", "paper", "--loss", "mse+rate"), "--layer paper"),
        (("--init", "linear"), "give --arch paper"),
        (("--init", "linear", "--arch", "paper", "--width", 0.05), "--width 0.125 or more"),
        (("--device", "cuda:99"), "no CUDA GPU 99"),
        ((), "no readable pictures"),
    ],
)
def test_bad_settings_are_refused_before_training(cli, options, words):
    assert cli("tdnet-train", ".", *options).refused(words)
    assert not Path("run").exists()


_REPORTING_TRAINER = """
import os, sys, torch
from tdnet_train import cli
from tdnet_train.loop import trainer
train = trainer.Trainer.train
def reporting(self):
    finished = train(self)
    boundaries = [group.boundaries for group in self.codec.settings.groups]
    state = {"weights": dict(self.codec.named_parameters()), "boundaries": boundaries}
    torch.save(state, f"rank{os.environ['RANK']}.pt")
    return finished
trainer.Trainer.train = reporting
if os.environ["RANK"] == "1":  # as on another machine, which has another run's folder
    sys.argv += ["-o", "elsewhere"]
cli.main()
"""


def test_two_processes_end_with_the_same_weights_and_boundaries(cli, pictures):
    Path("reporting.py").write_text(_REPORTING_TRAINER)
    assert cli("tdnet-train", pictures, *PAPER, "--steps", 1, "-o", "elsewhere").code == 0
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = ("--master-addr", "127.0.0.1", "--master-port", free.getsockname()[1])
    arguments = (pictures, *PAPER, "--steps", 8, "--device", "cpu")
    torchrun = (sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", 2, *address)
    command = (*torchrun, "reporting.py", *arguments)
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(
        list(map(str, command)), env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert "deprecated" not in done.stderr
    first, second = stored("rank0.pt"), stored("rank1.pt")
    assert same_weights(first["weights"], second["weights"])
    assert first["boundaries"] == second["boundaries"]
    assert len(first["boundaries"][0]) == 4
    assert cli("tdnet-train", *arguments, "-o", "alone").code == 0  # the second process counted
    assert not same_weights(first["weights"], stored("alone/last.pt")["weights"])
