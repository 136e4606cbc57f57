import json
import re
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.metrics.psnr import psnr
from tdnet.model import catalogue
from tdnet_bench import peers
from tdnet_bench.metrics.measures import Scorer
from tdnet_bench.samples import find_samples, set_digest
from tests.support import ROOT, outside_data, photo


def result(path):
    return json.loads(Path(path).read_text())


def test_rd_measures_real_files_beside_all_peers(cli, folder):
    done = cli("tdnet-bench", "rd", folder, "--crops", 1)
    assert done.code == 0
    found, data = result("out/rd.json"), tdnet.encode(photo(), group=3)
    assert found["groups"][2]["bpp"] == 8 * len(data) / (64 * 96)
    assert found["groups"][2]["psnr"] == pytest.approx(
        psnr(photo(), np.asarray(tdnet.decode(data)))
    )
    assert list(found["curves"])[:2] == ["TDNet", "TDNet groups"]
    for peer in peers.PEERS:
        points = found["curves"][peer.name]["points"]
        assert points[0]["bpp"] < points[-1]["bpp"]
    against_peers = {
        entry["anchor"]: entry["percent"]
        for entry in found["bd_rates"]
        if (entry["test"], entry["metric"]) == ("TDNet", "psnr") and "TDNet" not in entry["anchor"]
    }
    assert list(against_peers) == [peer.name for peer in peers.PEERS]
    strongest = max(against_peers, key=against_peers.get)
    assert re.search(rf"TDNet +PSNR +{strongest} ", done.out)
    page = Path("out/report.html").read_text()
    assert "&lt;img src=x onerror" in page
    assert all(source.startswith('"data:') for source in re.findall(r"<img [^>]*src=(\S+)", page))
    assert Image.open("out/rd-psnr.png").width > 800


def test_rd_takes_one_group_and_an_effort_and_counts_the_factors(cli, folder, trained):
    only = ("rd", folder, "--peer", "none", "--crops", 0, "--group", 2)
    assert cli("tdnet-bench", *only, "--effort", 2, "--psnr-only").code == 0
    (row,) = result("out/rd.json")["per_picture"]
    assert row["bytes"] == len(tdnet.encode(photo(), group=2, effort=2))
    assert row["ssimulacra2"] is None
    assert cli("tdnet-bench", *only, "--engine", trained("paper", "paper") / "engine").code == 0
    (paper,) = result("out/rd.json")["per_picture"]
    # Aligned factors are mostly a list of dropped slices; principal ones have a number an entry.
    entries = 8 * 7 + 12 * 10 + 32 * 26
    assert 0 < row["factor_bytes"] < entries / 8 < paper["factor_bytes"] < paper["bytes"]


@pytest.fixture
def scores_made():
    """The measures that were worked out, in order. The fifth is interrupted if `stop` is set."""
    real, made = Scorer.score, mock.Mock(stop=False, names=[])

    def score(self, name, decoded):
        made.names.append(name)
        if made.stop and len(made.names) == 5:
            raise KeyboardInterrupt
        return real(self, name, decoded)

    with mock.patch.object(Scorer, "score", score):
        yield made


def test_a_stopped_run_keeps_what_it_finished_and_a_missing_peer_is_named(cli, folder, scores_made):
    scores_made.stop = True
    command = ("tdnet-bench", "rd", folder, "--peer", "heic", "--crops", 0, "--psnr-only")
    with mock.patch.object(peers, "_writable_formats", set):
        runs = [cli(*command) for _ in range(2)]
    assert [done.code for done in runs] == [130, 0]
    assert len(scores_made.names) == len(result("out/rd.json")["per_picture"]) + 1
    assert "not installed; it needs pillow-heif" in runs[1].out


