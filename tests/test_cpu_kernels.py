"""Each CPU kernel, on each instruction set, against the float64 reference."""

import itertools
import os
import subprocess
import sys

import pytest
import torch
from harness import (
    FAMILIES,
    LAYERS,
    MODULES,
    assert_matches_reference,
    assert_routes_like_reference,
    counting,
    make,
    step,
)
from hypothesis import given
from hypothesis import strategies as st

import kanops
from kanops.backends.cpu import ENGINES

DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("name", MODULES)
@given(
    rows=st.integers(1, 6) | st.integers(1, 150),
    inputs=st.integers(1, 40),
    outputs=st.integers(1, 17) | st.integers(1, 110),
    groups=st.sampled_from([None, None, 1, 3]),
)
def test_any_shape(cpu, name, dtype, rows, inputs, outputs, groups):
    torch.manual_seed(rows)
    grouped = {"groups": groups} if groups and name in LAYERS else {}
    module = make(name, inputs, outputs, dtype=dtype, **grouped)
    assert_matches_reference(
        module, 1.3 * torch.randn(rows, *grouped.values(), inputs, dtype=dtype)
    )


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    "shape", [(2100, 5, 3), (1100, 19, 41), (37, 70, 1100), (3, 90, 200)], ids=str
)
@pytest.mark.parametrize("name", ["spline", "spline-fine", "cheby", "rbf", "dog", "mixture"])
def test_shapes_that_span_several_blocks(cpu, threads, name, shape, count):
    threads(count)
    assert_matches_reference(make(name, *shape[1:]), torch.randn(shape[:2]))


@pytest.mark.parametrize(
    ("engine", "rows", "outputs"), [("direct", 1, 30), ("dense", 256, 2), ("sparse", 256, 200)]
)
@pytest.mark.parametrize("name", ["spline", "spline-order1", "spline-uneven-order5"])
def test_each_spline_engine_at_the_knots_and_outside(cpu, name, engine, rows, outputs):
    layer = make(name, 14, outputs, **({"grid_size": 12} if engine == "sparse" else {}))
    points = torch.cat([layer.grid, layer.grid[:, :1] - 1, layer.grid[:, -1:] + 1], dim=1)
    x = points.gather(1, torch.randint(points.shape[1], (14, rows))).T
    layer(x)
    assert ENGINES[cpu.last_engine] == engine
    assert_matches_reference(layer, x)


@pytest.mark.parametrize("outputs", [2, 70])
def test_repeated_knots(cpu, outputs):
    layer = make("spline-uneven", 3, outputs)
    layer.grid[:, 5] = layer.grid[:, 6] = layer.grid[:, 4]
    assert_matches_reference(layer, torch.randn(64, 3))


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf, 3e38])
@pytest.mark.parametrize("shape", [(3, 4), (40, 4), (40, 70)], ids=str)
@pytest.mark.parametrize("name", MODULES)
def test_a_bad_value_spoils_only_its_row(cpu, name, shape, poison):
    module, x, dy = make(name, 6, shape[1]), torch.randn(shape[0], 6), torch.randn(shape)
    clean = step(module, x, dy)
    x[1, 2] = poison
    spoiled, others = step(module, x, dy), torch.arange(len(x)) != 1
    for result in ("y", "x"):
        torch.testing.assert_close(
            spoiled[result][others], clean[result][others], rtol=1e-4, atol=1e-4
        )
    assert spoiled["y"][1].isnan().all() or poison == poison


