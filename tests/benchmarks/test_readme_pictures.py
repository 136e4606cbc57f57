import json

import readme_pictures


def test_the_plot_shows_the_committed_points():
    result = json.loads(readme_pictures.KODAK_RESULT.read_text())
    (axes,) = readme_pictures.plot(result).axes
    drawn = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    for label, curve in (("TDNet", "TDNet"), ("AVIF at Pillow's defaults", "AVIF default")):
        points = result["curves"][curve]["points"]
        assert drawn[label] == [[point["bpp"], point["ssimulacra2"]] for point in points]
