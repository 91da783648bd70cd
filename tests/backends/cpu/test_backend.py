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
    engines_for,
    make,
    preferring,
    step,
)
from hypothesis import given
from hypothesis import strategies as st

import kanops
from kanops.backends.cpu import ENGINES
from kanops.bases import WAVELETS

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


def on_each_engine(*names):
    pairs = [(name, engine) for name in names for engine in engines_for(name)]
    return pytest.mark.parametrize(("name", "engine"), pairs)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@on_each_engine(*MODULES)
def test_each_engine(cpu, name, engine, dtype):
    for rows, inputs, outputs, groups in [(1, 1, 1, None), (5, 21, 9, 2), (61, 18, 83, None)]:
        grouped = {"groups": groups} if groups and name in LAYERS else {}
        module = make(name, inputs, outputs, dtype=dtype, **grouped)
        x = 1.3 * torch.randn(rows, *grouped.values(), inputs, dtype=dtype)
        with preferring(engine) as ran:
            assert_matches_reference(module, x)
        assert engine in ran


@pytest.mark.parametrize("count", [1, 3])
@on_each_engine("spline", "spline-fine", "cheby", "rbf", "dog", "mixture")
def test_shapes_that_span_several_blocks(threads, name, engine, count):
    threads(count)
    for rows, inputs, outputs in [(4300, 5, 3), (1100, 19, 41), (37, 70, 1100), (3, 700, 70)]:
        with preferring(engine):
            assert_matches_reference(make(name, inputs, outputs), torch.randn(rows, inputs))


def test_every_engine_is_the_choice_for_some_shape(cpu):
    chosen = set()
    for name, rows, outputs in itertools.product(
        ["spline", "spline-fine", "cheby", "dog"], [1, 8, 900], [1, 200]
    ):
        make(name, 200, outputs)(torch.zeros(rows, 200))
        chosen.add(ENGINES[cpu.last_engine])
    make("cheby", 128, 512)(torch.zeros(1024, 128))
    assert chosen | {ENGINES[cpu.last_engine]} == set(ENGINES)


@on_each_engine("spline", "spline-order1", "spline-uneven", "spline-uneven-order5")
def test_splines_at_the_knots_and_outside(cpu, name, engine):
    layer = make(name, 14, 30)
    points = torch.cat([layer.grid, layer.grid[:, :1] - 1, layer.grid[:, -1:] + 1], dim=1)
    with preferring(engine) as ran:
        assert_matches_reference(
            layer, points.gather(1, torch.randint(points.shape[1], (14, 64))).T
        )
    assert engine in ran


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("bases", [4, 5])
def test_a_window_as_wide_as_the_grid(cpu, order, bases):
    layer = make("spline", grid_size=bases - order, spline_order=order)
    with preferring("window") as ran:
        assert_matches_reference(layer, 3 * torch.randn(90, 5))
    assert ran == {"window"}


def test_a_window_never_reads_past_fewer_bases(cpu):
    with preferring("window") as ran:
        assert_matches_reference(make("spline-order1", grid_size=2), torch.randn(90, 5))
    assert "window" not in ran


@on_each_engine("spline-uneven")
def test_repeated_knots(cpu, name, engine):
    layer = make(name, 3, 20)
    layer.grid[:, 5] = layer.grid[:, 6] = layer.grid[:, 4]
    with preferring(engine):
        assert_matches_reference(layer, torch.randn(64, 3))


@on_each_engine("spline", "spline-fine")
def test_bases_that_no_row_reaches_get_exactly_no_gradient(cpu, name, engine):
    """Adam would scale a rounding error there up to a whole step."""
    layer, x, dy = make(name, 5, 40), 0.1 + torch.rand(70, 5) / 20, torch.randn(70, 40)
    with kanops.backend("reference"):
        untouched = step(layer, x, dy)["spline_weight"] == 0
    with preferring(engine):
        assert untouched.any() and not step(layer, x, dy)["spline_weight"][untouched].any()


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf, 3e38])
@on_each_engine(*FAMILIES, "spline-uneven-order5", *WAVELETS[1:])
def test_a_bad_value_spoils_only_its_row(cpu, name, engine, poison):
    module, x, dy = make(name, 6, 20), torch.randn(40, 6), torch.randn(40, 20)
    with preferring(engine):
        clean = step(module, x, dy)
        x[1, 2] = poison
        spoiled, others = step(module, x, dy), torch.arange(len(x)) != 1
    for result in ("y", "x"):
        torch.testing.assert_close(
            spoiled[result][others], clean[result][others], rtol=1e-4, atol=1e-4
        )
    assert spoiled["y"][1].isnan().all() or poison == poison


@on_each_engine("spline")
def test_broken_knots_stay_in_their_group(cpu, name, engine):
    for knot, position in itertools.product([torch.nan, torch.inf, -5.0], [0, 4, -1]):
        layer, x = make(name, 3, 20, groups=2), torch.randn(40, 2, 3)
        with preferring(engine):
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


@on_each_engine(*FAMILIES)
def test_same_bits_every_run(threads, name, engine):
    threads(4)
    module, x, dy = make(name, 24, 40), torch.randn(3000, 24), torch.randn(3000, 40)
    with preferring(engine):
        first, *others = (step(module, x, dy) for _ in range(3))
    assert all(torch.equal(first[n], value) for other in others for n, value in other.items())


@on_each_engine("spline-uneven", "cheby", "rbf", "morlet")
def test_only_wanted_gradients_are_computed(cpu, name, engine):
    layer, x, dy = make(name, 5, 20), torch.randn(50, 5), torch.randn(50, 20)
    with preferring(engine):
        everything = step(layer, x, dy)
    tensors = {"x": x} | dict(layer.named_parameters())
    for wanted in itertools.chain(*(itertools.combinations(tensors, n) for n in (1, 2))):
        for key, tensor in tensors.items():
            tensor.requires_grad_(key in wanted)
        with preferring(engine), counting(cpu) as (_, backward):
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
    kanops.backends.load("cpu")  # skips the test where there is nothing to force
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


def test_our_own_threads_survive_a_fork(cpu, threads):
    if cpu.extension.threads == "OpenMP":
        pytest.skip("this build shares torch's OpenMP")
    threads(2)
    layer, x = make("spline", 64, 64).requires_grad_(False), torch.randn(400, 64)
    expected = layer(x).numpy().tobytes()
    if (child := os.fork()) == 0:
        same = layer(x).numpy().tobytes() == expected
        threaded = not os.path.isdir("/proc/self/task") or len(os.listdir("/proc/self/task")) > 1
        os._exit(0 if same and threaded else 1)
    assert os.waitpid(child, 0)[1] == 0
