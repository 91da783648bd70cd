"""Each layer beside its peers and two MLPs. A step's FLOPs are 6 x FMAs an edge x rows x edges."""

from functools import partial

import pytest
import rivals
import torch
from timing import layer_step
from torch import nn

import kanops
from kanops.bases import WAVELETS

pytestmark = pytest.mark.filterwarnings("ignore")
SHAPES = [(448, 96, 96), (448, 96, 720), (4096, 256, 256)]
FEW_ROWS = [(32, 256, 256), (64, 784, 64), (64, 768, 768)]
SPLINE_FMAS = 5  # four cubic bases and the SiLU branch


def label(shape):
    return "{} × {} → {}".format(*shape)


def field(ours, peers, x, train=True):
    """Ours, the peers, nn.Linear of the same width, and an MLP with as many parameters."""
    inputs, outputs = ours.in_features, ours.out_features
    size = sum(p.numel() for p in ours.parameters()) // (getattr(ours, "groups", None) or 1)
    hidden = max(1, size // (inputs + outputs))
    mlp = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, outputs))
    entries = [
        ("kanops", "ours", ours),
        *((name, "peer", m) for name, m in rivals.eager_and_compiled(peers)),
    ]
    entries += [
        ("nn.Linear", "other", nn.Linear(inputs, outputs)),
        ("MLP, as many parameters", "other", mlp),
    ]
    return [layer_step(*entry, x, train) for entry in entries]


def flops(fmas, shape):
    return 6 * fmas * shape[0] * shape[1] * shape[2]


@pytest.mark.parametrize(
    ("grid", "shape"),
    [
        *((5, shape) for shape in SHAPES + FEW_ROWS),
        *((32, shape) for shape in SHAPES[:2]),
        pytest.param(32, SHAPES[2], marks=pytest.mark.full),
    ],
    ids=str,
)
def test_spline(race, device, shape, grid):
    x, twin = torch.randn(shape[:2], device=device), kanops.KANLinear(*shape[1:])
    if grid == 5:
        twin.update_grid(x.cpu())
    contestants = field(kanops.KANLinear(*shape[1:], grid), rivals.splines(*shape, grid), x)
    contestants.append(
        layer_step("kanops, uneven grid" if grid == 5 else "kanops, grid 5", "other", twin, x)
    )
    race(f"Spline, grid {grid}, {label(shape)}", contestants, flops(SPLINE_FMAS, shape))


DENSE = {
    "Taylor, degree 2": (
        kanops.TaylorKANLinear,
        3,
        partial(rivals.from_rmok, "TaylorKAN", "TaylorKANLayer", 96, 720, 3),
    ),
    "Chebyshev, degree 4": (kanops.ChebyKANLinear, 5, dict),
    "Jacobi, degree 6": (
        partial(kanops.JacobiKANLinear, degree=6),
        7,
        partial(rivals.from_rmok, "JacobiKAN", "JacobiKANLayer", 96, 720, 6),
    ),
    "Fourier, 4 frequencies": (kanops.FourierKANLinear, 8, dict),
    "RBF, 8 centres": (kanops.RBFKANLinear, 9, dict),
}


@pytest.mark.parametrize("name", DENSE)
def test_polynomial_fourier_rbf(race, device, name):
    make, fmas, peers = DENSE[name]
    peers = peers() | {"plain PyTorch": lambda: rivals.PlainTorch(make(96, 720))}
    contestants = field(make(96, 720), peers, torch.randn(448, 96, device=device))
    race(f"{name}, {label(SHAPES[1])}", contestants, flops(fmas, SHAPES[1]))


@pytest.mark.parametrize(
    "wavelet", [WAVELETS[0], *(pytest.param(w, marks=pytest.mark.full) for w in WAVELETS[1:])]
)
def test_wavelet(race, device, wavelet):
    peers = rivals.from_rmok("Wav-KAN", "WaveKANLayer", 96, 720, wavelet, with_bn=False)
    ours, x = kanops.WaveletKANLinear(96, 720, wavelet), torch.randn(448, 96, device=device)
    contestants = field(ours, peers, x)
    if wavelet != "mexican_hat":  # eager Wav-KAN takes many seconds a step, and one shows that
        contestants = [c for c in contestants if c.name != "Wav-KAN"]
    if wavelet == "mexican_hat":
        contestants.append(layer_step("kanops, denormal tails", "other", ours, x + 20))
    race(f"Wavelet {wavelet}, {label(SHAPES[1])}", contestants)


@pytest.mark.parametrize("width", [pytest.param(1, marks=pytest.mark.full), 8])
def test_narrow(race, device, width):
    shape = (16384, width, width)
    x = torch.randn(shape[:2], device=device)
    race(
        f"Narrow spline, {label(shape)}",
        field(kanops.KANLinear(width, width), rivals.splines(*shape, 5), x),
    )


def test_fine_and_narrow(race, device):
    shape = (4096, 64, 1)
    x = torch.randn(shape[:2], device=device)
    race(
        f"Narrow spline, grid 50, {label(shape)}",
        field(kanops.KANLinear(*shape[1:], 50), rivals.splines(*shape, 50), x),
    )


@pytest.mark.full
def test_groups(race, device):
    peers = {
        name: partial(rivals.OnePerGroup, make, 17)
        for name, make in rivals.splines(1792, 9, 9, 5).items()
    }
    x = torch.randn(1792, 17, 9, device=device)
    race("17 spline groups, 1792 × 9 → 9", field(kanops.KANLinear(9, 9, groups=17), peers, x))


@pytest.mark.parametrize("shape", [(1, 96, 720), (1, 16, 16), (32, 768, 768)], ids=str)
def test_inference(race, device, shape):
    x = torch.randn(shape[:2], device=device)
    race(
        f"Spline, forward only, {label(shape)}",
        field(kanops.KANLinear(*shape[1:]), rivals.splines(*shape, 5), x, train=False),
    )


def test_route(race, device):
    x = torch.randn(4096, 256, device=device)
    sparse, dense = (kanops.MixtureOfKAN(256, 256, ["spline"] * 8, k) for k in (2, 8))
    contestants = [
        layer_step("kanops", "ours", sparse, x),
        layer_step("kanops, all 8", "other", dense, x),
    ]
    race(
        f"Top 2 of 8 spline experts, {label(SHAPES[2])}",
        contestants,
        flops(2 * SPLINE_FMAS, SHAPES[2]),
    )


@pytest.mark.full
def test_growth(race, device):
    layer, x = kanops.KANLinear(250, 250), torch.randn(40_000, 250, device=device)
    contestants = [
        layer_step("kanops", "ours", layer, x[:4000]),
        layer_step("kanops, 10 × the rows", "other", layer, x),
    ]
    if device == "cpu":
        contestants.append(layer_step("kanops, one thread", "other", layer, x[:4000], threads=1))
    race("Growth, spline, 4000 × 250 → 250", contestants, flops(SPLINE_FMAS, (4000, 250, 250)))


@pytest.mark.full
def test_memory(race, device):
    x = torch.randn(36864, 784, device=device)
    names = (
        "TaylorKANLinear",
        "ChebyKANLinear",
        "JacobiKANLinear",
        "FourierKANLinear",
        "RBFKANLinear",
        "WaveletKANLinear",
    )
    contestants = [
        layer_step("kanops", "ours", kanops.KANLinear(784, 64), x),
        layer_step("nn.Linear", "other", nn.Linear(784, 64), x),
    ]
    contestants += [
        layer_step(f"kanops.{name}", "other", getattr(kanops, name)(784, 64), x) for name in names
    ]
    race("Memory, 36864 × 784 → 64", contestants, rounds=3)
