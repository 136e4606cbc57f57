import re
import shlex
import shutil
from pathlib import Path

import pytest
from PIL import Image

from tests.support import CHECKPOINT, ROOT, photo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def _photo(cli):
    Image.fromarray(photo()).save("photo.png")


@pytest.mark.usefixtures("_photo")
def test_the_readmes_commands_run(cli):
    Path("train/checkpoints").mkdir(parents=True)
    shutil.copy(CHECKPOINT, "train/checkpoints")
    (script,) = examples(ROOT / "README.md", "sh")
    for line in filter(None, script.splitlines()):
        assert cli(*shlex.split(line, comments=True)).code == 0, line
    # The exported checkpoint is the shipped model, so its files open with no --engine.
    assert cli("tdnet", "decode", "out/photo.tdn").code == 0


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
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
