import copy
import io
import pickle

import numpy as np
import pytest
import sympy
import torch
from harness import FAMILIES, LAYERS, make, scramble
from torch import nn

import kanops
from kanops import interpret, models
from kanops.interpret import Function, formula, prune, symbolize
from kanops.interpret.edge_curves import Curve
from kanops.symbolic.edge_fitting import fit_curves
from kanops.symbolic.edge_labels import label_curves
from kanops.symbolic.library import LIBRARY, resolve

F64 = {"dtype": torch.float64}


def normalised_wavelet():
    layer = make("morlet", batch_norm=True)
    layer(torch.randn(64, 5))
    return layer.eval()


EVERY = {name: lambda name=name: make(name) for name in LAYERS}
EVERY |= {"batch-norm": normalised_wavelet, "groups": lambda: make("spline", groups=2)}


def evaluate(formulas, x):
    function = sympy.lambdify(formulas.symbols, list(formulas), cse=True)
    columns = function(*x.flatten(1).T.numpy())
    return torch.tensor(np.stack([np.broadcast_to(c, len(x)) for c in columns], 1).astype(float))


@pytest.mark.parametrize("name", EVERY)
def test_curves_and_bias_sum_to_the_output(name):
    layer = EVERY[name]()
    x = torch.randn(9, *layer.input_shape)
    values, bias = interpret.curves(layer, x)
    torch.testing.assert_close(values.sum(-1) + bias, layer(x), rtol=1e-4, atol=1e-4)


def test_importance_comes_from_the_given_data():
    layer, x = kanops.TaylorKANLinear(3, 1, 1), torch.randn(500, 3)
    layer.weight.data.copy_(torch.tensor([[[9.0, 2], [9, 0], [9, -1]]]))
    layer(100 * x)
    found, expected = (
        interpret.importance(layer, x),
        torch.tensor([2.0, 0, 1]) * x.std(0, correction=0),
    )
    torch.testing.assert_close(
        (found.edges[""][0], found.inputs, found.nodes[""][0]), (expected, expected, expected[0])
    )


def test_the_sparsity_penalty_has_its_true_gradient():
    model, x = kanops.KAN([2, 3, 1], **F64), torch.rand(20, 2, **F64)
    weight = model.layers[0].base_weight
    assert torch.autograd.gradcheck(lambda _: interpret.l1_entropy_penalty(model, x), weight)


def test_multiplication_nodes_are_pruned_whole_and_plotted():
    model, x = scramble(kanops.KAN([2, [2, 2], 1], mult_arity=3, bias=True)), torch.randn(99, 2)
    assert model.layers[0].out_features == 8
    for parameter in (model.layers[2].base_weight, model.layers[2].spline_weight):
        parameter.data[:, 1:3] = 0
    before = model(x)
    prune(model, x, by="node")
    fresh = kanops.KAN([2, [2, 2], 1], mult_arity=3, bias=True)
    fresh.load_state_dict(model.state_dict())
    assert fresh.layers[1].arities.tolist() == [1, 3]
    torch.testing.assert_close(fresh(x), before, rtol=1e-4, atol=1e-4)
    assert "×" in [text.get_text() for text in interpret.plot(model, x).axes[0].texts]


def test_penalties():
    layer, x = kanops.TaylorKANLinear(2, 1, 1), torch.tensor([[1.0, -1.0]])
    layer.weight.data.copy_(torch.tensor([[[0.0, 2], [0, 2]]]))
    assert interpret.l2_penalty(layer) == 4
    assert interpret.l1_entropy_penalty(layer, x).item() == pytest.approx(4 + 2 * np.log(2))
    layer.weight.data.zero_()
    interpret.l1_entropy_penalty(layer, x).backward()
    assert layer.weight.grad.isfinite().all()


