import pytest
from PIL import Image

from tests.support import photo


@pytest.fixture
def folder(tmp_path):
    """A set of one picture, whose name would harm a page, a plot or a terminal that trusted it."""
    (tmp_path / "set").mkdir()
    name = "<img src=x onerror=alert(1)>$\\bad$[bold].png"
    Image.fromarray(photo(64, 96)).save(tmp_path / "set" / name)
    return "set"
