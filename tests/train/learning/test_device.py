import numpy as np
import pytest
import torch

from vbd_train.learning.device import full_precision
from vbd_train.learning.loop import Descent, built, minimise


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs PyTorch 2.9")
def test_tf32_is_off_inside_and_as_the_caller_had_it_afterwards():
    kinds = torch.backends.cuda.matmul, torch.backends.cudnn.conv
    with full_precision():  # which puts back what this test sets
        for kind in kinds:
            kind.fp32_precision = "tf32"
        with full_precision():
            assert [kind.fp32_precision for kind in kinds] == ["ieee", "ieee"]
        assert [kind.fp32_precision for kind in kinds] == ["tf32", "tf32"]


def test_training_on_the_cpu_works_beside_a_gpu_that_cannot_start(monkeypatch):
    def old_driver(*_, **__):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    for name in ("_lazy_init", "get_rng_state", "manual_seed_all", "is_available"):
        monkeypatch.setattr(torch.cuda, name, old_driver)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", old_driver)
    with full_precision():
        net = built(lambda: torch.nn.Linear(1, 1), np.random.default_rng(0))
        descent = Descent(net, 0.05, 200)
        for _ in range(200):
            descent.step((net(torch.ones(1)) - 3).square().sum())
        assert net(torch.ones(1)).item() == pytest.approx(3, abs=0.05)
        minimise(net, lambda step: (net(torch.ones(1)) + 1).square().sum(), 200, 0.1)
    assert net(torch.ones(1)).item() == pytest.approx(-1, abs=0.2)  # weight decay pulls to 0
