import json
import runpy
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from tests.support import ROOT, photo


def run_script(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *arguments, "result.json"])
    runpy.run_path(str(ROOT / "benchmarks" / name), run_name="__main__")
    return json.loads(Path("result.json").read_text())["pictures"]


def test_the_colour_study_tells_a_tinted_picture_from_a_neutral_one(cli, monkeypatch):
    Path("set").mkdir()
    for name, tint in (("tinted", (1, 0.45, 0.1)), ("neutral", (1, 1, 1))):
        Image.fromarray((photo(96, 96)[..., 1:2] * tint).astype(np.uint8)).save(f"set/{name}.png")
    rows = run_script("colour_factor.py", "psnr", "set", monkeypatch=monkeypatch)
    assert rows["tinted.png"]["percent"]["psnr"] < -5
    assert (rows["neutral.png"]["sent_at"], rows["neutral.png"]["percent"]) == ([], {"psnr": 0})


def test_the_progressive_study_counts_the_tiles_that_come_late(cli, random, monkeypatch):
    Path("set").mkdir()
    grain = random.normal(128, 20, (32, 640, 1)).astype(np.uint8).repeat(3, axis=2)
    smooth = Image.fromarray(photo(4, 80)).resize((640, 32), Image.Resampling.BICUBIC)
    Image.fromarray(grain).save("set/grain.png")
    Image.fromarray(np.hstack([photo(32, 64)[:, :32], np.asarray(smooth)])).save("set/smooth.png")
    rows = run_script("progressive.py", "set", monkeypatch=monkeypatch)
    assert rows["grain.png"]["heads_end_percent"] < 30 < rows["smooth.png"]["heads_end_percent"]
    assert rows["grain.png"]["tiles_not_shown"] == 0 < rows["smooth.png"]["tiles_not_shown"]
