"""Winograd's method against the float64 reference, and proof that it is the one that runs."""

import copy
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from harness import scramble, step
from hypothesis import given, settings
from hypothesis import strategies as st
from support.foreign_layers import BasisConv, PatchConv
from torch import nn

import kanops
from kanops import backends, interpret
from kanops.backends import convolution
from kanops.backends.convolution import Window, costs
from kanops.backends.convolution.winograd import WinogradMethod

BASES = {
    **{name: {"basis": name} for name in ("spline", "taylor", "cheby", "jacobi", "fourier", "rbf")},
    "gelu": {"base_activation": nn.GELU, "spline_order": 2},
    "unscaled-fine": {"enable_standalone_scale_spline": False, "grid_size": 80},
    "constant": {"basis": "cheby", "degree": 0},
}

# A result is a sum over the six points p of A[p] (B[p] . pixels) (G[p] . weights). For unit-sized
# pixels and weights, those terms together are up to this much larger than the three of the direct
# sum, in root mean square, and so are their rounding errors. It applies once for each dimension.
GROWTH = 2.9
# A rounding of x moves a feature in proportion to the number of bases, and the feature itself takes
# some 16 roundings: 4 (bases + 4) in all, relative to the largest result.
ROUNDINGS_PER_BASIS = 4


@contextmanager
def watching(prefer=True):
    """Yields the passes that the kernel ran. With `prefer` it gets every call that it can take."""
    backend, passes = backends.load("cpu"), []
    kernel, is_cheapest = backend.winograd, costs.is_winograd_cheapest

    def run(call, images, y, *gradients):
        kernel(call, images, y, *gradients)
        passes.append("backward" if gradients else "forward")

    with (
        mock.patch.object(backend, "winograd", run),
        mock.patch.object(costs, "is_winograd_cheapest", lambda *a: prefer or is_cheapest(*a)),
    ):
        yield passes


def assert_matches_reference(conv, x, prefer=True, dy_format=torch.contiguous_format):
    exact = copy.deepcopy(conv).double()
    with kanops.backend("reference"):
        dy = torch.randn(exact(x.double()).shape).contiguous(memory_format=dy_format)
        expected = step(exact, x.double(), dy)
    with watching(prefer) as passes:
        actual = step(conv, x, dy)
    assert set(passes) == {"forward", "backward"}
    bases = max(p.shape[-1] for p in conv.parameters() if p.dim() > 2 + (conv.groups > 1))
    roundings = GROWTH ** (x.dim() - 2) * ROUNDINGS_PER_BASIS * (bases + 4)
    for name, value in actual.items():
        size = max(float(expected[name].abs().max()), 1)
        error = float((value.double() - expected[name]).abs().max())
        assert error <= roundings * torch.finfo(x.dtype).eps * size, name


def conv2d(*arguments, **options):
    return scramble(kanops.KANConv2d(*arguments, **options))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", BASES)
def test_every_basis_on_every_instruction_set(cpu, name, dtype):
    conv = conv2d(22, 38, 3, padding=1, groups=2, **BASES[name]).to(dtype)
    assert_matches_reference(conv, torch.randn(2, 22, 5, 7, dtype=dtype))


@settings(max_examples=40)
@given(data=st.data(), dims=st.integers(1, 2), groups=st.integers(1, 3))
def test_any_geometry_format_and_thread_count(cpu, threads, data, dims, groups):
    def draw(low, high):
        return data.draw(st.integers(low, high))

    threads(draw(1, 5))
    channels, outputs = groups * draw(1, 10), groups * draw(1, 35)
    options = {"padding": draw(0, 2), "groups": groups, "bias": data.draw(st.booleans())}
    options |= BASES[data.draw(st.sampled_from(["spline", "cheby"]))]
    conv = scramble(getattr(kanops, f"KANConv{dims}d")(channels, outputs, 3, **options))
    x = torch.randn(draw(1, 5), channels, *(draw(3, 12) for _ in range(dims)))
    if data.draw(st.booleans()):
        x = x.movedim(1, -1).contiguous().movedim(-1, 1)
    is_last = dims == 2 and data.draw(st.booleans())
    dy_format = torch.channels_last if is_last else torch.contiguous_format
    assert_matches_reference(conv, x, dy_format=dy_format)


@pytest.mark.parametrize("shape", [(1, 2, 45, 70), (37, 2, 4, 6), (3, 2, 1100)], ids=str)
def test_many_blocks(cpu, shape):
    conv = getattr(kanops, f"KANConv{len(shape) - 2}d")(2, 3, 3)
    assert_matches_reference(scramble(conv), torch.randn(shape))


def test_weights_that_take_several_sweeps(cpu):
    assert_matches_reference(conv2d(33, 130, 3), torch.randn(1, 33, 4, 5))


