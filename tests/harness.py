"""Every kind of layer, and the comparison that holds it to the float64 reference."""

import copy
import math
from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch
from torch import nn

import kanops
from kanops import backends
from kanops.backends.cpu import ENGINES
from kanops.backends.passes import select_experts
from kanops.bases import WAVELETS
from kanops.nn.base import EdgeLayer
from kanops.ops.rational import rational
from kanops.reference.route import route as reference_route


def uneven_spline(*args, **options):
    layer = kanops.KANLinear(*args, **options)
    steps = 0.15 + 0.5 * torch.rand(layer.grid.shape, dtype=torch.float64)
    layer.grid.copy_(steps.cumsum(-1) - steps.sum(-1, keepdim=True) / 2)
    return layer


# A new layer joins every test by one line here.
LAYERS = {
    "spline": kanops.KANLinear,
    **{f"spline-order{k}": partial(kanops.KANLinear, spline_order=k) for k in (1, 2, 4, 5)},
    "spline-uneven": partial(uneven_spline, bias=True),
    "spline-uneven-order5": partial(uneven_spline, grid_size=2, spline_order=5),
    "spline-fine": partial(kanops.KANLinear, grid_size=32),
    "spline-fine-uneven": partial(uneven_spline, grid_size=70, spline_order=2),
    "spline-tanh": partial(
        kanops.KANLinear, base_activation=nn.Tanh, enable_standalone_scale_spline=False
    ),
    "taylor": kanops.TaylorKANLinear,
    "cheby": partial(kanops.ChebyKANLinear, degree=5, bias=False),
    "jacobi": partial(kanops.JacobiKANLinear, a=0.5, b=1.5),
    "gegenbauer": partial(kanops.PolynomialKANLinear, family="gegenbauer", alpha=0.7),
    "fourier": partial(kanops.FourierKANLinear, frequencies=(0.5, 1.3, 4.0)),
    "rbf": kanops.RBFKANLinear,
    **{name: partial(kanops.WaveletKANLinear, wavelet=name) for name in WAVELETS},
}
EVERY_EXPERT = ("spline", "taylor", "cheby", "jacobi", "fourier", "rbf", "wavelet", "linear")
MIXTURES = {
    "mixture": partial(kanops.MixtureOfKAN, noisy=False),
    "mixture-top1": partial(
        kanops.MixtureOfKAN, experts=("spline", "linear"), top_k=1, noisy=False
    ),
    "mixture-of-all": partial(kanops.MixtureOfKAN, experts=EVERY_EXPERT, top_k=3, noisy=False),
}
MODULES = LAYERS | MIXTURES
FAMILIES = ("spline", "taylor", "cheby", "jacobi", "fourier", "rbf", "mexican_hat", "mixture")


@torch.no_grad()
def scramble(module):
    """Parameters of unit size, so that no term is too small for an error in it to show."""
    for name, parameter in module.named_parameters():
        if name.endswith("scale"):
            parameter.uniform_(0.7, 2).mul_(torch.randn_like(parameter).sign())
        else:
            parameter.normal_()
    return module


def make(name, inputs=5, outputs=3, **options):
    return scramble(MODULES[name](inputs, outputs, **options))


def step(module, x, dy):
    """The output and every gradient, by name."""
    x = x.detach().requires_grad_()
    y = module(x)
    wanted = {"x": x} | {n: p for n, p in module.named_parameters() if p.requires_grad}
    grads = torch.autograd.grad(y, list(wanted.values()), dy.to(y))
    return {"y": y.detach()} | dict(zip(wanted, grads, strict=True))


def assert_within_rounding(actual, expected, dtype, terms, bases=8, what=""):
    """Each element is a sum of `terms` unit-sized terms, so its size and its rounding error both
    grow as sqrt(terms). A term takes some 16 roundings, and a rounding of x moves it in proportion
    to the number of bases. Half precision sums in float32, so only its few casts count.
    """
    assert actual.shape == expected.shape, what
    if not expected.numel():
        return
    size = max(float(expected.abs().max()), math.sqrt(terms))
    roundings = 4 if dtype.itemsize == 2 else 16 * (bases + 4)
    tolerance = roundings * torch.finfo(dtype).eps * size
    error = float((actual.detach().cpu().double() - expected).abs().max())
    assert error <= tolerance, f"{what}: off by {error:.3g}, allowed {tolerance:.3g}"


@contextmanager
def counting(backend):
    """Yields spies that prove which of a back end's kernels ran."""
    with (
        mock.patch.object(backend, "forward", wraps=backend.forward) as forward,
        mock.patch.object(backend, "backward", wraps=backend.backward) as backward,
    ):
        yield forward, backward


def spying_on(function):
    """Watches one function of the C++ extension."""
    extension = backends.load("cpu").extension
    return mock.patch.object(extension, function, wraps=getattr(extension, function))


@contextmanager
def running_kernels():
    """Fails unless a C++ kernel runs in the block."""
    cpu = backends.load("cpu")
    with (
        counting(cpu) as (forward, _),
        mock.patch.object(cpu, "winograd", wraps=cpu.winograd) as winograd,
        spying_on("repeat_forward") as repeated,
        spying_on("rational") as rational,
    ):
        yield
    assert any(spy.called for spy in (forward, winograd, repeated, rational)), (
        "the kernels did not run"
    )


def orders_run(*spies):
    """The orders of derivative that the kernels were called with."""
    calls = [call.args[0] for spy in spies for call in spy.call_args_list]
    return {sum(call.derivative[:2]) if call.derivative else 0 for call in calls}


