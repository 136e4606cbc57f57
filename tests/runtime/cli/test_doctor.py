from pathlib import Path
from unittest import mock

import tdnet
from tests.support import ROOT, photo


def test_doctor_passes_with_the_cpu_alone_and_sees_clashing_packages(cli):
    both = [mock.Mock(), mock.Mock()]
    both[0].name, both[1].name = "onnxruntime", "onnxruntime_gpu"
    with mock.patch("importlib.metadata.distributions", return_value=both):
        done = cli("tdnet", "doctor")
    assert done.code == 0
    assert "ok  backend cpu" in done.out
    assert "overwrite each other; run `pip uninstall" in done.out


def test_info_and_doctor_say_where_a_model_is(cli, monkeypatch):
    own = ROOT / "tests/frozen/v1/paper"
    with tdnet.Codec(own, threads=1) as codec:
        Path("own.tdn").write_bytes(codec.encode(photo(16, 16)))
    cli("tdnet", "encode", "a.png")
    assert "(shipped)" in cli("tdnet", "info", "a.tdn").out
    assert "(not shipped or in TDNET_MODELS)" in cli("tdnet", "info", "own.tdn").out
    monkeypatch.setenv("TDNET_MODELS", f"nowhere:{own}")
    assert f"model {codec.model_id} ({own})" in cli("tdnet", "info", "own.tdn").out
    report = cli("tdnet", "doctor").out
    assert f"ok  model: {codec.model_id} (paper) in {own}" in report
    assert "no  model: cannot list nowhere" in report
