"""The public functions, on plain tensors."""

from functools import partial
from unittest import mock

import pytest
import torch
from harness import make, running_kernels
from torch.func import grad, jvp, vmap
from torch.nn.functional import conv2d

import kanops
from kanops import FallbackWarning, functional

KNOTS = torch.linspace(-3, 3, 9).repeat(4, 1)
BUMPS = torch.tensor([[-1.0, 0.7], [0.0, 0.6], [1.0, 0.5]])
PELL = torch.tensor([(0.0, 1, 0), (2, 0, 0), (2, 0, -1)])


def convolve(x, weight):
    return functional.convolution(x[None], partial(functional.polynomial, weight=weight), 2)[0].T


def mix(x, gate, first, second):
    experts = [
        partial(functional.spline, weight=first, grid=KNOTS.to(x.dtype)),
        partial(functional.polynomial, weight=second, family="lucas"),
        lambda rows: rows[:, :3].sin(),
    ]
    return functional.dispatch(x, functional.route(x @ gate, 2), experts)


def spline(x, weight, *others):
    return functional.spline(x, weight, KNOTS.to(weight), *others)


# Each has its function, and the shape or the value of each tensor after a (5, 4) x.
CASES = {
    "spline": (spline, [(3, 4, 5), (3, 4), (3, 4), (3,)]),
    "polynomial": (lambda x, w, b: functional.polynomial(x, w, "hermite", b), [(3, 4, 4), (3,)]),
    "wavelet": (functional.wavelet, [(3, 4), torch.full((3, 4), 1.3), (3, 4)]),
    "fourier": (functional.fourier, [(3, 4, 2, 2), (2,), (3,)]),
    "rbf": (functional.rbf, [(3, 4, 3), BUMPS, (3, 4), (3,)]),
    "sech2": (partial(functional.rbf, bump="sech2"), [(3, 4, 3), BUMPS.repeat(4, 1, 1)]),
    "quartic": (partial(functional.rbf, bump="quartic"), [(3, 4, 3), BUMPS]),
    "rational": (functional.rational, [(1, 6), (2, 4)]),
    "convolution": (convolve, [(3, 10, 3)]),
    "dispatch": (mix, [(4, 3), (3, 4, 5), (3, 4, 3)]),
}


def draw(name, dtype=torch.float32):
    given = [t.clone() if torch.is_tensor(t) else torch.randn(t) for t in [(5, 4), *CASES[name][1]]]
    return [t.to(dtype).requires_grad_() for t in given]


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def test_derivatives_by_every_tensor(name):
    function, tensors = CASES[name][0], draw(name, torch.float64)
    options = {"fast_mode": True, "check_batched_grad": True}
    with running_kernels():
        assert torch.autograd.gradcheck(function, tensors, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(function, tensors, **options)


def test_vmap_over_any_one_tensor_and_under_autograd(name):
    function, tensors = CASES[name][0], draw(name)
    for n, tensor in enumerate(tensors):

        def run(t, n=n):
            return function(*tensors[:n], t, *tensors[n + 1 :])

        batch = torch.stack([tensor, 0.9 * tensor])
        results = [vmap(run)(batch), torch.stack([run(t) for t in batch])]
        grads = [torch.autograd.grad(y.square().sum(), batch)[0] for y in results]
        torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)
        assert (grads[0] - grads[1]).norm() <= 1e-5 * grads[1].norm()


def test_the_compiler(name):
    function, tensors = CASES[name][0], draw(name)
    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    grads = [torch.autograd.grad(f(*tensors).sin().sum(), tensors) for f in (compiled, function)]
    torch.testing.assert_close(*grads, rtol=1e-3, atol=1e-3)


def test_autocast(name):
    function, tensors = CASES[name][0], draw(name)
    expected = function(*tensors)
    with torch.autocast("cpu"):
        y = function(*tensors)
    assert y.dtype == (torch.float32 if name == "rational" else torch.bfloat16)
    assert (y - expected).norm() < 0.02 * expected.norm()
    assert all(g.dtype == torch.float32 for g in torch.autograd.grad(y.sum(), tensors))


@pytest.mark.parametrize("way", ["eager", "reference", "meta", "vmap"])
@pytest.mark.parametrize("name", list(CASES)[:-2])
def test_a_wrong_shape_is_named(name, way):
    function = CASES[name][0]
    for n in range(len(draw(name))):
        for change in (lambda t: t[..., :-1], lambda t: t[..., :1], lambda t: t[..., None]):
            tensors = [t.detach().to("meta" if way == "meta" else "cpu") for t in draw(name)]
            tensors[n] = change(tensors[n])
            if n == 1 and name in ("spline", "polynomial") and tensors[n].dim() == 3:
                continue  # That is another order or degree.
            run = (lambda *t: vmap(function)(*(v[None] for v in t))) if way == "vmap" else function
            with (
                kanops.backend("reference" if way == "reference" else "cpu"),
                pytest.raises(ValueError, match=r"(expected|must have shape) \("),
            ):
                run(*tensors)


@pytest.mark.parametrize("name", ["spline", "jacobi", "dog", "fourier", "rbf"])
def test_the_layers_call_them(name):
    layer = make(name)
    function = type(layer).FUNCTION
    assert getattr(functional, function.__name__) is function
    with mock.patch.object(type(layer), "FUNCTION", mock.Mock(wraps=function)) as spy:
        layer(torch.randn(2, 5))
    assert spy.called


