import pytest
import torch
from harness import step
from torch import nn
from torch.nn import functional

import kanops
from kanops import interpret


@pytest.mark.parametrize(
    ("init", "function", "near", "far"),
    [
        ("identity", nn.Identity(), 1e-6, 1e-5),
        ("swish", functional.silu, 0.008, 0.05),
        ("gelu", functional.gelu, 0.02, 0.07),
    ],
)
def test_the_starts(init, function, near, far):
    activation = kanops.GroupRational(init=init)
    for reach, bound in [(3, near), (10, far), (30, 30 * far)]:
        x = torch.linspace(-reach, reach, 800)
        assert (activation(x) - function(x)).abs().max() < bound
    activation(torch.randn(5, 16)).square().sum().backward()
    assert all(p.grad.all() for p in activation.parameters())


@pytest.mark.parametrize("init", ["identity", "swish", "gelu"])
def test_a_fresh_layer_keeps_the_size_of_its_input(init):
    y = kanops.RationalKANLinear(256, 256, init=init)(torch.randn(100, 256))
    assert y.square().mean().item() == pytest.approx(1, rel=0.15)


def test_the_layer_is_its_activation_and_a_linear_map():
    layer, x, dy = kanops.RationalKANLinear(8, 3, 2), torch.randn(2, 5, 8), torch.randn(2, 5, 3)
    fused = step(layer, x, dy)
    torch.testing.assert_close(fused["y"], layer.activation(x) @ layer.weight.T + layer.bias)
    with layer.activation.register_forward_hook(lambda _, given, y: 2 * y):
        torch.testing.assert_close(step(layer, x, dy)["x"], 2 * fused["x"])
    with torch.autocast("cpu"):
        lowered = step(layer, x, dy)
    assert lowered["y"].dtype == torch.bfloat16
    for name, value in fused.items():
        assert (lowered[name] - value).norm() < 0.02 * value.norm()


def test_bad_arguments():
    with pytest.raises(ValueError, match="groups=4 would do"):
        kanops.RationalKANLinear(12, 3)
    with pytest.raises(ValueError, match="identity, swish, gelu"):
        kanops.GroupRational(init="relu")
    with pytest.raises(ValueError, match="8 groups divide"):
        kanops.GroupRational()(torch.randn(3, 12))
    with pytest.raises(ValueError, match=r"\(\.\.\., 8\)"):
        kanops.RationalKANLinear(8, 3)(torch.randn(3, 16))


def test_in_a_transformer_and_in_a_mixture():
    encoder = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    kanops.replace_linear(encoder, layer=kanops.RationalKANLinear)
    mixture = kanops.MixtureOfKAN(6, 8, ["rational", "polynomial", "rational"], noisy=False)
    model = nn.Sequential(mixture, encoder)
    model(torch.randn(4, 9, 6)).sin().sum().backward()
    assert all(p.grad.any() for p in model.parameters())


def test_its_curves_and_its_plot():
    layer, x = kanops.RationalKANLinear(4, 2, 2), torch.randn(50, 4)
    layer.activation.denominator.data[1] *= 5
    torch.testing.assert_close(layer._edge_values(x).sum(-1) + layer._offset(), layer(x))
    assert interpret.plot(nn.Sequential(layer), x).axes
