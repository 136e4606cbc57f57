import json
import os
from pathlib import Path
from unittest import mock

import pytest

import tdnet
from tdnet.batch.conversion import Encoding
from tdnet.batch.planning import OutputPolicy, make_plan
from tests.runtime.cli.folders import make_tree

FILES = {
    "a": "a.png",
    "b": "B.GIF",
    "c": "raw/c.png",
    "d": "raw/old/d.gif",
    "e": "trip [2024]/raw/e.png",
    "f": "cafe\u0301/raw.png",
}


@pytest.fixture(autouse=True)
def _a_tree(cli):
    make_tree(*(f"raw/in/{name}" for name in FILES.values()))


def left_out(pattern, sources="raw/in"):
    plan = make_plan(sources, None, Encoding(), OutputPolicy(), pattern)
    kept = {entry.source.name for entry in plan.entries}
    return "".join(letter for letter, name in FILES.items() if Path(name).name not in kept)


@pytest.mark.parametrize(
    ("spellings", "letters"),
    [
        (["*.gif", "*.GIF", "**/*.gif", " *.gif\r", "*.{gif,bmp}", "[bd].gif"], "bd"),
        (["raw", "raw/", "Raw\\", "**/raw/**", "raw/*", "r?w"], "cde"),
        (["/raw", "./raw/", ".\\raw", "raw/in/raw", "./raw/in/raw/", "~/raw/in/raw"], "cd"),
        (["raw/*.png", "raw\\*.png"], "ce"),
        (["**/raw/**/*.gif", "raw/old", "old"], "d"),
        (["trip [2024]", "*/raw", "trip*"], "e"),
        (["caf\xe9", "cafe\u0301/", "raw.*"], "f"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_patterns_mean_what_people_write(spellings, letters, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    assert [left_out(each) for each in spellings] == [letters] * len(spellings)


def test_inputs_that_the_shell_listed_are_excluded_too():
    assert left_out(["raw", "a.png"], sorted(Path("raw/in").absolute().iterdir())) == "acde"


def test_the_command_counts_them_and_names_a_pattern_that_does_nothing(cli):
    done = cli("tdnet", "encode", "raw/in", "--exclude", "raw", "--exclude", "*.a,*.b", "--json")
    assert [json.loads(done.out)[count] for count in ("written", "ignored")] == [3, 3]
    assert done.err.startswith("notice: --exclude '*.a,*.b' matches no file")
    assert len(tdnet.decode_files("raw/in", "back", exclude="a.*")) == 2
    assert cli("tdnet", "encode", "raw/in", "--exclude", "").refused("names nothing")
    assert cli("tdnet", "encode", "raw/in", "--exclude", "*").refused("and --exclude")


def test_an_excluded_folder_need_not_be_readable():
    def scandir(folder, real=os.scandir):
        if folder.name == "old":
            raise PermissionError(13, "Permission denied")
        return real(folder)

    with mock.patch("os.scandir", scandir):
        plan = make_plan("raw/in", None, Encoding(), OutputPolicy(), "old/")
    assert [entry.error for entry in plan.entries] == [None] * 5
