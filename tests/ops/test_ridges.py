"""The ridge basis, and the gradient of its table."""

import copy
from unittest import mock

import pytest
import torch
from harness import (
    assert_derivatives_match_reference,
    assert_matches_reference,
    assert_within_rounding,
    nested_derivatives,
    preferring,
    step,
)
from support.ridges import Ridges

import kanops
from kanops import backends
from kanops.bases import PROFILES
from kanops.reference.layer import layer as by_formula


def assert_trains_like_the_formula(layer, x):
    dy = torch.randn(*x.shape[:-1], layer.out_features)
    exact = copy.deepcopy(layer).double()
    exact.forward = lambda x: by_formula(x, exact._edges())
    expected = step(exact, x.double(), dy)
    for name, value in step(layer, x, dy).items():
        terms = len(x) * layer.out_features if name == "table" else max(x.shape)
        assert_within_rounding(value, expected[name], x.dtype, terms, what=name)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("engine", ["narrow", "dense"])
@pytest.mark.parametrize("profile", PROFILES)
def test_each_engine_gives_the_tables_gradient(cpu, profile, engine, dtype):
    for rows, groups, inputs, outputs in [(3, None, 5, 2), (77, 2, 19, 70), (2500, None, 3, 4)]:
        layer = Ridges(profile, inputs, outputs, True, groups, dtype)
        x = torch.randn(rows, *layer.input_shape, dtype=dtype)
        with (
            preferring(engine) as ran,
            mock.patch.object(cpu, "backward_with_table", wraps=cpu.backward_with_table) as fused,
        ):
            assert_trains_like_the_formula(layer, x)
        assert fused.called and engine in ran


@pytest.mark.parametrize("backend", ["cpu", "plain"])
@pytest.mark.parametrize("profile", PROFILES)
def test_a_constant_table(profile, backend):
    for rows, groups in [(1, None), (40, 2)]:
        layer = Ridges(profile, 7, 9, groups=groups)
        assert_matches_reference(layer, torch.randn(rows, *layer.input_shape), backend)
    layer = Ridges(profile, 3, 2, dtype=torch.float64)
    assert_derivatives_match_reference(layer, torch.randn(9, 3).double(), 5, backend)


@pytest.mark.parametrize("groups", [None, 2])
def test_a_layer_that_is_cut_by_inputs(groups):
    layer = Ridges("sine", 25, 3, groups=groups)
    with mock.patch.object(backends.load("plain"), "workspace_bytes", 1000):
        assert_matches_reference(layer, torch.randn(6, *layer.input_shape), "plain")


@pytest.mark.parametrize("profile", PROFILES)
def test_other_back_ends_and_higher_derivatives_spread_the_inputs(profile):
    layer = Ridges(profile, 3, 2, True, groups=2, dtype=torch.float64)
    x = torch.randn(9, 2, 3, dtype=torch.float64)
    with kanops.backend("plain"):
        assert_trains_like_the_formula(layer, x)
    exact = copy.deepcopy(layer)
    exact.forward = lambda x: by_formula(x, exact._edges())
    torch.testing.assert_close(nested_derivatives(layer, x, 3), nested_derivatives(exact, x, 3))


def test_no_rows_and_an_input_that_needs_no_gradient():
    layer = Ridges("gaussian", 3, 2, True)
    layer(torch.randn(0, 3)).sum().backward()
    assert not layer.table.grad.any()
    layer(torch.randn(4, 3)).sum().backward()
    assert layer.table.grad.all()


@pytest.mark.parametrize("profile", PROFILES)
def test_nan_stays_in_its_row(cpu, profile):
    x = torch.randn(20, 3)
    x[4, 1] = torch.nan
    assert Ridges(profile, 3, 2)(x).isnan().any(1).nonzero().tolist() == [[4]]
