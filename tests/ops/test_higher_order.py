"""Derivatives of any order, forward mode and `torch.func`. A fallback would be an error here."""

import copy
from functools import partial

import pytest
import torch
from harness import (
    FAMILIES,
    LAYERS,
    MODULES,
    assert_derivatives_match_reference,
    counting,
    engines_for,
    make,
    orders_run,
    preferring,
)
from torch import func, nn

import kanops
from kanops import backends
from kanops.edges import MAX_DERIVATIVE
from kanops.ops.higher_order import partials
from kanops.ops.higher_order.form import Form

double = partial(make, dtype=torch.float64)
close = partial(torch.testing.assert_close, rtol=1e-9, atol=1e-9)
GROUPED = [(name, groups) for name in FAMILIES for groups in (None, 2)][:-1]  # no mixture has any


@pytest.fixture
def spies():
    """On the C++ kernels, or on the plain back end where they are not built."""
    with counting(backends.choose(torch.empty(0), None)) as both:
        yield both


def on_both(spies, compute):
    """Compares `compute` on the kernels with the reference, and returns the orders that ran."""
    with kanops.backend("reference"):
        expected = compute()
    assert not orders_run(*spies)
    close(compute(), expected)
    return orders_run(*spies)


def grouped(name, groups):
    layer = double(name, 3, 2, **({"groups": groups} if groups else {}))
    return layer, torch.randn(4, *filter(None, [groups]), 3, dtype=torch.float64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("order", [2, 4])  # the fourth is built from the third
@pytest.mark.parametrize("name", LAYERS)
def test_each_order_on_each_engine(cpu, name, order, dtype):
    layer, x = make(name, 3, 19, groups=2, dtype=dtype), 1.3 * torch.randn(37, 2, 3, dtype=dtype)
    for engine in set(engines_for(name)) - {"direct", "stream"}:
        with preferring(engine) as ran:
            assert_derivatives_match_reference(layer, x, order)
        assert ran == {engine}


@pytest.mark.parametrize("name", ["spline", "cheby", "dog"])
def test_across_blocks_and_threads(threads, name):
    threads(3)
    for engine in set(engines_for(name)) - {"direct", "stream"}:
        with preferring(engine):
            assert_derivatives_match_reference(make(name, 70, 5), torch.randn(1100, 70), 2)


@pytest.mark.parametrize("name", [n for n in MODULES if n not in LAYERS])
def test_mixtures(name):
    assert_derivatives_match_reference(double(name), torch.randn(30, 5).double(), 3)


@pytest.mark.parametrize("name", LAYERS)
def test_the_sixth_derivative_by_x(spies, name):
    layer = double(name, 1, 1)
    x = torch.linspace(-2.01, 2.02, 50, dtype=torch.float64).view(-1, 1).requires_grad_()

    def sixth():
        u = layer(x) + 0 * x**7  # the reference's graph ends at a polynomial's degree
        for _ in range(6):
            (u,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        return u

    assert max(on_both(spies, sixth)) == 5


@pytest.mark.parametrize("engine", ["narrow", "dense", "sparse", "window"])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_spline_at_its_knots_and_past_its_order(engine, order):
    layer = make("spline", 4, 3, spline_order=order)
    x = layer.grid.T.clone().requires_grad_()
    with preferring(engine):
        assert_derivatives_match_reference(layer, x, order)
        layer.base_weight.data.zero_()
        u = layer(x)
        for depth in range(1, order + 3):
            (u,) = torch.autograd.grad(u.sum(), x, create_graph=True)
            assert bool(u.any()) == (depth <= order)


@pytest.mark.parametrize("name", MODULES)
def test_against_finite_differences(spies, name):
    module, x = double(name, 2, 2), torch.randn(3, 2, dtype=torch.float64)
    parameters = dict(module.named_parameters())

    def run(x, *values):
        return func.functional_call(module, dict(zip(parameters, values, strict=True)), x)

    inputs = (x.requires_grad_(), *parameters.values())
    checks = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(
        run, inputs, check_forward_ad=True, check_batched_forward_grad=True, **checks
    )
    assert torch.autograd.gradgradcheck(run, inputs, check_fwd_over_rev=True, **checks)
    assert orders_run(*spies) >= {0, 1}  # a wavelet's shift and scale add an order


TRANSFORMS = {
    "hessian": func.hessian,
    "forward twice": lambda f: func.jacfwd(func.jacfwd(f)),
    "reverse twice": lambda f: func.jacrev(func.jacrev(f)),
    "reverse of forward": lambda f: func.jacrev(func.jacfwd(f)),
    "third": lambda f: func.jacfwd(func.hessian(f)),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize(("name", "groups"), GROUPED)
def test_nested_transforms(spies, name, groups, transform):
    layer, x = grouped(name, groups)
    function = TRANSFORMS[transform](lambda x: layer(x.sin()).tanh())
    assert max(on_both(spies, lambda: func.vmap(function)(x))) >= 1


@pytest.mark.parametrize("transform", ["hessian", "forward twice", "reverse twice"])
@pytest.mark.parametrize("name", ["spline", "rbf", "morlet"])
def test_second_derivatives_by_the_parameters(spies, name, transform):
    layer, x = grouped(name, None)
    function = TRANSFORMS[transform](lambda p: func.functional_call(layer, p, x).sin().sum())
    assert on_both(spies, lambda: function(dict(layer.named_parameters())))


@pytest.mark.parametrize(("name", "groups"), GROUPED)
def test_per_sample_gradients_take_one_call_a_layer(spies, name, groups):
    layer, x = grouped(name, groups)
    per_row = func.vmap(
        func.grad(lambda p, x: func.functional_call(layer, p, x).square().sum()), (None, 0)
    )
    assert on_both(spies, lambda: per_row(dict(layer.named_parameters()), x))
    assert spies[0].call_count == (4 if name == "mixture" else 1)
    assert spies[1].call_args.args[0].sizes.groups == len(x) * (groups or 1)


@pytest.mark.parametrize(("name", "groups"), GROUPED)
def test_an_ensemble_whose_tables_differ(spies, name, groups):
    members = [grouped(name, groups)[0] for _ in range(3)]
    for n, member in enumerate(members):
        for table in member.buffers():
            table.mul_(1 + n / 10)
    parameters, tables = func.stack_module_state(members)
    template, x = copy.deepcopy(members[0]), grouped(name, groups)[1]
    y = func.vmap(lambda *state: func.functional_call(template, state, x))(parameters, tables)
    y.square().sum().backward()
    assert spies[0].call_count == (4 if name == "mixture" else 1) and spies[1].called
    for n, member in enumerate(members):
        close(y[n], alone := member(x))
        alone.square().sum().backward()
        for key, parameter in member.named_parameters():
            close(parameters[key].grad[n], parameter.grad)


@pytest.mark.parametrize("create_graph", [False, True])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_derivative_by_x_computes_no_parameter_gradient(spies, name, create_graph):
    model = nn.Sequential(make(name, 2, 4), make(name, 4, 1))
    x = torch.randn(9, 2, requires_grad=True)

    def parameter_gradients():
        return [g for call in spies[1].call_args_list for g in call.args[-1] if g is not None]

    (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=create_graph)
    if create_graph:
        torch.autograd.grad(slope[:, 0].sum(), x, create_graph=True)
    assert spies[1].called and not parameter_gradients()
    model(x).sum().backward()
    assert parameter_gradients()


def test_each_parameter_can_be_asked_for_alone():
    model, x = kanops.KAN([2, 3, 1]).double(), torch.randn(9, 2).double().requires_grad_()
    (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
    loss, parameters = slope.square().sum(), list(model.parameters())
    together = torch.autograd.grad(loss, parameters, retain_graph=True)
    close([torch.autograd.grad(loss, p, retain_graph=True)[0] for p in parameters], list(together))


def test_batched_gradients_that_keep_their_graph(spies):
    layer, x = double("spline", 3, 2), torch.randn(3, dtype=torch.float64)

    def penalty_gradient():
        jacobian = torch.autograd.functional.jacobian(layer, x, create_graph=True, vectorize=True)
        return torch.autograd.grad(jacobian.square().sum(), list(layer.parameters()))

    assert max(on_both(spies, penalty_gradient)) == 1


def test_half_precision_under_a_transform():
    layer, x = make("cheby", dtype=torch.bfloat16), torch.randn(5).bfloat16()
    wide = func.jacfwd(copy.deepcopy(layer).float())(x.float())
    torch.testing.assert_close(func.jacfwd(layer)(x), wide.bfloat16())


def test_an_order_beyond_the_kernels_is_refused():
    edges, x = make("cheby")._edges(), torch.zeros(2, 5)
    tensors = (x, None, None, edges.weight, None, None, None, edges.table)
    with pytest.raises(ValueError, match="below order 24"):
        partials.partial(
            0, Form("cpu", edges.basis.kind, edges.variant, MAX_DERIVATIVE, 0, *tensors)
        )
