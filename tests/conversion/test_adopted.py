"""Everything of a layer is carried over, or the layer is left and the reason given."""

import copy

import pytest
import torch
from support.foreign_layers import Cheby, Radial, close
from torch import nn

import kanops
from kanops import interpret

pytestmark = pytest.mark.filterwarnings("error:kanops.accelerate")


@pytest.mark.parametrize("squashes", [1, 2])
@pytest.mark.parametrize("change", [kanops.convert, kanops.accelerate])
def test_shapes_and_hooks_are_the_originals(change, squashes):
    host, seen = Cheby(squashes=squashes), []
    inputs = [torch.randn(shape) for shape in [(4,), (7, 4), (2, 1, 4), (2, 5, 6, 4), (3, 8)]]
    expected = [host(x) for x in inputs]
    host.register_forward_hook(lambda _, given, y: seen.append(y.shape))
    ours = change(host)
    assert isinstance(ours, kanops.ChebyKANLinear) and not seen
    close([ours(x) for x in inputs], expected)
    assert seen == [y.shape for y in expected]
    values, bias = interpret.curves(ours, inputs[1])
    close(values.sum(-1) + bias, expected[1])


def test_ties_optimisers_and_methods():
    model, x = nn.Sequential(Cheby(3, 3), Cheby(3, 3)), torch.randn(9, 3)
    model[1].cheby_coeffs = model[0].cheby_coeffs
    twin = copy.deepcopy(model)
    optimizers = [torch.optim.Adam(m.parameters(), 0.1) for m in (model, twin)]
    for _ in range(3):
        for m, optimizer in zip((model, twin), optimizers, strict=True):
            optimizer.zero_grad(), m(x).square().sum().backward(), optimizer.step()
        kanops.accelerate(model)
    close(model.state_dict(), twin.state_dict())
    assert model[0].size() == 27


class Pair(nn.Module):
    def __init__(self, residual):
        super().__init__()
        self.first, self.second, self.residual = Cheby(2, 4), Cheby(4, 4), residual

    def forward(self, x):
        hidden = self.first(x)
        return self.second(hidden) + hidden if self.residual else self.second(hidden)


def test_node_pruning_follows_a_hosts_forward_and_an_old_checkpoint_undoes_it():
    model, x = kanops.accelerate(Pair(False)), torch.randn(50, 2)
    model.second.cheby_coeffs.data[1] = 0
    expected, saved = model(x).detach(), copy.deepcopy(model.state_dict())
    interpret.prune(model, x, by="node")
    assert model.first.cheby_coeffs.shape == (2, 3, 3)
    close(model(x).detach(), expected)
    model.load_state_dict(saved)
    close(model.state_dict(), saved)
    with pytest.raises(ValueError, match="nowhere else"):
        interpret.prune(kanops.accelerate(Pair(True)), x, by="node")


def test_fastkans_switch_and_importance():
    host, x = Radial(), torch.randn(50, 4)
    expected = host(x, use_layernorm=False)
    close(kanops.accelerate(host)(x, use_layernorm=False), expected)
    assert interpret.importance(host, x).inputs.all()
    with pytest.raises(ValueError, match="no curve"):
        interpret.symbolize(host, x)
    with pytest.raises(ValueError, match="single input"):
        kanops.RBFKANLinear(1, 1, layer_norm=True, base=False)
