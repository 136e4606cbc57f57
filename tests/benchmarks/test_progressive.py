import json
from pathlib import Path

import numpy as np
from PIL import Image

import progressive
from tests.support import photo


def test_the_progressive_study_counts_the_tiles_that_come_late(cli, random):
    Path("set").mkdir()
    grain = random.normal(128, 20, (32, 640, 1)).astype(np.uint8).repeat(3, axis=2)
    smooth = Image.fromarray(photo(4, 80)).resize((640, 32), Image.Resampling.BICUBIC)
    Image.fromarray(grain).save("set/grain.png")
    Image.fromarray(np.hstack([photo(32, 64)[:, :32], np.asarray(smooth)])).save("set/smooth.png")
    progressive.main(Path("set"), Path("result.json"))
    rows = json.loads(Path("result.json").read_text())["pictures"]
    assert rows["grain.png"]["heads_end_percent"] < 30 < rows["smooth.png"]["heads_end_percent"]
    assert rows["grain.png"]["tiles_not_shown"] == 0 < rows["smooth.png"]["tiles_not_shown"]
