from unittest import mock


def test_doctor_passes_with_the_cpu_alone_and_sees_clashing_packages(cli):
    both = [mock.Mock(), mock.Mock()]
    both[0].name, both[1].name = "onnxruntime", "onnxruntime_gpu"
    with mock.patch("importlib.metadata.distributions", return_value=both):
        done = cli("tdnet", "doctor")
    assert done.code == 0
    assert "ok  backend cpu" in done.out
    assert "overwrite each other; run `pip uninstall" in done.out
