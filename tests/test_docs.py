import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import tdnet
from tdnet.metrics.psnr import psnr
from tests.support import CHECKPOINT, ROOT, photo

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    return [line for script in examples(page, "sh") for line in script.splitlines() if line]


def anchor_of(heading):
    """GitHub makes an anchor by dropping the punctuation."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.fixture
def _photo(cli):
    Image.fromarray(photo()).save("photo.png")


@pytest.mark.usefixtures("_photo")
def test_the_readmes_commands_run(cli):
    Path("train/checkpoints").mkdir(parents=True)
    shutil.copy(CHECKPOINT, "train/checkpoints")
    shutil.copy("photo.png", "img.png")
    for line in commands(ROOT / "README.md"):
        assert cli(*shlex.split(line, comments=True)).code == 0, line
    # The exported checkpoint is the shipped model, so its files open with no --engine.
    assert cli("tdnet", "decode", "img.tdn", "-o", "opened.png").code == 0


def test_the_tutorial_leads_to_a_model_of_ones_own(cli, pictures):
    shutil.copytree(pictures, "photos")
    Path("test").mkdir()
    Image.fromarray(photo()).save("test/photo.png")
    for line in commands(TUTORIAL):
        finished = cli(*shlex.split(line.replace("--minutes 60", "--steps 3 --crop 32")))
        # So short a run may leave the model worse, which the comparison is right to report.
        assert finished.code == ("REGRESSION" in finished.out), (line, finished.err)
        if " compare " in line:
            assert "TDNet, SSIMULACRA 2, BD-rate" in finished.out
    (code,) = examples(TUTORIAL, "python")
    exec(code, {})

    before, after = (json.loads(Path(run, "rd.json").read_text()) for run in ("before", "after"))
    own_model = tdnet.info(Path("packed/photo.tdn").read_bytes()).model_id
    assert before["environment"]["model"] != after["environment"]["model"] == own_model
    assert Path("after/report.html").exists()
    assert cli("tdnet", "decode", "packed/photo.tdn").refused("engine folder")
    for restored in ("out/photo.decoded.png", "restored/photo.png", "restored.png"):
        assert psnr(photo(), np.asarray(Image.open(restored))) > 30


@pytest.mark.usefixtures("_photo")
@pytest.mark.parametrize(
    ("page", "file"), [("README.md", "again.tdn"), ("docs/api.md", "saved.tdn")]
)
def test_the_python_examples_run(page, file):
    (code,) = examples(ROOT / page, "python")
    exec(code, {})
    assert Image.open(file).size == (96, 64)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in map(anchor_of, headings)