@pytest.mark.parametrize("outputs", [2, 70])
@pytest.mark.parametrize("knot", [torch.nan, torch.inf, -5.0])
@pytest.mark.parametrize("position", [0, 4, -1])
def test_broken_knots_stay_in_their_group(cpu, outputs, knot, position):
    layer, x = make("spline", 3, outputs, groups=2), torch.randn(40, 2, 3)
    clean = layer(x)
    layer.grid[0, :, position] = knot
    assert torch.equal(step(layer, x, clean)["y"][:, 1], clean[:, 1])


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_huge_angles_and_tiny_inputs_keep_their_precision(cpu, dtype):
    waves = kanops.FourierKANLinear(1, 2, 1, bias=False, dtype=dtype)
    waves.weight.data.copy_(torch.eye(2).view(2, 1, 1, 2))
    x = torch.logspace(-8, 12, 200, dtype=dtype).unsqueeze(1)
    eps = torch.finfo(dtype).eps
    torch.testing.assert_close(waves(x), torch.cat([x.cos(), x.sin()], 1), rtol=0, atol=4 * eps)
    squash = kanops.ChebyKANLinear(1, 1, 1, bias=False, dtype=dtype)
    squash.weight.data.copy_(torch.tensor([0.0, 1.0]))
    torch.testing.assert_close(squash(-x), -x.tanh(), rtol=8 * eps, atol=0)


@pytest.mark.parametrize("name", ["meyer", "shannon"])
def test_wavelets_at_their_special_points(cpu, name):
    layer = make(name, 1, 2)
    layer.scale.data.fill_(1), layer.translation.data.zero_()
    assert_matches_reference(layer, torch.tensor([0, 1e-9, -1e-4, 0.3, 0.5, -1, 1, 9]).view(-1, 1))


@pytest.mark.parametrize("name", FAMILIES)
def test_same_bits_every_run(threads, name):
    threads(4)
    module, x, dy = make(name, 24, 40), torch.randn(3000, 24), torch.randn(3000, 40)
    first = step(module, x, dy)
    for _ in range(3):
        assert all(torch.equal(first[n], value) for n, value in step(module, x, dy).items())


@pytest.mark.parametrize("outputs", [3, 70])
@pytest.mark.parametrize("name", ["spline-uneven", "rbf", "morlet"])
def test_only_wanted_gradients_are_computed(cpu, name, outputs):
    layer, x, dy = make(name, 5, outputs), torch.randn(50, 5), torch.randn(50, outputs)
    everything = step(layer, x, dy)
    tensors = {"x": x} | dict(layer.named_parameters())
    for wanted in itertools.chain(*(itertools.combinations(tensors, n) for n in (1, 2))):
        for key, tensor in tensors.items():
            tensor.requires_grad_(key in wanted)
        with counting(cpu) as (_, backward):
            grads = torch.autograd.grad(layer(x), [tensors[key] for key in wanted], dy)
        for key, grad in zip(wanted, grads, strict=True):
            torch.testing.assert_close(grad, everything[key], rtol=1e-5, atol=1e-5)
        *_, dx, computed = backward.call_args.args
        helper = "spline_scaler" in wanted and "spline_weight" not in wanted
        assert sum(g is not None for g in (dx, *computed)) == len(wanted) + helper


def test_denormals_are_flushed_inside_and_kept_outside(cpu, threads):
    threads(2)
    layer = kanops.WaveletKANLinear(64, 64, "dog", bias=False)
    layer.scale.data.fill_(1), layer.translation.data.zero_(), layer.weight.data.fill_(1e-3)
    assert not layer(torch.full((512, 64), 13.2)).any()  # each term is about 2e-40
    # Large enough to run on every thread of the pool.
    assert (torch.full((1 << 18,), 1e-30) * 1e-10).all()


@pytest.mark.parametrize(("isa", "printed"), [("baseline", "baseline"), ("z80", "machine runs")])
def test_the_environment_forces_an_instruction_set(isa, printed):
    code = "from kanops.backends import load; print(load('cpu').instruction_set)"
    environment = os.environ | {"KANOPS_ISA": isa}
    result = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert printed in result.stdout + result.stderr


def test_routing():
    assert_routes_like_reference(kanops.backends.load("cpu"))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("name", LAYERS)
def test_half_precision(name, dtype):
    assert_matches_reference(make(name, 300, 20, dtype=dtype), torch.randn(70, 300, dtype=dtype))
