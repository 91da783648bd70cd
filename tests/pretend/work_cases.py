"""How much a step on a GPU computes, compiles and spends on the host."""

import copy
from unittest import mock

import pytest
import torch
from pretend_device import python_calls
from triton.backends.compiler import GPUTarget
from triton.compiler import make_backend
from triton.runtime import interpreter
from triton.runtime.jit import JITFunction, create_function_from_signature
from watchers import assert_matches_reference, events_of, kernels_of

import kanops
from kanops import backends
from kanops.triton_kernels import tiling


def make_step(module, *shape):
    module, x = module.cuda(), torch.randn(shape).cuda().requires_grad_()
    return lambda: module(x).sum().backward()


@pytest.mark.parametrize(
    ("most", "build", "shape"),
    [
        (120, lambda: kanops.KANLinear(8, 4), (16, 8)),
        (200, lambda: kanops.KANConv2d(1, 4, 3, padding=1), (2, 1, 4, 4)),
        (500, lambda: kanops.MixtureOfKAN(6, 4), (16, 6)),
    ],
)
def test_a_warm_step_makes_few_python_calls_and_never_waits(most, build, shape):
    step = make_step(build(), *shape)
    step()
    events = events_of(step)
    assert any(event.launch for event in events)
    on_gpu = {event.name for event in events if any(t.is_cuda for t in event.tensors)}
    assert not on_gpu & {"_local_scalar_dense", "equal", "nonzero"}
    calls = python_calls(step).total()
    print(f"{calls} Python calls")
    assert calls <= most


def test_widths_and_grids_share_eight_binaries():
    compiler, found = make_backend(GPUTarget("cuda", 80, 32)), set()

    def note(kernel, programs, arguments, options):
        real = JITFunction(kernel.fn, **kernel.kwargs)
        bind = create_function_from_signature(real.signature, real.params, compiler)
        found.add((kernel.fn.__name__, str(bind(*arguments, **options)[1:])))

    for name in ("triton", "gemm"):
        for widths, grid in [([2, 5, 1], 5), ([2, 5, 1], 100), ([16, 33, 64, 1, 7], 13)]:
            with kanops.backend(name), mock.patch.object(tiling, "launch", note):
                make_step(kanops.KAN(widths, grid), 200, widths[0])()
    assert len(found) == 8


def test_only_an_experts_own_rows_are_multiplied():
    """The features of a row are never all zero, and the rest of a tile is."""
    real_dot, rows = interpreter.InterpreterBuilder.create_dot, []

    def dot(builder, left, *others, **options):
        rows.append(int(left.data.any(-1).sum()))
        return real_dot(builder, left, *others, **options)

    mixture = kanops.MixtureOfKAN(4, 3, ["taylor"] * 8, top_k=2, noisy=False).cuda()
    x = torch.randn(64, 4).cuda()
    with (
        kanops.backend("gemm"),
        mock.patch.object(interpreter.InterpreterBuilder, "create_dot", dot),
    ):
        launched = kernels_of(lambda: assert_matches_reference(mixture, x, mixture(x)))
    assert sum(rows) == 64 * 2
    assert launched[2:] == ["pack_weights", "expand_pairs", "expert_forward"]


def test_alike_experts_share_their_launches_by_default():
    mixture = kanops.MixtureOfKAN(4, 3, ["taylor"] * 4, noisy=False)
    step = make_step(mixture, 16, 4)
    step()
    assert kernels_of(step).count("expert_weight_gradient") == 1


@pytest.mark.parametrize("workspace", [1 << 26, 3000])
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: kanops.KANConv2d(2, 3, 3), (2, 2, 7, 6)),
        (lambda: kanops.KANConv2d(4, 2, (3, 2), (2, 1), 1, (1, 2), groups=2), (2, 4, 6, 5)),
        (lambda: kanops.KANConv1d(3, 2, 4, basis="cheby"), (2, 3, 30)),
        (lambda: kanops.KANConv3d(1, 2, 2, basis="rbf"), (1, 1, 4, 3, 3)),
    ],
)
def test_a_convolution_expands_each_pixel_once(build, shape, workspace):
    conv, x = build(), torch.randn(shape, requires_grad=True)
    on_gpu, x_on_gpu = copy.deepcopy(conv).cuda(), x.detach().cuda().requires_grad_()
    with kanops.backend("reference"):
        conv(x).square().sum().backward()
    gemm = backends.load("gemm")
    with kanops.backend("gemm"), mock.patch.object(gemm, "workspace_bytes", workspace):
        events = events_of(lambda: on_gpu(x_on_gpu))
        on_gpu(x_on_gpu).square().sum().backward()
    pairs = zip((x_on_gpu, *on_gpu.parameters()), (x, *conv.parameters()), strict=True)
    for actual, expected in pairs:
        assert (actual.grad.cpu() - expected.grad).norm() <= 1e-5 * expected.grad.norm()
    expanded = [event.tensors[0].numel() for event in events if event.name == "expand_rows"]
    assert len(expanded) == [event.name for event in events].count("convolution")
    if workspace < 1 << 26:
        assert len(expanded) > 1
    else:
        assert len(expanded) == 1 and expanded[0] <= conv._pad(x).numel()


@torch.no_grad()
def test_knots_that_differ_by_position_are_noticed():
    def update(conv):
        conv.layer.update_grid(torch.randn(50, 4).cuda() * torch.arange(1, 5).cuda())

    def load(conv):
        conv.load_state_dict(conv.state_dict() | {"layer.grid": conv.layer.grid * shifts})

    x, shifts = torch.randn(1, 1, 4, 4).cuda(), torch.arange(1, 5).cuda().unsqueeze(1)
    with kanops.backend("gemm"):
        for change in (update, load, lambda conv: conv.layer.grid.mul_(shifts)):
            conv = kanops.KANConv2d(1, 2, 2, scale_noise=10).cuda()
            conv(x)
            change(conv)
            assert_matches_reference(conv, x, conv(x))
        conv = kanops.KANConv2d(1, 2, 2).cuda()
        conv(x)
        conv.layer.grid.data.mul_(shifts)
        with pytest.raises(RuntimeError, match="behind its back"):
            conv(x)
