import pytest
import torch
from harness import make

from kanops.deploy import tabulation
from kanops.deploy.tabulation import estimate_ranges, tabulate
from kanops.reference.tables import LARGEST_TAP, look_up

ENDS = torch.tensor([[-2.0] * 5, [2.0] * 5])


@torch.no_grad()
def test_a_cubic_is_exact_but_for_rounding():
    layer, x = make("taylor", degree=3), 4 * torch.rand(100, 5) - 2
    tables = tabulate(layer._edges(), ENDS, 1)
    error = (look_up(x.unsqueeze(1), tables)[:, 0] - layer(x)).abs()
    assert (error <= 5 * tables.scales[:, 0]).all()
    assert tables.taps.int().abs().sum(-1).max() in range(LARGEST_TAP - 1, LARGEST_TAP + 2)


@torch.no_grad()
def test_blocks_do_not_change_the_tables(monkeypatch):
    edges = make("spline", 5, 70)._edges()
    whole = tabulate(edges, ENDS, 6)
    monkeypatch.setattr(tabulation, "_BLOCK_VALUES", 100)
    for actual, expected in zip(tabulate(edges, ENDS, 6), whole, strict=True):
        atol = 1e-5 if actual.is_floating_point() else 1
        torch.testing.assert_close(actual, expected, rtol=1e-5, atol=atol)


@pytest.mark.parametrize("rows", [100, 2000])
@pytest.mark.parametrize("draw", [torch.randn, torch.rand, lambda *s: torch.rand(*s).log()])
def test_ranges_hold_nearly_all_later_inputs(draw, rows):
    low, high = estimate_ranges(draw(rows, 50))
    later = draw(20_000, 50)
    assert ((later < low) | (later > high)).float().mean() < 1e-3


def test_ranges_stay_close_to_bounded_and_constant_inputs():
    x = torch.stack([torch.rand(2000), torch.full((2000,), 300.0), torch.zeros(2000)], 1)
    low, high = estimate_ranges(x)
    assert (low < x.amin(0)).all() and (x.amax(0) < high).all()
    assert (high - low < torch.tensor([1.2, 7, 0.1])).all()
