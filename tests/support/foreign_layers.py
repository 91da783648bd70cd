"""Stand-ins for layers that are not on PyPI, with the attributes and functions of the originals.

The pickles in fixtures/format-3 name these classes.
"""

import torch
from torch import nn
from torch.nn import functional

from kanops.reference.spline import spline_basis

KNOTS = torch.linspace(-2.2, 2.2, 12)


def close(a, b):
    torch.testing.assert_close(a, b, rtol=1e-3, atol=1e-3)


class Spline(nn.Module):
    """efficient-kan's attributes. It keeps no grid_range, and its formula needs even knots."""

    def __init__(self, inputs=4, outputs=3, low=-1.0, high=1.0):
        super().__init__()
        knots = low + (high - low) / 5 * torch.arange(-3.0, 9)
        self.register_buffer("grid", knots.repeat(inputs, 1))
        self.base_weight = nn.Parameter(torch.randn(outputs, inputs))
        self.spline_weight = nn.Parameter(torch.randn(outputs, inputs, 8))
        self.base_activation = nn.SiLU()

    def forward(self, x):
        step = self.grid[0, 1] - self.grid[0, 0]
        distance = ((x[..., None] - self.grid[:, 2:-2]) / step).abs()
        bumps = ((2 - distance).relu() ** 3 - 4 * (1 - distance).relu() ** 3) / 6
        curves = (bumps.unsqueeze(-3) * self.spline_weight).sum((-1, -2))
        return curves + self.base_activation(x) @ self.base_weight.T


class Cheby(nn.Module):
    """Folds its input into rows, like the public layer."""

    def __init__(self, inputs=4, outputs=3, squashes=1):
        super().__init__()
        self.cheby_coeffs = nn.Parameter(torch.randn(inputs, outputs, 3))
        self.squashes = squashes

    def forward(self, x):
        z = x.reshape(-1, len(self.cheby_coeffs))
        for _ in range(self.squashes):
            z = z.tanh()
        return torch.einsum("nri,ion->ro", torch.stack([z**0, z, 2 * z**2 - 1]), self.cheby_coeffs)

    def size(self):
        return self.cheby_coeffs.numel()


class Fourier(nn.Module):
    def __init__(self, inputs=4, outputs=3):
        super().__init__()
        self.fouriercoeffs = nn.Parameter(torch.randn(2, outputs, inputs, 3))

    def forward(self, x):
        angles = x[..., None, :, None] * torch.arange(1, 4)
        cosines, sines = self.fouriercoeffs
        return (angles.cos() * cosines + angles.sin() * sines).sum((-1, -2))


class Bumps(nn.Module):
    def __init__(self):
        super().__init__()
        self.grid = nn.Parameter(torch.linspace(-2, 2, 5), requires_grad=False)

    def forward(self, x):
        return torch.exp(-(x.unsqueeze(-1) - self.grid).square())


class Radial(nn.Module):
    """FastKAN's attributes, with no base branch."""

    def __init__(self, inputs=4, outputs=3):
        super().__init__()
        self.layernorm = nn.LayerNorm(inputs)
        self.rbf = Bumps()
        self.spline_linear = nn.Linear(5 * inputs, outputs)

    def forward(self, x, use_layernorm=True):
        bumps = self.rbf(self.layernorm(x) if use_layernorm else x)
        return self.spline_linear(bumps.flatten(-2))


class BasisConv(nn.Module):
    """torch-conv-kan's attributes: an ordinary convolution over each pixel's bases."""

    def __init__(self, padding=1):
        super().__init__()
        self.inputdim, self.spline_order, self.grid = 4, 3, KNOTS
        self.base_activation, self.dropout = nn.GELU(), nn.Dropout2d(0.3)
        self.base_conv, self.spline_conv, self.layer_norm, self.prelus = (
            nn.ModuleList() for _ in range(4)
        )
        for _ in range(2):
            self.base_conv.append(nn.Conv2d(2, 3, 3, padding=padding, bias=False))
            self.spline_conv.append(nn.Conv2d(16, 3, 3, padding=padding, bias=False))
            self.layer_norm.append(nn.InstanceNorm2d(3))
            self.prelus.append(nn.PReLU())

    def forward(self, x):
        parts = []
        for n, own in enumerate(x.chunk(2, 1)):
            bases = spline_basis(own, self.grid.to(x), 3).movedim(-1, 2).flatten(1, 2)
            y = self.base_conv[n](self.base_activation(own)) + self.spline_conv[n](bases)
            parts.append(self.dropout(self.prelus[n](self.layer_norm[n](y))))
        return torch.cat(parts, 1)


class GroupedSpline(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("grid", 0.4 * (torch.arange(12) - 5.5) * (1 + torch.rand(2, 18, 1)))
        self.base_weight = nn.Parameter(torch.randn(2, 3, 18))
        self.spline_weight = nn.Parameter(torch.randn(2, 3, 18, 8))
        self.base_activation = nn.SiLU()

    def forward(self, rows):
        y = torch.einsum("npgib,goib->ngop", spline_basis(rows, self.grid, 3), self.spline_weight)
        return y + torch.einsum("npgi,goi->ngop", self.base_activation(rows), self.base_weight)


class PatchConv(nn.Module):
    """convkan's attributes: a grouped spline layer on unfolded patches."""

    def __init__(self, padding=1):
        super().__init__()
        self.in_channels, self.out_channels, self.groups, self.padding_mode = 4, 6, 2, "zeros"
        self.kernel_size, self.stride, self.dilation = (3, 3), (1, 1), (1, 1)
        self.padding = (padding, padding)
        self.kan_layer = GroupedSpline()

    def forward(self, x):
        rows = functional.unfold(x, 3, padding=self.padding).mT.unflatten(2, (2, -1))
        return self.kan_layer(rows).reshape(len(x), 6, x.shape[2] + 2 * self.padding[0] - 2, -1)
