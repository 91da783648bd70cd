import pytest
import torch
from support.foreign_layers import Cheby
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrize, prune

import kanops
from kanops.nn.base import EdgeLayer

pytestmark = pytest.mark.filterwarnings("error:kanops.accelerate")


def variant(after=lambda self, y: y, setup=lambda self: None, **members):
    def forward(self, x):
        return after(self, Cheby.forward(self, x))

    layer = type("Variant", (Cheby,), {"forward": forward} | members)()
    setup(layer)
    return layer


def having(**members):
    return lambda layer: [setattr(layer, name, value) for name, value in members.items()]


REFUSED = {
    "random numbers": lambda: variant(lambda m, y: functional.dropout(y, 1e-9, m.training)),
    "gradients of gate differ": lambda: variant(
        lambda m, y: y + m.gate * y**2, having(gate=nn.Parameter(torch.zeros(())))
    ),
    "its outputs": lambda: variant(lambda m, y: y * (2 if m.training else 1)),
    "submodule dropout": lambda: variant(lambda m, y: m.dropout(y), having(dropout=nn.Dropout(0))),
    "stores last": lambda: variant(lambda m, y: having(last=y)(m) and y),
    "takes mask": lambda: variant(forward=lambda m, x, mask=None: Cheby.forward(m, x)),
    "returns a tuple": lambda: variant(lambda m, y: (y, y)),
    "its own train": lambda: variant(train=lambda m, mode=True: nn.Module.train(m, mode)),
    "cheby_coeffs is computed": lambda: prune.identity(Cheby(), "cheby_coeffs"),
    "computed from other": lambda: parametrize.register_parametrization(
        Cheby(), "cheby_coeffs", nn.Tanh()
    ),
    r"not \(inputs, outputs, terms\)": lambda: variant(
        setup=having(cheby_coeffs=nn.Parameter(torch.ones(2)))
    ),
    "does not know": lambda: type("KANConv2DLayer", (nn.Conv2d,), {})(1, 1, 1),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_would_be_lost_is_named(reason):
    model = nn.Sequential(REFUSED[reason](), Cheby())
    kind, state = type(model[0]), torch.get_rng_state()
    with pytest.warns(UserWarning, match=f"left 0 as it is.*{reason}") as caught:
        kanops.accelerate(model)
    assert len(caught) == 1 and type(model[0]) is kind and isinstance(model[1], EdgeLayer)
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises((ValueError, TypeError), match="cannot convert"):
        kanops.convert(model[0])