def test_strided_inputs_and_an_expanded_gradient():
    conv, x = conv2d(3, 4, 3), torch.randn(2, 3, 9, 16)[..., ::2].transpose(2, 3)
    assert_matches_reference(conv, x)
    x = x.detach().requires_grad_()
    with watching():
        (actual,) = torch.autograd.grad(conv(x).sum(), x)
    torch.testing.assert_close(
        actual, step(conv, x, torch.ones(2, 4, 6, 7))["x"], atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("trained", ["x", "spline_weight", "spline_scaler", "base_weight", "bias"])
def test_one_gradient_alone(unwritten_is_nan, trained):
    conv, x, dy = conv2d(3, 4, 3), torch.randn(2, 3, 6, 7), torch.randn(2, 4, 4, 5)
    with watching():
        expected = step(conv, x, dy)["x" if trained == "x" else f"layer.{trained}"]
        conv.requires_grad_(False)
        leaf = (x if trained == "x" else getattr(conv.layer, trained)).requires_grad_()
        conv(x).backward(dy)
    torch.testing.assert_close(leaf.grad, expected)


def test_gradcheck():
    conv, x = conv2d(2, 2, 3).double(), torch.randn(2, 2, 5, 7).double().requires_grad_()
    with watching() as passes:
        assert torch.autograd.gradcheck(lambda x, *_: conv(x), (x, *conv.parameters()))
    assert "backward" in passes


def test_the_same_bits_every_time(threads):
    threads(3)
    conv, x, dy = conv2d(4, 8, 3), torch.randn(7, 4, 20, 20), torch.randn(7, 8, 18, 18)
    with watching():
        torch.testing.assert_close(step(conv, x, dy), step(conv, x, dy), rtol=0, atol=0)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_nan_pixel_stays_in_the_tiles_that_see_it(bad):
    conv, x = conv2d(2, 3, 3), torch.randn(2, 2, 18, 18)
    x[0, 1, 8, 9] = bad
    with watching():
        spoilt = ~conv(x).isfinite()
    assert spoilt[0, :, 6:9, 7:10].all()
    spoilt[0, :, 4:12, 4:12] = False
    assert not spoilt.any()


def prune(conv, x):
    assert interpret.prune(conv, x[:1], threshold=0.02).rows[0].pruned


@pytest.mark.parametrize("change", [lambda *_: None, kanops.KANConv2d.update_grid, prune])
def test_the_cost_model_chooses_it_for_a_usual_layer(change):
    conv, x = kanops.KANConv2d(16, 32, 3, padding=1), torch.randn(4, 16, 16, 16)
    change(conv, x)
    assert_matches_reference(conv, x, prefer=False)


@pytest.mark.parametrize("kind", [BasisConv, PatchConv])
def test_accelerated_convolutions_run_on_it(kind):
    host, x, dy = kind().eval(), torch.randn(2, 4, 7, 6), torch.randn(2, 6, 7, 6)
    if kind is PatchConv:  # Its knots differ by position, and a fresh convkan layer's do not.
        host.kan_layer.grid.copy_(host.kan_layer.grid[:, :1].clone())
    expected = step(host, x, dy)
    kanops.accelerate(host)
    with watching() as passes:
        torch.testing.assert_close(step(host, x, dy), expected, rtol=1e-3, atol=1e-3)
    assert "backward" in passes


@pytest.mark.parametrize(
    "options", [{"stride": 2}, {"dilation": 2}, {"basis": "wavelet"}, {"grid_size": 64}], ids=str
)
def test_other_layers_keep_their_methods(options):
    with watching(prefer=False) as passes:
        kanops.KANConv2d(16, 32, 3, **options)(torch.randn(4, 16, 16, 16)).sum().backward()
    assert not passes


def test_knots_that_differ_by_position_keep_their_method():
    conv = conv2d(2, 2, 3)
    conv.layer.grid[1] *= 2
    with watching() as passes:
        conv(torch.randn(1, 2, 6, 6))
    assert not passes


def test_the_kernel_sees_no_unchecked_shape():
    edges = conv2d(4, 6, 3, groups=2).requires_grad_(False).layer._edges()
    cpu, window, x = backends.load("cpu"), Window([3, 3], [1, 1], [1, 1]), torch.zeros(1, 4, 5, 5)
    for wrong in (x[:, :3], x[:, :, :2], x[0]):
        with pytest.raises(ValueError, match="does not fit"):
            WinogradMethod(cpu, wrong, edges, window)
    with pytest.raises(ValueError, match="shape"):
        WinogradMethod(cpu, x, edges.replace(base=edges.base[:, :2]), window)
    for y in (torch.zeros(1, 6, 3, 2), torch.zeros(1, 6, 3, 3).double()):
        with watching(), pytest.raises(ValueError, match="must be dense"):
            convolution.forward(cpu, x, edges, window, y)


def test_compile_export_and_autocast():
    conv, x, dy = conv2d(2, 3, 3, padding=1), torch.randn(2, 2, 5, 4), torch.randn(2, 3, 5, 4)
    compiled = copy.deepcopy(conv)
    torch.compiler.reset()
    compiled.compile(fullgraph=True, dynamic=True, backend="aot_eager")
    with watching() as passes:
        torch.testing.assert_close(step(compiled, x, dy), step(conv, x, dy))
        torch.testing.assert_close(torch.export.export(conv, (x,)).module()(x), conv(x))
        with torch.autocast("cpu"):
            rounded = conv(x)
        assert torch.equal(rounded, conv(x).bfloat16())
    assert passes.count("backward") == 2
