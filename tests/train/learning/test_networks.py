"""The networks' shortcuts against the paper's figure, written plainly."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from vbd_train.lab.demo_set import demo_set
from vbd_train.learning.networks import Architecture, SimpleNet, _dropout, input_gradient, margin


def plainly(net, images):
    x = net.normalise(images)
    for convolution, norm in zip(net.convolutions, net.norms, strict=True):
        x = torch.relu(norm(convolution(x)))
    return net.linear(nn.MaxPool2d(2)(x).permute(0, 2, 3, 1).flatten(1))


@pytest.fixture(scope="module")
def photographs():
    return demo_set(per_class=2, side=16)


def network(shape):
    torch.manual_seed(0)
    return SimpleNet(Architecture(*shape), 16, 16, 4, np.full(3, 120.0), np.full(3, 60.0)).double()


@pytest.mark.parametrize("shape", [(64, 1), (10, 2), (32, 2)])
def test_a_training_step_equals_convolution_norm_relu_and_pooling(photographs, shape):
    images = torch.from_numpy(photographs[0][:8])
    fast = network(shape)
    plain = copy.deepcopy(fast)
    output, expected = fast(images), plainly(plain, images)
    torch.testing.assert_close(output, expected)
    output.square().sum().backward()
    expected.square().sum().backward()
    for ours, theirs in zip(fast.parameters(), plain.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad)
    for name in ("running_mean", "running_var"):
        torch.testing.assert_close(fast.norms[0].get_buffer(name), plain.norms[0].get_buffer(name))


@pytest.mark.parametrize("share", [0.25, 0.5])
def test_dropout_drops_its_share_everywhere_and_keeps_the_mean(share):
    torch.manual_seed(0)
    kept = _dropout(torch.ones(5001, 8), share)
    assert kept.unique().tolist() == pytest.approx([0, 1 / (1 - share)])
    assert (kept == 0).float().mean(0).tolist() == pytest.approx([share] * 8, abs=0.03)


def test_the_margin_is_the_lead_over_the_best_other_class():
    logits = torch.tensor([[5.0, 1.0, 3.0], [5.0, 1.0, 3.0]])
    assert margin(logits, torch.tensor([0, 1])).tolist() == [2.0, -4.0]


def test_the_input_gradient_equals_a_finite_difference(photographs):
    net, classes = network((10, 2)).eval(), torch.tensor([1, 3])
    images = torch.from_numpy(photographs[0][:2])
    x = net.normalise(images)
    step = 1e-7 * torch.randn_like(x)
    rise = margin(net.classify(x + step), classes) - margin(net.classify(x), classes)
    predicted = (input_gradient(net, images, classes) * step).sum((1, 2, 3))
    torch.testing.assert_close(predicted, rise, rtol=1e-4, atol=0)
