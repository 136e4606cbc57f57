import io
import shutil
import subprocess

import numpy as np
import pytest
import pytorch_msssim
import ssimulacra2 as other_ssimulacra2
import torch
from PIL import Image

from tdnet import TDNetError
from tdnet_bench.metrics import butteraugli
from tdnet_bench.metrics.measures import MEASURES, Scorer, choose_measures
from tdnet_train.data.pictures import to_tensor
from tdnet_train.measures.resnet import ResNetFeatures
from tests.support import outside_data, photo


def jpeg_pair(quality):
    original, buffer = photo(320, 352), io.BytesIO()
    Image.fromarray(original).save(buffer, "JPEG", quality=quality)
    return original, np.asarray(Image.open(buffer))


def as_files(pair, folder):
    paths = [folder / "a.png", folder / "b.png"]
    for picture, path in zip(pair, paths, strict=True):
        Image.fromarray(picture).save(path)
    return paths


@pytest.mark.parametrize("quality", [5, 90])
def test_ms_ssim_is_pytorch_msssims(quality):
    original, decoded = pair = jpeg_pair(quality)
    expected = pytorch_msssim.ms_ssim(*(to_tensor([p]).double() for p in pair), data_range=1).item()
    assert Scorer(original).score("ms_ssim", decoded) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("kodim03", (38.378, 89.662, 37.823)),
        ("kodim13", (74.437, 93.465, -13.031)),
        ("kodim23", (40.192, 91.397, 43.921)),
    ],
)
def test_ssimulacra_2_is_that_of_its_authors_program(name, expected):
    original = np.asarray(Image.open(outside_data("kodak") / f"{name}.png").convert("RGB"))
    blocky = original[::2, ::2].repeat(2, axis=0).repeat(2, axis=1)
    scorer = Scorer(original)
    found = [
        scorer.score("ssimulacra2", picture)
        for picture in (original & 0xF0 | 8, original & 0xFC | 2, blocky)
    ]
    assert found[::2] == pytest.approx(expected[::2], abs=0.03)
    assert found[1] == pytest.approx(expected[1], abs=0.35)  # the final curve is steep near 100


def test_ssimulacra_2_is_the_ssimulacra2_packages_away_from_the_borders(tmp_path):
    """For where Kodak is missing. That package mirrors two borders, where the authors' program
    has zeros, and its plain Gaussian puts it up to 0.4 above that program."""
    pair = [
        np.pad(picture[:192, :192], ((160, 160), (160, 160), (0, 0)), constant_values=128)
        for picture in jpeg_pair(10)
    ]
    expected = other_ssimulacra2.compute_ssimulacra2(*as_files(pair, tmp_path))
    scorer = Scorer(pair[0])
    assert scorer.score("ssimulacra2", pair[1]) == pytest.approx(expected, abs=0.4)
    assert scorer.score("ssimulacra2", pair[0]) == 100


@pytest.mark.skipif(not shutil.which(butteraugli.PROGRAM), reason="needs libjxl-devtools")
def test_butteraugli_is_the_3_norm_that_the_program_gives_for_pngs(tmp_path):
    original, decoded = pair = [picture[:96, :96] for picture in jpeg_pair(20)]
    printed = subprocess.check_output([butteraugli.PROGRAM, *as_files(pair, tmp_path)], text=True)
    worst, _, norm = printed.split()
    assert Scorer(original).score("butteraugli", decoded) == pytest.approx(float(norm), rel=1e-3)
    assert 1 < float(norm) < float(worst)


def test_a_missing_butteraugli_is_skipped_unless_it_was_asked_for(monkeypatch):
    monkeypatch.setenv("PATH", "")
    measures, skipped = choose_measures([])
    assert measures == ["psnr", "ms_ssim", "ssimulacra2"]
    assert "libjxl-devtools" in skipped["butteraugli"]
    assert choose_measures(["ms-ssim"]) == (["ms_ssim"], {})
    with pytest.raises(TDNetError, match="libjxl-devtools"):
        choose_measures(["butteraugli"])


def test_the_measures_in_torch_come_only_when_they_are_asked_for():
    assert not {"cvvdp", "resnet"} & set(choose_measures([])[0])
    assert choose_measures(["all"])[0][-2:] == ["cvvdp", "resnet"]
    original = photo(128, 128)
    # The package cvvdp's score.
    assert Scorer(original).score("cvvdp", original & 0xE0 | 16) == pytest.approx(9.033, abs=0.01)


def test_the_resnet_measure_adds_four_distances_of_unit_vectors(tmp_path, monkeypatch):
    torch.manual_seed(0)
    network, pair = ResNetFeatures().eval(), jpeg_pair(10)
    torch.save(network.state_dict(), tmp_path / "resnet.pth")
    monkeypatch.setenv("TDNET_RESNET", str(tmp_path / "resnet.pth"))
    stages = [torch.nn.functional.normalize(stage, dim=3) for stage in network(to_tensor(pair))]
    assert [stage.shape[2:] for stage in stages] == [(176, 64), (88, 64), (44, 128), (22, 256)]
    expected = sum((stage[0] - stage[1]).square().sum(2).mean().item() for stage in stages)
    assert Scorer(pair[0]).score("resnet", pair[1]) == pytest.approx(expected, rel=1e-3)


def test_a_picture_too_small_for_a_measure_has_no_score():
    tiny = photo(7, 200)
    scored = [name for name in MEASURES if Scorer(tiny).score(name, tiny // 2) is not None]
    assert scored == ["psnr"]
