import pytest
from PIL import Image

from tests.support import photo


@pytest.fixture(autouse=True)
def _a_picture(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.png")