def test_a_second_run_scores_tdnet_again_and_a_peer_only_where_it_must(cli, folder, scores_made):
    def scored(*options):
        scores_made.names.clear()
        only = ("--peer", "jpeg", "--group", 1, "--crops", 0, "--psnr-only")
        assert cli("tdnet-bench", "rd", folder, *only, *options).code == 0
        return scores_made.names.count("psnr"), scores_made.names.count("ssimulacra2")

    assert scored() == (7, 0)
    first = result("out/rd.json")["curves"]["JPEG"]
    assert scored() == (1, 0)
    assert result("out/rd.json")["curves"]["JPEG"] == first
    assert scored("--measure", "ssimulacra2") == (1, 7)
    with mock.patch.object(peers.Peer, "version", "newer"):
        assert scored() == (7, 0)


def test_the_curve_tdnet_is_the_default_models_whatever_the_tune(
    cli, folder, tmp_path, monkeypatch
):
    """Two copies of one model are shipped here under two ids."""
    source = catalogue.Catalogue().for_encoding("psnr").folder
    for tune, model_id in {"looks": "0000000a", "psnr": "0000000b"}.items():
        manifest = shutil.copytree(source, tmp_path / "shipped" / tune) / "manifest.json"
        manifest.write_text(json.dumps(result(manifest) | {"model_id": model_id}))
    monkeypatch.setattr(catalogue, "SHIPPED_FOLDER", tmp_path / "shipped")
    monkeypatch.setattr(catalogue, "TUNE_FOLDERS", {"looks": "looks", "psnr": "psnr"})
    monkeypatch.setattr(catalogue, "DEFAULT_TUNE", "looks")

    def models(*options):
        quick = ("--peer", "none", "--crops", 0, "--psnr-only")
        assert cli("tdnet-bench", "rd", folder, *quick, *options).code == 0
        curves = result("out/rd.json")["curves"]
        return {name: re.search("0000000(.)", curve["source"])[1] for name, curve in curves.items()}

    assert models() == {"TDNet": "a", "TDNet groups": "a", "TDNet psnr": "b"}
    assert models("--tune", "psnr") == {"TDNet psnr": "b", "TDNet psnr groups": "b"}
    assert models("--engine", "shipped/psnr") == {"TDNet": "b", "TDNet groups": "b"}


def test_crops_put_ours_beside_default_avif_in_a_file_that_is_no_larger(cli):
    Path("set").mkdir()
    Image.fromarray(photo(160, 320)).save("set/photo.png")
    only = ("--peer", "jpeg", "--group", 1, "--psnr-only")
    assert cli("tdnet-bench", "rd", "set", *only).code == 0
    rows = result("out/crops.json")
    assert [(row["bpp"], row["spot"]) for row in rows] == [
        (bpp, spot) for bpp in (0.2, 0.5, 1.0) for spot in ("busiest", "calmest")
    ]
    for row in rows:
        _, ours, avif, *others = row["views"]
        assert (ours["codec"], avif["codec"]) == ("TDNet", "AVIF default")
        assert [view["codec"] for view in others] == (["JPEG"] if row["bpp"] == 0.5 else [])
        our_bpp, avif_bpp = (float(view["note"].split()[0]) for view in (ours, avif))
        assert 0.95 * avif_bpp <= our_bpp <= avif_bpp == pytest.approx(row["bpp"], rel=0.1)
    assert Image.open("out/crops-1.png").width > 6 * 320


def test_kodak_is_recognised_and_the_committed_results_are_this_models(codec):
    committed = result(ROOT / "benchmarks/results/kodak/rd.json")
    assert committed["environment"]["model"] == codec.model_id
    samples = find_samples(outside_data("kodak"))
    assert set_digest(samples) == committed["set"]
    assert committed["curves"]["VTM (published)"]["published"]
    row = committed["per_picture"][3]
    assert (row["picture"], row["codec"]) == (samples[0].name, "TDNet")
    assert len(codec.encode(samples[0].load(), quality=row["setting"])) == pytest.approx(
        row["bytes"], rel=0.002
    )
