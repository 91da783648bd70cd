import math

import pytest
import torch
from harness import LAYERS, assert_within_rounding, make, most_bases

from kanops.backends.cpu.tables import TableKernel
from kanops.deploy.tabulation import tabulate
from kanops.edges import RowList
from kanops.ops.route import route
from kanops.reference import tables as reference
from kanops.reference.layer import edge_values
from kanops.reference.tables import LARGEST_TAP

DTYPES = [torch.float32, torch.float64]
REACH = 1.5  # The tables span this far to either side of zero.


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def build_kernel(cpu, layer, cells):
    edges = layer._edges()
    ones = edges.weight.new_ones(layer.input_shape)
    tables = tabulate(edges, REACH * torch.stack([-ones, ones]), cells)
    return TableKernel(cpu, tables, layer.input_shape, layer._edges)


def draw_inside(layer, rows, dtype=torch.float32):
    return 0.999 * REACH * (2 * torch.rand(rows, *layer.input_shape, dtype=dtype) - 1)


def bound_rounding(tables, inputs):
    """The kernel rounds each of an edge's weights by at most half of 1 / 8000."""
    return tables.scales[:, 0].double() * LARGEST_TAP * 2 * math.sqrt(inputs) / 8000


def look_up_exactly(x, tables):
    double = reference.Tables(tables.taps, *(t.double() for t in tables[1:]))
    return reference.look_up(x.double().view(len(x), len(tables.ranges), -1), double)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("rows", "groups", "inputs", "outputs", "cells"),
    [
        (1, None, 1, 1, 1),
        (3, 1, 7, 33, 4),
        (1, None, 300, 130, 9),
        (5, None, 260, 250, 16),
        (37, 3, 17, 15, 5),
        (1100, None, 9, 70, 3),
        (2, None, 3, 1100, 2),
    ],
)
def test_the_kernel_matches_the_reference(cpu, rows, groups, inputs, outputs, cells, dtype):
    layer = make("cheby", inputs, outputs, groups=groups, dtype=dtype)
    kernel, x = build_kernel(cpu, layer, cells), draw_inside(layer, rows, dtype)
    for _ in range(2):  # The second call takes the plan of the first.
        y = kernel.run(x)
        assert y.shape == (*x.shape[:-1], outputs) and y.dtype == dtype
        error = (y.view(rows, -1, outputs) - look_up_exactly(x, kernel.tables)).abs()
        assert (error <= bound_rounding(kernel.tables, inputs)).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_taps_do_not_overflow(cpu, sign):
    layer = make("cheby", 16, 4)
    kernel = build_kernel(cpu, layer, 2)
    kernel.tables.taps[..., 0] = sign * LARGEST_TAP
    kernel.tables.taps[..., 1] = 0
    scale, bias = kernel.tables.scales[0]
    y = kernel.run(draw_inside(layer, 50))
    torch.testing.assert_close(y, (sign * 16 * LARGEST_TAP * scale + bias).expand_as(y))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("groups", [None, 2])
@pytest.mark.parametrize("name", [name for name in LAYERS if name != "spline-tanh"])
def test_an_input_outside_gets_its_true_value(cpu, name, groups, dtype):
    layer = make(name, 70, 5, groups=groups, dtype=dtype)
    kernel = build_kernel(cpu, layer, 4)
    kernel.tables.taps.zero_()  # Inside, each edge is now its offset, with no rounding.
    x = draw_inside(layer, 300, dtype)
    is_outside = torch.rand(x.shape) < 0.015
    is_outside[7] = True
    x = torch.where(is_outside, x.sign() * (1.001 * REACH + x.abs()), x)

    has_many = is_outside.sum(-1, keepdim=True) * 32 > 70
    assert has_many.any() and (is_outside & ~has_many).any()
    edges = layer._edges().map(torch.Tensor.double)
    offsets = kernel.tables.offsets.mT.view(layer.edge_shape)
    is_true = (is_outside | has_many).unsqueeze(-2)
    expected = torch.where(is_true, edge_values(x.double(), edges), offsets).sum(-1)
    expected += layer._offset()
    assert_within_rounding(kernel.run(x), expected, dtype, 70, most_bases(layer))


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("columns", [slice(3, 4), slice(None)])
def test_nan_stays_in_its_row(cpu, bad, columns):
    layer = make("spline", 40, 6)
    kernel, x = build_kernel(cpu, layer, 8), draw_inside(layer, 4)
    clean = kernel.run(x)
    x[2, columns] = bad
    y = kernel.run(x)
    assert y[2].isnan().all() and torch.equal(y[[0, 1, 3]], clean[[0, 1, 3]])


@pytest.mark.parametrize("rows", [1, 40, 1300])
def test_threads_and_batches_do_not_change_a_bit(cpu, threads, rows):
    layer = make("dog", 200, 170)
    kernel, x = build_kernel(cpu, layer, 6), draw_inside(layer, rows)
    threads(1)
    expected = kernel.run(x)
    for count in (2, 3, 7):
        threads(count)
        assert torch.equal(kernel.run(x), expected)
    assert torch.equal(kernel.run(x[-1]), expected[-1])


def test_strided_and_empty_inputs(cpu):
    layer = make("rbf", 6, 4)
    kernel, x = build_kernel(cpu, layer, 4), draw_inside(layer, 6)
    for _ in range(2):
        assert torch.equal(kernel.run(x.T), kernel.run(x.T.contiguous()))
    assert kernel.run(x[:0]).shape == (0, 4)


def test_a_row_list_adds_gated_rows(cpu):
    layer = make("spline", 40, 6)
    kernel, x = build_kernel(cpu, layer, 8), 1.03 * draw_inside(layer, 50)
    routing = route(torch.randn(50, 3), 2)
    gate = torch.where(routing.chosen == 1, routing.gates, 0).sum(-1, keepdim=True)
    y = kernel.run(x, RowList(routing, 1), torch.ones(50, 6))
    torch.testing.assert_close(y, 1 + gate * kernel.run(x))
    with pytest.raises(IndexError, match="row list"):
        kernel.run(x, RowList(routing._replace(pairs=routing.pairs + 100), 1), y)
    with pytest.raises(ValueError, match="cannot be added"):
        kernel.run(x, RowList(routing, 1), y[:, :5])


@pytest.mark.parametrize("field", reference.Tables._fields)
def test_damaged_tables_never_reach_the_kernel(cpu, field):
    layer = make("spline", 40, 40)
    x = draw_inside(layer, 2)
    x[0, 0] = 9
    changes = [lambda t: t[:, 1:], lambda t: t[..., 1:], torch.Tensor.flatten]
    if field != "offsets":  # Those are converted.
        changes.append(torch.Tensor.double)
    for change in changes:
        kernel = build_kernel(cpu, layer, 4)
        kernel.run(x)
        tensor = getattr(kernel.tables, field)
        tensor.data = change(tensor.data).contiguous()
        with pytest.raises((ValueError, TypeError), match="tables"):
            kernel.run(x)
