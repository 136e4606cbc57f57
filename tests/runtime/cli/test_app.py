import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import tdnet
from tdnet.cli import app, options
from tdnet.encoding.effort import DEFAULT_EFFORT
from tdnet.learned.choice import BACKENDS
from tests.runtime.cli.folders import files_here
from tests.support import DEFAULT_MODEL, run_process, run_python


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("tdnet-run", DEFAULT_MODEL, "missing.png"), "no such file"),
        (("tdnet-run", DEFAULT_MODEL, "text.png"), "not a picture"),
        (("tdnet-run", DEFAULT_MODEL, "cut.png"), "truncated"),
        (("tdnet-run", "nowhere", "a.png"), "not a usable engine folder"),
        (("tdnet-run", DEFAULT_MODEL, "a.png", "--group", 0), "groups 1 to 6"),
        (("tdnet-run", DEFAULT_MODEL, "a.png", "-o", "text.png"), "cannot write"),
        (("tdnet-run", DEFAULT_MODEL), "Missing argument"),
        (("tdnet", "encode", "a.png", "cut.png", "--group", 7), "groups 1 to 6"),
        (("tdnet", "encode", "a.png", "-q", "best"), "--quality"),
        (("tdnet", "encode", "a.png", "-q", 5, "--bpp", 1), "only one"),
        (("tdnet", "encode", "a.png", "--backend", "tpu"), "no backend"),
        (("tdnet", "encode", "a.png", "--max-pixels", 100), "--max-pixels"),
        (("tdnet", "encode", "a.png", "-o", "b.jpg"), "end it with .tdn"),
        (("tdnet", "encode", "a.png", "-o", "a.png", "--force"), "never overwritten"),
        (("tdnet", "encode", "a.png", "-o", "alpha.tdn"), "--force"),
        (("tdnet", "encode", "a.png", "cut.png", "-o", "b.tdn"), "give a folder"),
        (("tdnet", "encode", "a.png", "-o", "x" * 300 + ".tdn"), "cannot write"),
        (("tdnet", "encode", "empty"), "found nothing"),
        (("tdnet", "decode", "a.png", "-o", "b.png"), "not a .tdn file"),
        (("tdnet", "decode", "alpha.tdn", "-o", "b.jpg"), "alpha"),
        (("tdnet", "decode", "alpha.tdn", "-o", "b.xyz"), ".xyz"),
        (("tdnet", "decode", "alpha.tdn", "--region", "1,2,3"), "LEFT,TOP"),
        (("tdnet", "decode", ".", "-o", "site/*.jpg"), "format with --format"),
        (("tdnet", "decode", ".", "-o", "site/", "--format", "xyz"), "such as png"),
        (("tdnet", "decode", ".", "-o", "site/", "--quality", 80), "PNG has no quality"),
        (("tdnet", "decode", ".", "--format", "jpg", "--quality", 101), "no quality 101"),
        (("tdnet", "decode", "alpha.tdn", "-o", "b.png", "--format", "webp"), "drop --format"),
        (("tdnet", "info", "a.png"), "not a .tdn file"),
        (("tdnet", "info", "empty"), "cannot read"),
        (("tdnet-export", "--ckpt", "missing.pt"), "cannot read"),
        (("tdnet-export", "--ckpt", "a.png"), "not a TDNet checkpoint"),
    ],
    ids=lambda value: " ".join(map(str, value))[-40:] if isinstance(value, tuple) else "",
)
def test_bad_input_gets_one_line_and_changes_nothing(cli, arguments, words):
    Path("text.png").write_text("no picture")
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:999])
    Path("alpha.tdn").write_bytes(tdnet.encode(np.zeros((8, 8, 4), np.uint8)))
    Path("empty").mkdir()
    before = files_here()
    done = cli(*arguments)
    assert done.refused(words), done
    assert files_here() == before


def test_a_files_name_cannot_put_control_codes_on_the_terminal(cli):
    name = "\x1b[2J\x9b\n\u202e" + os.fsdecode(b"\xff")
    shutil.copy("a.png", f"{name}.png")
    runs = [
        cli("tdnet", "encode", f"{name}.png"),
        cli("tdnet", "info", f"{name}.tdn", f"{name}.png"),
    ]
    runs += [cli("tdnet", "info", f"{name}.tdn", "--json"), cli("tdnet", f"--{name}")]
    text = "".join(done.out + done.err for done in runs)
    assert text.count("\n") == 5
    assert text.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "name", ["tdnet", "tdnet-run", "tdnet-train", "tdnet-export", "tdnet-bench"]
)
def test_help_has_examples_and_version_is_the_packages(cli, name):
    from importlib.metadata import version

    assert f"Examples:\n    {name} " in cli(name, "--help").out
    assert cli(name, "--version").out == f"tdnet {version('tdnet')}\n"


@pytest.mark.parametrize(
    "arguments", [("tdnet-train", "."), ("tdnet-export", "--ckpt", "a"), ("tdnet-bench", "rd", ".")]
)
def test_a_missing_extra_is_named(cli, arguments):
    with mock.patch.object(app, "find_spec", return_value=None):
        assert cli(*arguments).refused(f"tdnet[{arguments[0].removeprefix('tdnet-')}]")


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("tdnet enc", "encode"),
        ("tdnet encode a.png --keep", "--keep-times"),
        ("tdnet encode a.png --tune l", "looks"),
        ("tdnet-run engine a.png --backend te", "tensorrt"),
        ("tdnet-train --valid", "--validate-every"),
        ("tdnet-export --precision fp1", "fp16"),
        ("tdnet-bench lat", "latency"),
    ],
)
def test_the_shell_is_offered_completions(line, offered):
    name, *words = line.split()
    asked = {f"_{name.upper().replace('-', '_')}_COMPLETE": "complete_bash"}
    asked |= {"COMP_WORDS": line, "COMP_CWORD": str(len(words))}
    assert run_process(name, env=os.environ | asked, text=True).stdout.split() == [offered]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("tdnet", "encode", "a.png", "--threads", 0), "'--threads'"),
        (("tdnet", "encode", "a.png", "--group", "1.5"), "'--group'"),
        (("tdnet-train", ".", "--minutes", "nan"), "'--minutes'"),
        (("tdnet-train", ".", "--pretrain", 2), "'--pretrain'"),
        (("tdnet", "encode", "a.png", "--no-force"), "No such option"),
        (("tdnet",), "Missing command"),
    ],
)
def test_a_misused_option_exits_with_2(cli, arguments, words):
    done = cli(*arguments)
    assert (done.code, done.refused(words)) == (2, True), done


@pytest.mark.parametrize(
    ("arguments", "spared"),
    [
        (["encode", "--help"], {"numpy"}),
        (["info", "a.tdn"], {"numpy"}),
        (["decode", "a.tdn", "-o", "b.jpg"], {"onnxruntime", "PIL.PdfImagePlugin"}),
        (["encode", "a.png", "--force"], {"PIL.PdfImagePlugin", "tdnet.batch.fit"}),
    ],
)
def test_a_command_loads_only_what_it_needs(cli, arguments, spared):
    cli("tdnet", "encode", "a.png")
    code = "import os, sys; from tdnet.cli import app, main; os.chdir(sys.argv.pop())\n"
    done = run_python(
        code + "assert not app.exit_code(main.app); print(*sys.modules)", *arguments, Path.cwd()
    )
    assert set(done.stdout.split()) & {"typer", *spared} == {"typer"}, done.stderr


def test_the_help_has_the_codecs_backends_and_effort():
    assert (options.BACKENDS, options.DEFAULT_EFFORT) == (BACKENDS, DEFAULT_EFFORT)