def engines_for(name):
    """The CPU engines that can run a module's layers."""
    if name in WAVELETS:
        return ["direct", "wavelet"]
    cubic = name in ("spline", "spline-uneven", "spline-fine", "spline-tanh")
    sparse = name.startswith(("spline", "mixture"))
    window = sparse and not name.endswith(("order4", "order5"))
    always = ["stream", "narrow", "dense"]
    return ["direct"] * cubic + always + ["sparse"] * sparse + ["window"] * window


@contextmanager
def preferring(engine):
    """Gives one CPU engine every call that it can take. Yields the engines that ran."""
    backend, ran = backends.load("cpu"), set()
    launch = backend.launch

    def noted(*arguments):
        launch(*arguments)
        ran.add(ENGINES[backend.last_engine])

    with mock.patch.multiple(backend, launch=noted, preferred_engine=ENGINES.index(engine)):
        yield ran


def most_bases(module):
    edges = [m._edges() for m in module.modules() if isinstance(m, EdgeLayer)]
    return max(e.weight.shape[-1] if e.table is not None else 8 for e in edges)


def assert_matches_reference(module, x, backend="cpu"):
    """Runs a training step on a back end, and compares every result with the float64 reference."""
    dy = torch.randn(*x.shape[:-1], module.out_features).to(x.dtype)
    exact = copy.deepcopy(module).cpu().double()
    with kanops.backend("reference"):
        expected = step(exact, x.cpu().double(), dy)
    with kanops.backend(backend), counting(backends.load(backend)) as (forward, backward):
        actual = step(module, x, dy)
    assert (forward.called and backward.called) or not x.numel(), "the kernels did not run"

    rows, bases = x.numel() // module.in_features, most_bases(module)
    for name, value in actual.items():
        terms = {"y": module.in_features, "x": module.out_features}.get(name, rows)
        if name == "gate_weight":  # a gate scales every output of its row
            terms *= module.out_features
        assert_within_rounding(value, expected[name], x.dtype, terms, bases, name)
    assert actual["y"].dtype == x.dtype


def nested_derivatives(module, x, order):
    """Differentiates `order` times by x and every parameter, along seeded directions."""
    wanted = {"x": x.detach().requires_grad_()} | dict(module.named_parameters())
    generator = torch.Generator().manual_seed(1)
    results = [module(wanted["x"])]
    for depth in range(order):
        directions = [torch.randn(t.shape, generator=generator).to(t) for t in results]
        total = sum((t * d).sum() for t, d in zip(results, directions, strict=True))
        options = {"create_graph": depth + 1 < order, "materialize_grads": True}
        results = torch.autograd.grad(total, list(wanted.values()), **options)
    return dict(zip(wanted, results, strict=True))


def assert_derivatives_match_reference(module, x, order, backend="cpu"):
    with kanops.backend("reference"):
        expected = nested_derivatives(copy.deepcopy(module).cpu().double(), x.cpu().double(), order)
    with kanops.backend(backend), counting(backends.load(backend)) as spies:
        actual = nested_derivatives(module, x, order)
    # A backward kernel's dx is one order above its call's.
    assert max(orders_run(*spies)) == order - 1, "the kernels did not run"
    rows = x.numel() // module.in_features
    for name, value in actual.items():
        terms = module.out_features if name == "x" else rows
        assert_within_rounding(value, expected[name], x.dtype, terms, most_bases(module), name)


def draw_rational(shape, groups, dtype):
    """Returns x and the coefficients. Sizes near 1 keep a signed denominator away from zero."""
    x = torch.randn(shape)
    x.view(-1)[::7] = 0  # There |x| has a kink.
    denominator = torch.randn(groups, 4).sign() * (1 + torch.rand(groups, 4) / 4)
    return [t.to(dtype) for t in (x, torch.randn(groups, 6), denominator)]


def assert_rational_matches_reference(shape, groups, dtype, is_signed, backend, device="cpu"):
    *tensors, dy = *draw_rational(shape, groups, dtype), torch.randn(shape).to(dtype)

    def run(*tensors):
        y = rational(*[t.requires_grad_() for t in tensors], is_signed)
        return y.detach(), *torch.autograd.grad(y, tensors, dy.to(y))

    with kanops.backend("reference"):
        expected = run(*(t.double().clone() for t in tensors))
    kernels = backends.load(backend)
    with (
        kanops.backend(backend),
        mock.patch.object(kernels, "backward_rational", wraps=kernels.backward_rational) as spy,
    ):
        actual = run(*(t.to(device) for t in tensors))
    assert spy.called or not dy.numel(), "the kernels did not run"
    for ours, right, terms in zip(actual, expected, (1, 1, dy.numel(), dy.numel()), strict=True):
        assert_within_rounding(ours, right, dtype, terms, bases=0)


def assert_routes_like_reference(backend, device="cpu"):
    for rows, experts, top_k in [(1, 1, 1), (7, 5, 5), (700, 8, 2), (4200, 3, 1), (40, 37, 4)]:
        logits = torch.randn(rows, experts).round(decimals=1)  # with ties
        logits[torch.rand(rows, experts) < 0.1] = torch.nan
        logits[0], logits[-1, 0] = -torch.inf, torch.inf
        results = select_experts(backend, logits.to(device), top_k)
        for actual, expected in zip(results, reference_route(logits, top_k), strict=True):
            assert torch.equal(actual.cpu(), expected)
