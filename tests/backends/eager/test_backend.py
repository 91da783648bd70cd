"""Plain PyTorch on chunks of rows, as on Apple's GPUs and without the extension."""

import copy
from unittest import mock

import pytest
import torch
from harness import (
    FAMILIES,
    MODULES,
    assert_derivatives_match_reference,
    assert_matches_reference,
    assert_routes_like_reference,
    make,
    step,
)
from torch import func
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import kanops
from kanops import backends
from kanops.backends.checks import result_dtype
from kanops.backends.eager import backend as plain
from kanops.backends.eager import wavelet

pytestmark = pytest.mark.usefixtures("unwritten_is_nan")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", MODULES)
def test_every_layer(name, dtype):
    if dtype.itemsize > 2 or not name.startswith("mixture"):  # rounding would change the routes
        assert_matches_reference(make(name, dtype=dtype), torch.randn(33, 5, dtype=dtype), "plain")


@pytest.mark.parametrize("name", MODULES)
def test_third_derivatives_in_groups_and_chunks(name):
    groups = {} if name.startswith("mixture") else {"groups": 2}
    module, x = make(name, **groups).double(), torch.randn(11, *groups.values(), 5).double()
    with (
        mock.patch.object(plain.PlainBackend, "workspace_bytes", 3000),
        mock.patch.object(wavelet, "_CHUNK_VALUES", 120),
    ):
        assert_matches_reference(module, x, "plain")
        assert_derivatives_match_reference(module, x, 3, "plain")


@pytest.mark.parametrize("workspace", [200, 2000])
@pytest.mark.parametrize("groups", [{}, {"groups": 2}], ids=str)
@pytest.mark.parametrize("name", ["spline-uneven", "taylor", "fourier"])
def test_a_wide_layer_is_cut_by_inputs(name, groups, workspace):
    backend, layer = backends.load("plain"), make(name, 41, 3, **groups).double()
    x = torch.randn(7, *groups.values(), 41).double()
    with (
        mock.patch.object(backend, "workspace_bytes", workspace),
        mock.patch.object(backend, "pack_weights", wraps=backend.pack_weights) as pack,
    ):
        assert_matches_reference(layer, x, "plain")
        assert_derivatives_match_reference(layer, x, 2, "plain")
    assert max(call.args[0].sizes.inputs for call in pack.call_args_list) < 41 / 3


def test_the_workspace_does_not_grow_with_the_rows():
    backend = backends.load("plain")
    with (
        kanops.backend("plain"),
        mock.patch.object(backend, "workspace_bytes", 1 << 14),
        mock.patch.object(
            backend, "contract_and_expand", wraps=backend.contract_and_expand
        ) as expand,
    ):
        step(make("spline"), torch.randn(1000, 5), torch.randn(1000, 3))
    assert 1 << 13 < max(call.args[1].nbytes for call in expand.call_args_list) <= 1 << 14


@pytest.mark.parametrize("name", ["spline-order1", "spline-uneven"])
def test_at_repeated_knots_and_outside(name):
    layer = make(name)
    layer.grid[:, 1] = layer.grid[:, 0]
    layer.grid[:, 5] = layer.grid[:, 4]
    assert_matches_reference(layer, torch.cat([layer.grid.T, 9 * layer.grid.T]), "plain")


@pytest.mark.parametrize(
    ("name", "passes"), [("spline", 2), ("spline-order1", 1), ("spline-uneven", 0)]
)
def test_even_grids_skip_the_search_unless_the_derivative_jumps(name, passes):
    layer = make(name)
    x = torch.cat([layer.grid.T, 9 * layer.grid.T, torch.randn(9, 5)])
    with mock.patch.object(plain, "EvenSplines", wraps=plain.EvenSplines) as located:
        assert_matches_reference(layer, x, "plain")
    assert located.call_count == passes


@pytest.mark.parametrize(
    ("name", "bad"), [*((name, torch.nan) for name in FAMILIES), ("spline", -torch.inf)]
)
def test_nan_spoils_only_its_row(name, bad):
    x = torch.randn(3, 5)
    x[1, 0] = bad
    with kanops.backend("plain"):
        results = step(make(name), x, torch.ones(3, 3))
    assert [results[k].isnan().any(1).tolist() for k in "yx"] == [[False, True, False]] * 2


@pytest.mark.parametrize("name", ["spline", "fourier", "rbf"])
def test_an_ensemble_whose_tables_differ(name):
    members, x = [make(name), make(name)], torch.randn(4, 5)
    next(members[1].buffers()).mul_(0.9)
    with kanops.backend("plain"):
        run = func.vmap(lambda *state: func.functional_call(members[0], state, x))
        y = run(*func.stack_module_state(members))
    torch.testing.assert_close(y, torch.stack([m(x) for m in members]), rtol=1e-4, atol=1e-4)


class Watching(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("backend", ["plain", "reference"])
@pytest.mark.parametrize("name", FAMILIES)
def test_under_a_dispatch_mode(name, backend):
    module, x, dy = make(name).double(), torch.randn(9, 5).double(), torch.randn(9, 3)

    def results():
        (slope,) = torch.autograd.grad(module(x.requires_grad_()).sum(), x, create_graph=True)
        return step(module, x, dy), torch.autograd.grad(slope.square().sum(), x)

    with kanops.backend(backend):
        expected = results()
        with Watching():
            torch.testing.assert_close(results(), expected)


def test_routing():
    assert_routes_like_reference(backends.load("plain"))


@pytest.mark.parametrize("name", ["spline", "spline-uneven", "mixture"])
def test_a_compiler_sees_plain_operations(name):
    module, x, dy, graphs = make(name), 2 * torch.randn(30, 5), torch.randn(30, 3), []
    torch.compiler.reset()
    compiled = copy.deepcopy(module)
    compiled.compile(fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    with kanops.backend("plain"):
        actual = step(compiled, x, dy)
    assert "searchsorted" in graphs[0].code and "ops.kanops" not in graphs[0].code
    torch.testing.assert_close(actual, step(module, x, dy), rtol=1e-4, atol=1e-4)


def test_apples_gpus_get_it_and_their_autocast_counts():
    with FakeTensorMode():
        x, weight = (torch.empty(1, device="mps", dtype=t) for t in (torch.half, torch.float))
    with pytest.warns(kanops.FallbackWarning, match="no kernels for mps"):
        assert backends.choose(x, None).name == "plain" and backends.has_no_kernels(x)
    torch.set_autocast_enabled("mps", True)
    try:
        assert result_dtype(x, weight) == result_dtype(weight, weight) == torch.float16
    finally:
        torch.set_autocast_enabled("mps", False)
