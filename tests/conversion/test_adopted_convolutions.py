import pytest
import torch
from support.foreign_layers import close
from torch import nn
from torch.nn import functional

import kanops
from kanops.reference.spline import spline_basis

pytestmark = pytest.mark.filterwarnings("error:kanops.accelerate")
KNOTS = torch.linspace(-2.2, 2.2, 12)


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
