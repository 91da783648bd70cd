import pytest
import torch
from harness import FAMILIES, make

from kanops.edges import Routing
from kanops.ops.layer import dispatch
from kanops.ops.route import route


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (torch.zeros(2, 10), ValueError, r"shape \(\.\.\., 5\).*got \(2, 10\)"),
        (torch.zeros(()), ValueError, "in_features"),
        (torch.zeros(2, 5).double(), TypeError, "float64 but the layer is torch.float32"),
        (torch.zeros(2, 5).long(), TypeError, "floating point"),
        (torch.zeros(2, 5, device="meta"), ValueError, "on meta but the layer is on cpu"),
        (torch.zeros(2, 5).to_sparse(), TypeError, "dense"),
        ([[0.0] * 5], TypeError, "must be a tensor"),
    ],
)
def test_bad_input(name, x, error, message):
    with pytest.raises(error, match=message):
        make(name)(x)


@pytest.mark.parametrize("name", ["spline-uneven", "rbf", "fourier", "dog"])
def test_a_tampered_tensor_never_reaches_a_kernel(name):
    for key in make(name).state_dict():
        for change in (lambda t: t[..., :-1], torch.Tensor.double):
            layer = make(name)
            getattr(layer, key).data = change(getattr(layer, key).data)
            with pytest.raises((ValueError, TypeError)):
                layer(torch.zeros(2, 5))


def test_a_bad_row_list_is_refused(cpu):
    gates, chosen, pairs, bounds = route(torch.randn(4, 2), 1)
    experts = {n: make("taylor")._edges() for n in range(2)}
    for bad in (
        Routing(gates, chosen, pairs + 1, bounds),
        Routing(gates, chosen, pairs, bounds + 1),
    ):
        with pytest.raises(IndexError, match="row list"):
            dispatch(torch.randn(4, 5), experts, bad, torch.float32)
