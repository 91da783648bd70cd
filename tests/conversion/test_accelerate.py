"""Everything of a layer is carried over, or the layer is left and the reason given."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrize, prune

import kanops
from kanops import interpret
from kanops.nn.base import EdgeLayer
from kanops.reference.spline import spline_basis

pytestmark = pytest.mark.filterwarnings("error:kanops.accelerate")
KNOTS = torch.linspace(-2.2, 2.2, 12)


def close(a, b):
    torch.testing.assert_close(a, b, rtol=1e-3, atol=1e-3)


class Cheby(nn.Module):
    """Folds its input into rows, like the public layer."""

    def __init__(self, inputs=4, outputs=3, squashes=1):
        super().__init__()
        self.cheby_coeffs, self.squashes = nn.Parameter(torch.randn(inputs, outputs, 3)), squashes

    def forward(self, x):
        z = x.reshape(-1, len(self.cheby_coeffs))
        for _ in range(self.squashes):
            z = z.tanh()
        return torch.einsum("nri,ion->ro", torch.stack([z**0, z, 2 * z**2 - 1]), self.cheby_coeffs)

    def size(self):
        return self.cheby_coeffs.numel()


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


def test_ties_optimisers_methods_and_settings():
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
    with pytest.raises(AttributeError, match="squashes was fixed"):
        model[0].squashes = 2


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


class Radial(nn.Module):
    def __init__(self):
        super().__init__()
        self.layernorm, self.rbf, self.spline_linear = (
            nn.LayerNorm(4),
            nn.Module(),
            nn.Linear(20, 3),
        )
        self.rbf.grid = nn.Parameter(torch.linspace(-2, 2, 5), requires_grad=False)

    def forward(self, x, use_layernorm=True):
        z = (self.layernorm(x) if use_layernorm else x).unsqueeze(-1) - self.rbf.grid
        return self.spline_linear(torch.exp(-z * z).flatten(-2))


def test_fastkans_switch_and_importance():
    host, x = Radial(), torch.randn(50, 4)
    expected = host(x, use_layernorm=False)
    close(kanops.accelerate(host)(x, use_layernorm=False), expected)
    assert interpret.importance(host, x).inputs.all()
    with pytest.raises(ValueError, match="no curve"):
        interpret.symbolize(host, x)
    with pytest.raises(ValueError, match="single input"):
        kanops.RBFKANLinear(1, 1, layer_norm=True, base=False)


class BasisConv(nn.Module):
    """torch-conv-kan's attributes: an ordinary convolution over each pixel's bases."""

    def __init__(self, padding):
        super().__init__()
        self.inputdim, self.spline_order, self.grid = 4, 3, KNOTS
        self.base_activation, self.dropout = nn.GELU(), nn.Dropout2d(0.3)
        self.base_conv, self.spline_conv, self.layer_norm, self.prelus = (
            nn.ModuleList() for _ in range(4)
        )
        for _ in range(2):
            self.base_conv.append(nn.Conv2d(2, 3, 3, padding=padding, bias=False))
            self.spline_conv.append(nn.Conv2d(16, 3, 3, padding=padding, bias=False))
            self.layer_norm.append(nn.InstanceNorm2d(3)), self.prelus.append(nn.PReLU())

    def forward(self, x):
        parts = []
        for n, own in enumerate(x.chunk(2, 1)):
            bases = spline_basis(own, self.grid, 3).movedim(-1, 2).flatten(1, 2)
            y = self.base_conv[n](self.base_activation(own)) + self.spline_conv[n](bases)
            parts.append(self.dropout(self.prelus[n](self.layer_norm[n](y))))
        return torch.cat(parts, 1)


class PatchConv(nn.Module):
    """convkan's attributes: a grouped spline layer on unfolded patches."""

    def __init__(self, padding):
        super().__init__()
        self.in_channels, self.out_channels, self.groups, self.padding_mode = 4, 6, 2, "zeros"
        self.kernel_size, self.stride, self.padding, self.dilation = (
            (3, 3),
            (1, 1),
            (padding,) * 2,
            (1, 1),
        )
        own = self.kan_layer = nn.Module()
        own.register_buffer("grid", KNOTS * (1 + torch.rand(2, 18, 1)))
        own.base_weight, own.spline_weight = (
            nn.Parameter(torch.randn(2, 3, 18, *b)) for b in ([], [8])
        )
        own.base_activation = nn.SiLU()

    def forward(self, x):
        own, rows = (
            self.kan_layer,
            functional.unfold(x, 3, padding=self.padding).mT.unflatten(2, (2, -1)),
        )
        y = torch.einsum("npgib,goib->ngop", spline_basis(rows, own.grid, 3), own.spline_weight)
        y = y + torch.einsum("npgi,goi->ngop", functional.silu(rows), own.base_weight)
        return y.reshape(len(x), 6, x.shape[2] + 2 * self.padding[0] - 2, -1)


@pytest.mark.parametrize("change", [kanops.convert, kanops.accelerate])
@pytest.mark.parametrize("padding", [0, 2])
@pytest.mark.parametrize("kind", [BasisConv, PatchConv])
def test_convolutions(kind, padding, change):
    host, x = kind(padding).eval(), torch.randn(2, 4, 7, 6)
    expected = host(x)
    ours = change(host)
    assert type(ours).__module__.startswith("kanops")
    close(ours(x), expected)


def test_an_optimiser_hears_of_a_replaced_parameter():
    refined, layer = kanops.KANLinear(2, 1, 10), kanops.KANLinear(2, 1)
    with warnings.catch_warnings(action="error"):
        kanops.KANLinear(2, 1).load_state_dict(refined.state_dict())
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    with pytest.warns(UserWarning, match="made before loading"):
        layer.load_state_dict(refined.state_dict())
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    layer.refine(20)
    with pytest.warns(UserWarning, match=r"no longer trains KANLinear\.spline_weight"):
        optimizer.step()


@pytest.mark.parametrize("pruned", [False, True])
def test_update_grid_before_a_pending_backward_pass(pruned):
    layer, x = kanops.KANLinear(2, 1, 20), (torch.rand(200, 2) - 0.5).requires_grad_()
    layer.spline_weight.data.copy_(torch.linspace(-2, 2, 23) ** 2)
    if pruned:
        interpret.prune(layer, x, 0)
    (expected,), y = torch.autograd.grad(layer(x).sum(), x), layer(x)
    layer.update_grid(x)
    close(torch.autograd.grad(y.sum(), x)[0], expected)


def test_a_parametrised_weight_is_not_refitted():
    layer = parametrize.register_parametrization(kanops.KANLinear(2, 1), "spline_weight", nn.Tanh())
    for change in (lambda: layer.update_grid(torch.randn(9, 2)), lambda: layer.refine(9)):
        with pytest.raises(ValueError, match="remove its parametrization"):
            change()
