import torch
from torch.testing import assert_close

from tdnet_train.fusion import fused, fusing
from tdnet_train.measures.structure import perceived_errors


def test_only_large_tensors_are_compiled_and_only_when_asked(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda *_, **__: lambda _: "compiled")
    run, large = fused(lambda _: "plain"), torch.empty(1 << 18)
    assert run(large) == "plain"
    with fusing(True):
        assert [run(large), run(large[:100])] == ["compiled", "plain"]


def test_the_loss_traces_whole_and_keeps_its_gradient(monkeypatch):
    """The backend traces as `--compile` does, but spares the minutes that C++ would take."""
    real, traced = torch.compile, []

    def compile_quickly(function, **options):
        traced.append(function)
        return real(function, backend="aot_eager", fullgraph=True, **options)

    monkeypatch.setattr(torch, "compile", compile_quickly)
    pictures = torch.rand(600, 3, 16, 16, generator=torch.Generator().manual_seed(0))

    def gradient(compiled):
        decoded = (0.8 * pictures).requires_grad_()
        with fusing(compiled):
            sum(perceived_errors(decoded, pictures)).sum().backward()
        return decoded.grad

    assert_close(gradient(True), gradient(False))
    assert traced