def test_the_bumps():
    x, weight = torch.randn(5, 4), torch.randn(3, 4, 3)
    u = (x[..., None] - BUMPS[:, 0]) * BUMPS[:, 1]
    bumps = {
        "gaussian": (-u * u).exp(),
        "sech2": u.cosh() ** -2,
        "quartic": (1 - u * u).relu() ** 2,
    }
    for bump, terms in bumps.items():
        for grid in (BUMPS, BUMPS.repeat(4, 1, 1), BUMPS.clone().requires_grad_()):
            y = functional.rbf(x, weight, grid, bump=bump)
            torch.testing.assert_close(y, torch.einsum("rim,oim->ro", terms, weight))


def test_training_the_frequencies_changes_no_value():
    x, weight, frequencies = torch.randn(5, 2, 4), torch.randn(2, 3, 4, 2, 2), torch.randn(2)
    expected = functional.fourier(x, weight, frequencies)
    torch.testing.assert_close(
        functional.fourier(x, weight, frequencies.requires_grad_()), expected
    )


@pytest.mark.parametrize(
    ("function", "table", "terms"),
    [(functional.spline, KNOTS, 5), (functional.polynomial, PELL, 3)],
)
def test_knots_and_recurrences_get_gradients_from_the_formula(function, table, terms):
    tensors = [torch.randn(5, 4), torch.randn(3, 4, terms), table]
    with pytest.warns(FallbackWarning, match="no gradient for the table"):
        assert torch.autograd.gradcheck(function, [t.double().requires_grad_() for t in tensors])


def test_a_table_that_only_an_outer_transform_moves():
    x, weight, grid = (t.detach() for t in draw("quartic", torch.float64))

    def slope(grid):
        return grad(lambda x: functional.rbf(x, weight, 1 * grid).sum())(x)

    step = 1e-6 * torch.randn_like(grid)
    moved = jvp(slope, (grid,), (step,))[1]
    torch.testing.assert_close(
        moved, (slope(grid + step) - slope(grid - step)) / 2, atol=1e-12, rtol=1e-5
    )


@pytest.mark.parametrize("build", [kanops.KANConv1d, kanops.MixtureOfKAN])
def test_a_layers_own_table_can_be_trained_inside_other_modules(build):
    is_conv = build is kanops.KANConv1d
    module = build(4, 2, 1, basis="rbf") if is_conv else build(4, 2, ["rbf", "linear"]).eval()
    layer, x = module.layer if is_conv else module.experts[0], torch.randn(6, 4, 4)
    expected = module(x)
    layer.grid = torch.nn.Parameter(layer.grid)
    torch.testing.assert_close(module(x), expected)
    assert torch.autograd.grad(module(x).sum(), layer.grid)[0].any()


@pytest.mark.parametrize("groups", [(), (2,)])
@pytest.mark.parametrize("is_trained", [False, True])
@pytest.mark.filterwarnings("ignore::kanops.FallbackWarning")
def test_a_convolution_with_one_linear_term_is_torchs(groups, is_trained):
    x, kernel = torch.randn(2, 4, 7, 8), torch.randn(6, 2 if groups else 4, 3, 2)
    weight = kernel.view(*groups, 3 if groups else 6, -1, 1)
    table = torch.tensor([[1.0, 0, 0]], requires_grad=is_trained)
    function = partial(functional.polynomial, weight=weight, family=table, squash=False)
    geometry = {"stride": (2, 1), "padding": 1, "dilation": (1, 2)}
    expected = conv2d(x, kernel, groups=len(groups) + 1, **geometry)
    for given, wanted in [(x, expected), (x[0], expected[0])]:
        y = functional.convolution(given, function, (3, 2), **geometry)
        torch.testing.assert_close(y, wanted, rtol=1e-4, atol=1e-4)


def test_a_convolution_of_other_bumps_is_that_of_any_function():
    x, grid = torch.randn(2, 2, 9), torch.rand(4, 3, 2)
    function = partial(functional.rbf, weight=torch.randn(3, 4, 3), grid=grid, bump="sech2")
    expected = functional.convolution(x, lambda patches: function(patches), 2)
    torch.testing.assert_close(functional.convolution(x, function, 2), expected)
    with pytest.raises(ValueError, match="need a weight with 6 inputs; it has 4"):
        functional.convolution(x, function, 3)


def test_dispatch_sums_the_gated_experts():
    x, weights, grid = torch.randn(30, 4), torch.randn(3, 2, 4, 3), torch.rand(4, 3, 2)
    experts = [partial(functional.rbf, weight=w, grid=grid, bump="sech2") for w in weights]
    experts.append(torch.nn.Linear(4, 2))
    routing = functional.route(torch.randn(30, 4), 2)._replace(gates=torch.randn(30, 2))
    results = torch.stack([expert(x) for expert in experts], 1)
    chosen = results.gather(1, routing.chosen[..., None].expand(-1, -1, 2))
    y = functional.dispatch(x, routing, experts)
    torch.testing.assert_close(y, (routing.gates[..., None] * chosen).sum(1))


def test_bad_routing():
    x, routing = torch.randn(6, 4), functional.route(torch.randn(6, 2), 1)
    expert = partial(functional.polynomial, weight=torch.randn(3, 4, 2))
    wider = partial(functional.polynomial, weight=torch.randn(5, 4, 2))
    for call, message in [
        (partial(functional.route, torch.randn(6), 1), r"\(rows, experts\)"),
        (partial(functional.route, torch.randn(6, 2), 3), "from 1 to 2"),
        (partial(functional.dispatch, x[:5], routing, [expert] * 2), r"\(6, in_features\)"),
        (partial(functional.dispatch, x, routing, [expert]), "has 2 experts"),
        (partial(functional.dispatch, x, routing, [expert, wider]), r"\(3, 4\) edges"),
        (partial(functional.dispatch, x, routing, [expert, lambda r: r[:, :1]]), "must agree"),
        (partial(functional.dispatch, x, routing, [expert, lambda r: r[:, 0]]), "must return"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
