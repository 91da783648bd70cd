"""A convolution is its layer on each patch, with nn.Conv*d's geometry."""

import copy
import io
from functools import partial
from unittest import mock

import pytest
import sympy
import torch
from harness import assert_within_rounding, counting, nested_derivatives, scramble, step
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import kanops
from kanops import backends, interpret
from kanops.backends.convolution import costs, tiled

BASES = {
    name: {"basis": name}
    for name in ("spline", "taylor", "cheby", "jacobi", "fourier", "rbf", "wavelet")
}
BASES["gelu"] = {"base_activation": nn.GELU, "spline_order": 2}
close = partial(torch.testing.assert_close, rtol=1e-4, atol=1e-4)


@pytest.fixture(autouse=True)
def tiled_methods(monkeypatch):
    """Winograd's method has its own tests, in backends/convolution."""
    monkeypatch.setattr(costs, "is_winograd_cheapest", lambda *_: False)


def conv2d(*arguments, **options):
    return scramble(kanops.KANConv2d(*arguments, **options))


def check(conv, x):
    """Against the reference's layer, which a hook makes the convolution call on patches."""
    exact = copy.deepcopy(conv).double()
    exact.layer.register_forward_pre_hook(lambda *_: None)
    with kanops.backend("reference"):
        dy = torch.randn(exact(x.double()).shape)
        expected = step(exact, x.double(), dy)
    with counting(backends.load("cpu")) as (forward, backward):
        actual = step(conv, x, dy)
    assert backward.called
    for name, value in actual.items():
        assert_within_rounding(value, expected[name], x.dtype, max(x.numel(), 1), what=name)
    return [call.args[0].sizes for call in forward.call_args_list]


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@settings(max_examples=60)
@given(data=st.data(), dims=st.integers(1, 3), groups=st.integers(1, 2))
def test_with_straight_edges_it_is_torchs_convolution(data, dims, groups):
    def each(low, high):
        return data.draw(st.tuples(*[st.integers(low, high)] * dims))

    padding = data.draw(st.sampled_from(["same", "valid", each(0, 2)]))
    stride = 1 if padding == "same" or data.draw(st.booleans()) else each(1, 3)
    mode = data.draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"]))
    arguments = (
        2 * groups,
        3 * groups,
        each(1, 3),
        stride,
        padding,
        each(1, 2),
        groups,
        True,
        mode,
    )
    theirs = getattr(nn, f"Conv{dims}d")(*arguments)
    ours = getattr(kanops, f"KANConv{dims}d")(*arguments, basis="taylor", degree=1)
    ours.layer.weight.data[..., 1] = theirs.weight.view(ours.layer.edge_shape)
    ours.layer.bias.data.copy_(theirs.bias.view_as(ours.layer.bias))
    x = torch.randn(*data.draw(st.sampled_from([(), (2,)])), 2 * groups, *each(5, 7))
    dy = torch.randn_like(theirs(x))
    with mock.patch.object(
        tiled, "_CPU_TILE_VALUES", data.draw(st.sampled_from([1, 999, 1 << 20]))
    ):
        actual, expected = step(ours, x, dy), step(theirs, x, dy)
    close([actual[key] for key in "yx"], [expected[key] for key in "yx"])
    close(actual["layer.weight"][..., 1].flatten(), expected["weight"].flatten())


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("groups", [1, 2])
@pytest.mark.parametrize("name", BASES)
def test_every_basis(unwritten_is_nan, name, groups, stride):
    conv = conv2d(4, 6, (3, 2), stride, 1, groups=groups, **BASES[name])
    (sizes,) = check(conv, torch.randn(3, 4, 9, 5))
    assert sizes.inputs * groups == (4 if stride == 1 and name != "wavelet" else 24)


@pytest.mark.parametrize("own_knots", [False, True])
def test_nothing_unfolded_exists_in_full(own_knots):
    conv, x = conv2d(2, 2, 3, padding=1), torch.randn(2, 2, 60, 8)
    conv.layer.grid[1] *= 1 + own_knots
    with mock.patch.object(tiled, "_CPU_TILE_VALUES", 2000):
        assert max(sizes.rows for sizes in check(conv, x)) <= 150
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()), print):
        conv(x)
    assert max(saved) == 2 * 2 * 62 * 10


def test_channels_last_half_precision_and_no_images():
    conv, x = conv2d(3, 4, 3), torch.randn(2, 3, 6, 7)
    y = conv(x.to(memory_format=torch.channels_last))
    assert y.is_contiguous(memory_format=torch.channels_last) and conv(x).is_contiguous()
    close(y, conv(x))
    with torch.autocast("cpu"):
        assert torch.equal(conv(x), y.bfloat16())
    assert conv(x[:0]).shape == (0, 4, 4, 5)


