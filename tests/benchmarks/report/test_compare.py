import json
from pathlib import Path

import pytest


def results():
    def curve():
        rows = [(0.12, 28, 0.9, 0, 3), (0.25, 30.5, 0.95, 30, 2.2), (0.5, 33, 0.98, 55, 1.5)]
        rows += [(0.8, 36, 0.99, 68, 1.1), (1.2, 38.5, 0.994, 78, 0.8), (1.8, 41, 0.997, 85, 0.6)]
        keys = ("bpp", "psnr", "ms_ssim", "ssimulacra2", "butteraugli")
        return {"points": [dict(zip(keys, row, strict=True)) for row in rows]}

    operations = {"TDNet decode": 40, "TDNet group decode": 50, "AVIF decode": 15}
    size = {"encode ms/MP": 400, "encode peak MB": 400, "decode ms/MP": 90, "decode peak MB": 300}
    curves = {name: curve() for name in ("TDNet", "TDNet groups", "TDNet psnr", "AVIF")}
    return {
        "rd": {"curves": curves},
        "latency": {
            "stages": {name: {"total": {"median": time}} for name, time in operations.items()},
            "ratios": {"decode / AVIF decode": 2.7},
            "throughput": [{"threads": 1, "batch": 4, "encode": 2.0, "decode": 9.0}],
            "cold": [{"threads": 1, "encode": 0.9, "decode": 0.5}],
            "pillow": [{"TDNet": 0.3}],
            "sizes": [{"megapixels": 24.0, "threads": 1, **size}],
            "endurance": [{"pictures": 1000, "resident MB": 100}],
        },
    }


def regressions(cli, after, *options):
    """The measures that compare names, given the results above and these."""
    for name, both in {"a": results(), "b": after}.items():
        Path(name).mkdir(exist_ok=True)
        for kind, result in both.items():
            Path(name, f"{kind}.json").write_text(json.dumps({"kind": kind, "set": "x"} | result))
    done = cli("tdnet-bench", "compare", "a", "b", *options)
    named = [line.strip() for line in done.out.splitlines() if "REGRESSION" in line]
    assert (done.code, done.err) == (1 if named else 0, "")
    return named


@pytest.fixture(autouse=True)
def _wide_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")


@pytest.mark.parametrize("curve", ["TDNet", "TDNet groups", "TDNet psnr"])
@pytest.mark.parametrize(
    ("key", "factor", "words"),
    [
        ("bpp", 1.02, "PSNR, BD-rate"),
        ("ms_ssim", 0.999, "MS-SSIM, BD-rate"),
        ("ssimulacra2", 0.98, "SSIMULACRA 2, BD-rate"),
        ("butteraugli", 1.02, "butteraugli, BD-rate"),
    ],
)
def test_each_of_our_curves_is_held_in_each_measure(cli, curve, key, factor, words):
    after = results()
    for point in after["rd"]["curves"][curve]["points"]:
        point[key] *= factor
    assert regressions(cli, after)[0].startswith(f"{curve}, {words}")


@pytest.mark.parametrize(
    ("places", "words"),
    [
        (slice(3, None), "range lost"),
        (slice(2, 3), "points that a smaller file beats"),
        (slice(None), "range lost"),
    ],
    ids=["top", "middle", "all"],
)
def test_a_collapse_fails(cli, places, words):
    after = results()
    for point in after["rd"]["curves"]["TDNet"]["points"][places]:
        point["psnr"] = 10
    assert any(line.startswith(f"TDNet, PSNR, {words}") for line in regressions(cli, after))


def test_losing_the_smallest_files_fails(cli):
    after = results()
    del after["rd"]["curves"]["TDNet"]["points"][0]
    assert any("range lost" in line for line in regressions(cli, after))


@pytest.mark.parametrize(
    ("path", "factor", "words"),
    [
        (("ratios", "decode / AVIF decode"), 1.3, "decode / AVIF decode"),
        (("stages", "TDNet group decode", "total", "median"), 2, "TDNet group decode"),
        (("throughput", 0, "encode"), 0.5, "encode time in a batch of 4"),
        (("cold", 0, "decode"), 2, "cold decode"),
        (("pillow", 0, "TDNet"), 2, "cold Pillow open"),
        (("sizes", 0, "decode ms/MP"), 2, "decode time, 24 megapixels"),
        (("sizes", 0, "encode peak MB"), 1.2, "encode peak memory"),
        (("endurance", 0, "resident MB"), 1.2, "memory after 1000 pictures"),
    ],
)
def test_each_time_and_each_memory_figure_is_held(cli, path, factor, words):
    after = results()
    holder = after["latency"]
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] *= factor
    (named,) = regressions(cli, after)
    assert named.startswith(words)
    loose = [f"--{kind}-tolerance=110" for kind in ("speed", "time", "memory")]
    assert not regressions(cli, after, *loose)


def test_a_better_model_on_a_slower_machine_passes_and_what_it_lacks_is_named(cli):
    after = results()
    for point in after["rd"]["curves"]["TDNet"]["points"]:
        point["psnr"] += 2
    for stages in after["latency"]["stages"].values():
        stages["total"]["median"] *= 3
    del after["latency"]["endurance"]
    assert not regressions(cli, after)
    assert "not in B" in cli("tdnet-bench", "compare", "a", "b").out


def test_compare_refuses_what_it_cannot_compare(cli):
    for name, content in {
        "a": {"kind": "rd", "set": "x"},
        "b": {"kind": "rd", "set": "y"},
        "c": {"kind": "latency"},
        "d": [],
    }.items():
        Path(name).write_text(json.dumps(content))
    for other, words in {
        "b": "different pictures",
        "c": "no measure in common",
        "d": "not from tdnet-bench",
        "e": "cannot read",
    }.items():
        assert cli("tdnet-bench", "compare", "a", other).refused(words)