@pytest.mark.parametrize("name", [*FAMILIES[:-1], "spline-tanh", "batch-norm", "groups"])
def test_pruned_edges_stay_zero_through_training_and_reloading(name):
    layer = EVERY[name]()
    x = torch.randn(99, *layer.input_shape)
    optimizer, mean = torch.optim.Adam(layer.parameters(), 0.1), layer(x).mean(0)
    (row,) = prune(
        layer, x, threshold=float(interpret.importance(layer, x).edges[""].quantile(0.7))
    ).rows
    gone = layer.edge_mask == 0
    assert 0 < row.pruned == gone.sum() < row.total == row.pruned + row.preserved
    if layer.bias is not None or name == "batch-norm":
        torch.testing.assert_close(layer(x).mean(0), mean, rtol=1e-4, atol=1e-4)
    layer(x).square().mean().backward()
    optimizer.step()
    fresh = EVERY[name]()
    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(fresh(x), layer(x)) and not interpret.curves(fresh, x)[0][:, gone].any()


@pytest.mark.parametrize("name", FAMILIES[:-1])
def test_pruned_nodes_shrink_the_layers(name):
    def build():
        return nn.Sequential(make(name, 3, 6, bias=True), make(name, 6, 2, bias=True))

    model, x = build(), torch.randn(99, 3)
    for key, parameter in model.named_parameters():
        if "weight" in key:
            parameter.data[(slice(0, 2),) if key[0] == "0" else (slice(None), 5)] = 0
    before = model(x)
    table = prune(model, x, 1e-4, by="node")
    assert (model[0].out_features, model[1].in_features) == (3, 3)
    assert [row[1:] for row in table.rows] == [(9, 9, 18), (6, 6, 12)] and "50.00%" in str(table)
    fresh = build()
    fresh.load_state_dict(model.state_dict())
    torch.testing.assert_close(fresh(x), before, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", LIBRARY)
def test_each_function_is_recognised(name):
    x, function = torch.linspace(-1, 2, 48, **F64), LIBRARY[name]
    y = -3 * function.evaluate(1.2 * x + (1.8 if function.positive else -0.4)) + 5
    library = resolve(None, ())
    fits = fit_curves(y[None], torch.ones(1, 48), x[:1], x[-1:], library)
    a, b, c, d = fits.coefficients[0]
    assert library[fits.function[0]] is function
    torch.testing.assert_close(c * function.evaluate(a * x + b) + d, y, rtol=0, atol=1e-3)


def test_a_parabola_is_not_a_sliver_of_a_sine():
    x, library = torch.linspace(-2, 2, 48, **F64), resolve(None, ())
    y = 114 * torch.sin(0.02 * x - 4.7) - 114 + 1e-4 * torch.randn(100, 48)
    fits = fit_curves(y, torch.ones_like(y), x[:1].expand(100), x[-1:].expand(100), library)
    assert {library[n].name for n in fits.function} == {"x^2"}


def test_a_curve_that_nothing_fits_gets_the_closest_formula():
    x = torch.linspace(-3, 3, 33)
    y = (-x * x).exp() + 0.15 * torch.sin(9 * x)
    ((text, r2),) = label_curves([Curve("", 0, 0, x, y, torch.ones(33))])
    assert "gaussian" in text and 0.85 < r2 < 0.95


def test_dead_edges_vanish_and_stubborn_ones_are_named():
    layer, x = make("spline", 3, 1, grid_size=30, **F64), 2 * torch.rand(500, 3, **F64) - 1
    layer.spline_weight.data[0, :2] = 0
    layer.base_weight.data[0, 0] = 0
    before = copy.deepcopy(layer.state_dict())
    symbolic = symbolize(nn.Sequential(layer), x, layer(x).detach())
    torch.testing.assert_close(layer.state_dict(), before, rtol=0, atol=0)
    report = symbolic.report
    assert (report.dead, report.numeric, report.mse[0]) == (1, ["0[0, 2]"], 0)
    assert report.relative_error == pytest.approx(
        ((symbolic(x) - layer(x)).square().mean().sqrt() / layer(x).std(correction=0)).item()
    )
    found = formula(symbolic, ["a", "b", "c d"])
    assert {s.name for s in found[0].free_symbols} == {"b", "c d"} and "phi" in found.latex()[0]
    symbolic(x).sum().backward()
    assert all(p.grad is not None for p in symbolic.parameters())
    assert torch.equal(pickle.loads(pickle.dumps(symbolic))(x), symbolic(x))


def test_users_extend_the_library():
    layer, x = (
        kanops.KANLinear(1, 1, 40, scale_base=0, grid_range=(-3, 3), **F64),
        torch.linspace(-3, 3, 200, **F64)[:, None],
    )
    layer.spline_weight.data.copy_(torch.erf(layer.grid[0, 2:-2]))
    symbolic = symbolize(layer, x, extra=[Function("erf", torch.erf, sympy.erf)])
    assert symbolic.report.functions == {"erf": 1} and formula(symbolic)[0].has(sympy.erf)


SMALL = {
    **{name: EVERY[name] for name in (*FAMILIES[:-1], "batch-norm", "groups")},
    "mixture": lambda: make("mixture", 3, 1),
    "mixture-top1": lambda: make("mixture-top1", 3, 2),
    "products": lambda: scramble(kanops.KAN([3, [1, 1], 1])),
    "rmok": lambda: models.RMoK(4, 2, 2),
    "mmk": lambda: models.MMK(2, 1, 1, hidden=[2], experts=["taylor", "jacobi"]),
    "itfkan": lambda: models.ITFKAN(4, 1, 1, width=1, patch=2, stride=2, frequencies=[1]),
    "timekan": lambda: models.TimeKAN(3, 1, 2, patch_sizes=[2], hidden=1, head_hidden=1),
    "mtkan": lambda: models.MTKAN(3, 2, 3, hidden=2, group=2),
    "cyclekan": lambda: scramble(models.CycleKAN(4, 2, 2, periods=[3], hidden=2)),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_formula_equals_the_symbolic_module(name):
    model = SMALL[name]().double().eval()
    forecaster = hasattr(model, "lookback")
    shape = (model.lookback, model.channels) if forecaster else getattr(model, "input_shape", (3,))
    x, others = torch.randn(300, *shape, **F64), torch.randn(6, *shape, **F64)
    symbolic = symbolize(model, (x, torch.ones(300).long()) if forecaster else x, min_r2=0.9)
    expected = symbolic(others, torch.ones(6).long()) if forecaster else symbolic(others)
    torch.testing.assert_close(evaluate(formula(symbolic), others), expected.flatten(1))


def test_a_planted_autoregression_is_recovered():
    def rule(past):
        return 1.5 * torch.sin(1.2 * past[..., 0]) - 0.4 * past[..., 1]

    values = [torch.zeros((), **F64)] * 3
    for noise in 0.5 * torch.randn(6000, **F64):
        values.append(rule(torch.stack(values[:-3:-1])) + noise)
    rows = torch.stack(values).unfold(0, 4, 1).flip(1)
    model = kanops.KAN([3, 1], grid_eps=1, bias=True, **F64)
    model.update_grid(rows[:, 1:])
    kanops.fit(model, rows[:, 1:], rows[:, :1], steps=5, validation=0)
    prune(model, rows[:, 1:], 0.05)
    symbolic = symbolize(model, rows[:, 1:])
    assert symbolic.report.functions == {"sin": 1, "x": 1} and symbolic.report.dead == 1
    far = 10 * torch.rand(200, 3, **F64) - 5
    assert (symbolic(far)[:, 0] - rule(far)).abs().max() < 0.2


@pytest.mark.parametrize("view", ["network", "lags", "experts", "parts", "paths"])
def test_figures(view):
    figure = interpret.plot(models.RMoK(8, 4, 2), torch.randn(30, 8, 2), view, names=["$a^$", "b"])
    figure.savefig(io.BytesIO())
    assert any(axes.lines or axes.images for axes in figure.axes)


def test_errors():
    x = torch.randn(9, 5)
    with pytest.raises(ValueError, match="no kanops layer"):
        prune(nn.Linear(5, 1), x)
    with pytest.raises(ValueError, match="finite"):
        symbolize(make("spline"), x / 0)
    with pytest.raises(ValueError, match="use by='edge'"):
        prune(make("spline"), x, by="node")
    with pytest.raises(TypeError, match="symbolize"):
        formula(make("spline"))
    with pytest.raises(ValueError, match="5 different names"):
        formula(symbolize(make("taylor"), x), ["a"])