@pytest.mark.parametrize("backend", ["plain", "gemm"])
def test_other_back_ends(backend):
    device = (
        "cuda"
        if backend == "gemm" and pytest.importorskip("triton") and torch.cuda.is_available()
        else "cpu"
    )
    conv, x, dy = conv2d(2, 2, 2), torch.randn(1, 2, 3, 3), torch.randn(1, 2, 2, 2)
    expected = step(conv, x, dy)
    loaded = backends.load(backend)
    with (
        kanops.backend(backend),
        torch.backends.cudnn.flags(enabled=True, allow_tf32=False),
        mock.patch.object(loaded, "run_expanding", wraps=loaded.run_expanding) as expanding,
    ):
        close(step(conv.to(device), x.to(device), dy), expected, check_device=False)
    assert expanding.call_count == 2


def test_higher_derivatives_and_transforms():
    conv, x = conv2d(2, 2, 2, padding=1).double(), torch.randn(2, 2, 3, 3).double()
    with kanops.backend("reference"):
        expected = nested_derivatives(conv, x, 3)
    close(nested_derivatives(conv, x, 3), expected)
    close(torch.func.jacfwd(conv)(x), torch.autograd.functional.jacobian(conv, x))


@pytest.mark.parametrize("options", [{}, {"basis": "cheby", "degree": 4}], ids=["spline", "cheby"])
def test_compile_export_and_flops(options):
    conv = conv2d(2, 3, 3, padding=1, **options)
    x, dy = torch.randn(2, 2, 5, 4), torch.randn(2, 3, 5, 4)
    compiled, expected = copy.deepcopy(conv), step(conv, x, dy)
    torch.compiler.reset()
    compiled.compile(fullgraph=True, dynamic=True, backend="aot_eager")
    close(step(compiled, x, dy), expected)
    program = torch.export.export(conv, (x,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(program, file := io.BytesIO())
    other = torch.randn(5, 2, 5, 4)
    close(torch.export.load(io.BytesIO(file.getvalue())).module()(other), conv(other))
    with FlopCounterMode(display=False) as counter:
        conv(x.requires_grad_()).backward(dy)
    assert counter.get_total_flops() == 3 * 2 * dy.numel() * 18 * 5


def test_grids_stay_with_their_channel():
    conv, x = (
        kanops.KANConv2d(2, 3, 3, padding=1),
        torch.rand(9, 2, 40, 40) * torch.tensor([[[1.0]], [[0.2]]]),
    )
    before = conv(x)
    conv.refine(10), conv.update_grid(x)
    torch.testing.assert_close(conv(x), before, rtol=0, atol=1e-3)
    assert len(conv.layer.grid.unique(dim=0)) == 2 and check(conv, x[:1, :, :5])[0].inputs == 2
    with pytest.raises(TypeError, match="has no grid"):
        conv2d(1, 1, 1, basis="rbf").refine(3)


def test_pruning_and_formulas():
    conv, x = kanops.KANConv1d(1, 1, 2, basis="taylor").double(), torch.randn(200, 1, 3).double()
    conv.layer.weight.data.copy_(torch.tensor([[0, 1e-5, 0], [0, 0, 2]]))
    assert interpret.prune(conv, x).rows[0].preserved == 1
    assert interpret.importance(conv, x).inputs[0].bool().tolist() == [False, True, True]
    formulas = interpret.formula(interpret.symbolize(conv, x), ["a", "b", "c"])
    values = sympy.lambdify(formulas.symbols, list(formulas))(1, 2, 3)
    assert values == pytest.approx([8, 18], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "shape", "cause"),
    [
        ({}, (1, 3, 5, 5), r"\(\[batch,\] 2, size, size\)"),
        ({}, (2, 2, 5), "smaller than the kernel"),
        ({"groups": 3}, (), "must divide"),
        ({"stride": (1, 1, 1)}, (), "one number or 2"),
        ({"stride": 2, "padding": "same"}, (), "no stride"),
        ({"basis": "linear"}, (), "basis must be"),
    ],
)
def test_errors(options, shape, cause):
    with pytest.raises(ValueError, match=cause):
        kanops.KANConv2d(2, 2, 3, **options)(torch.zeros(shape))


@pytest.mark.parametrize("basis", ["spline", "cheby"])
def test_a_forward_that_is_set_on_the_layer_is_called(basis):
    conv, x = kanops.KANConv2d(2, 3, 3, basis=basis), torch.randn(2, 2, 5, 5)
    expected = 2 * conv(x)
    conv.layer.forward = lambda rows, plain=conv.layer.forward: 2 * plain(rows)
    torch.testing.assert_close(conv(x), expected, rtol=1e-4, atol=1e-4)
