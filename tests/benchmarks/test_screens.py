import io
import json

import pytest
from PIL import Image

import tdnet
from tests.support import drawing, photo


def test_it_reports_real_files_and_compare_sees_them_grow(cli, tmp_path):
    (tmp_path / "set").mkdir()
    image, avif = Image.fromarray(drawing()), io.BytesIO()
    image.save("set/a.png")
    image.save(avif, "AVIF", quality=65, max_threads=1)
    Image.fromarray(photo()).save("photo.png")
    assert cli("tdnet-bench", "screens", "set", "--photo", "photo.png", "-o", "out").code == 0
    result = json.loads((tmp_path / "out" / "screens.json").read_text())
    ratio = result["sizes"]["default / AVIF"]
    assert ratio["geometric mean"] == pytest.approx(len(tdnet.encode(image)) / len(avif.getvalue()))
    assert result["times"].keys() == {"encode / AVIF", "decode / photograph"}
    assert "lossless / WebP" in (tmp_path / "out" / "report.html").read_text()

    ratio["geometric mean"] *= 1.1
    (tmp_path / "worse.json").write_text(json.dumps(result))
    assert cli("tdnet-bench", "compare", "out", "out").code == 0
    assert cli("tdnet-bench", "compare", "out", "worse.json").code == 1
