"""What is left, and why."""

import random
import warnings
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from support import unknown_layers as hosts
from torch import nn
from torch.nn import functional

import kanops
from kanops.conversion.families import is_ours


class Unnamed(nn.Module):
    def __init__(self, expand=lambda m, x: x**0 * x ** torch.arange(3), after=lambda m, y: y):
        super().__init__()
        self.expand, self.after = expand, after
        self.weight = nn.Parameter(torch.randn(2, 4, 3))
        self.dropout = nn.Dropout(0.1)
        self.config = SimpleNamespace(gain=2.0)

    def forward(self, x):
        terms = self.expand(self, x.unsqueeze(-1))
        return self.after(self, torch.einsum("rim,oim->ro", terms, self.weight))


def powers(x):
    return torch.cat([x, x * x, x**3], -1)


LEFT = [
    ("no B-splines", partial(Unnamed, lambda m, x: functional.silu(powers(x)))),
    ("no B-splines", partial(Unnamed, lambda m, x: powers(x).clamp(max=1000))),
    ("no B-splines", partial(Unnamed, lambda m, x: m.dropout(powers(x)))),
    ("no B-splines", partial(Unnamed, lambda m, x: powers(x) * torch.arange(4.0)[:, None])),
    ("may steer", partial(Unnamed, after=lambda m, y: y if y.max() < 1e9 else -y)),
    ("outside torch", partial(Unnamed, after=lambda m, y: y * (random.random() < 2))),
    ("stores last", partial(Unnamed, after=lambda m, y: setattr(m, "last", y) or y)),
    ("returns a tuple", partial(Unnamed, after=lambda m, y: (y, y))),
    ("number of rows", partial(Unnamed, after=lambda m, y: y * len(y) ** 0.5)),
    ("in training", partial(Unnamed, after=lambda m, y: functional.dropout(y, 0.1, m.training))),
    ("change of its config", partial(Unnamed, after=lambda m, y: y * m.config.gain)),
    ("backward pass of its own", partial(hosts.Switched, bumps=partial(hosts.OwnBackward, 0.5))),
]


@pytest.mark.parametrize(("reason", "build"), LEFT)
def test_what_is_left_is_named_with_the_reason(reason, build):
    model = nn.Sequential(build(), Unnamed())
    state, pythons = torch.get_rng_state(), random.getstate()
    with pytest.warns(UserWarning, match=f"left 0 as it is.*{reason}") as caught:
        kanops.accelerate(model)
    assert len(caught) == 1 and not is_ours(model[0]) and is_ours(model[1])
    assert torch.equal(torch.get_rng_state(), state) and random.getstate() == pythons


def test_dropout_after_the_product_stays():
    layer = kanops.accelerate(Unnamed(after=lambda m, y: m.dropout(y)))
    x = torch.randn(500, 4)
    assert is_ours(layer) and (layer(x) == 0).any() and not (layer.eval()(x) == 0).any()


def test_the_rest_of_a_real_model_is_not_touched():
    from transformers import BertConfig, BertModel

    sizes = {"hidden_size": 8, "intermediate_size": 32, "num_attention_heads": 2, "vocab_size": 9}
    model = BertModel(BertConfig(num_hidden_layers=1, **sizes)).eval()
    model.encoder.layer[0].intermediate.dense = hosts.Sines(8, 32)
    tokens = torch.randint(9, (2, 5))
    expected = model(tokens).last_hidden_state
    with warnings.catch_warnings(action="error", category=UserWarning):
        kanops.accelerate(model)
    ours = [name for name, module in model.named_modules() if is_ours(module)]
    assert ours == ["encoder.layer.0.intermediate.dense"]
    torch.testing.assert_close(model(tokens).last_hidden_state, expected, rtol=1e-4, atol=1e-4)


def test_a_gain_is_not_broadcast_into_an_expansion():
    shapes = []

    class Block(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain, self.mix = nn.Parameter(torch.ones(16)), nn.Linear(16, 16)

        def forward(self, x):
            shapes.append(x.shape[1:])
            return self.mix(x * self.gain)

    with pytest.warns(UserWarning, match="found no KAN layer"):
        kanops.accelerate(Block())
    assert set(shapes) == {(16,)}
