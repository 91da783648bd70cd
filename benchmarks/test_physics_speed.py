"""A physics-informed step: the residual of Poisson's equation, and its gradient by the weights."""

from itertools import pairwise

import pytest
import rivals
import torch
from timing import Contestant
from torch import nn

import kanops

pytestmark = pytest.mark.filterwarnings("ignore")
WIDTHS = [2, 16, 16, 1]


def stack(make):
    return nn.Sequential(*(make(inputs, outputs) for inputs, outputs in pairwise(WIDTHS)))


def tanh_mlp():
    """With about as many parameters as the spline network."""
    return nn.Sequential(
        nn.Linear(2, 52), nn.Tanh(), nn.Linear(52, 52), nn.Tanh(), nn.Linear(52, 1)
    )


def poisson(name, role, model, points, device):
    model, x = model.to(device), (2 * torch.rand(points, 2, device=device) - 1).requires_grad_()
    source = torch.sin(torch.pi * x.detach()).prod(1)

    def residual():
        (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        bends = (torch.autograd.grad(slope[:, n].sum(), x, create_graph=True)[0] for n in (0, 1))
        return sum(bend[:, n] for n, bend in enumerate(bends)) + source

    def finish(errors):
        model.zero_grad()
        errors.square().mean().backward()

    return Contestant(name, role, points, residual, finish)


def spline_peers(points):
    """Eager only: torch.compile has no second derivatives."""
    for name in rivals.splines(points, 16, 16, 5):
        yield name, stack(lambda i, o, name=name: rivals.splines(points, i, o, 5)[name]())


def works(contestant):
    try:
        contestant.once()
    except RuntimeError:  # a peer whose backward cannot be differentiated
        return False
    return True


@pytest.mark.parametrize("points", [4096, pytest.param(100_000, marks=pytest.mark.full)])
@pytest.mark.parametrize("basis", ["spline", "Chebyshev"])
def test_poisson(race, device, basis, points):
    if basis == "spline":
        ours, peers = kanops.KAN(WIDTHS), spline_peers(points)
    else:
        ours = stack(kanops.ChebyKANLinear)
        peers = [("plain PyTorch", stack(lambda *s: rivals.PlainTorch(kanops.ChebyKANLinear(*s))))]
    others = [poisson(n, "peer", m, points, device) for n, m in (peers if points < 10_000 else [])]
    contestants = [
        poisson("kanops", "ours", ours, points, device),
        *filter(works, others),
        poisson("tanh MLP", "other", tanh_mlp(), points, device),
    ]
    race(f"Poisson, {basis}, {points:,} points", contestants)
