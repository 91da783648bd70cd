"""Stand-ins for public layers that `accelerate` knows by no attribute, with their habits.

The pickle in fixtures/format-4 names these classes.
"""

import math
from functools import cache

import torch
from torch import nn
from torch.nn import functional

from kanops.reference.spline import spline_basis


class Filled(nn.Module):
    """Gegenbauer polynomials of tanh, written one by one into a tensor of ones."""

    def __init__(self, inputs=4, outputs=3, degree=4):
        super().__init__()
        self.width, self.degree, self.alpha = inputs, degree, 1.5
        self.coefficients = nn.Parameter(torch.randn(inputs, outputs, degree + 1) / 9)

    def forward(self, x):
        z = torch.tanh(x.reshape(-1, self.width))
        terms = torch.ones(len(z), self.width, self.degree + 1, device=z.device)
        terms[..., 1] = 2 * self.alpha * z
        for n in range(2, self.degree + 1):
            rising = 2 * (n + self.alpha - 1) * z * terms[..., n - 1].clone()
            terms[..., n] = (rising - (n + 2 * self.alpha - 2) * terms[..., n - 2].clone()) / n
        return torch.einsum("rin,ion->ro", terms, self.coefficients)


class Network(nn.Module):
    """Two layers in lists. Each scales by the whole batch, and keeps its terms in a cache."""

    def __init__(self, inputs=4, outputs=3):
        super().__init__()
        shapes = [(6, inputs), (outputs, 6)]
        self.plain = nn.ParameterList(torch.randn(o, i) for o, i in shapes)
        self.curved = nn.ParameterList(torch.randn(o, 3 * i) for o, i in shapes)
        self.norms = nn.ModuleList(nn.LayerNorm(o) for o, _ in shapes)

    @cache  # noqa: B019
    def expand(self, u):
        return torch.stack([u.new_ones(u.shape), u, 1.5 * u * u - 0.5], -1)

    def forward(self, x):
        for plain, curved, norm in zip(self.plain, self.curved, self.norms, strict=True):
            u = 2 * (x - x.min()) / (x.max() - x.min()) - 1
            curves = functional.linear(self.expand(u).view(x.size(0), -1), curved)
            x = functional.silu(norm(functional.linear(functional.silu(x), plain) + curves))
        return x


class TrainedRecurrence(nn.Module):
    def __init__(self, inputs=4, outputs=3):
        super().__init__()
        self.betas = nn.Parameter(torch.zeros(2))
        self.weights = nn.Parameter(torch.randn(inputs, outputs, 4))

    def forward(self, x):
        z = x.tanh()
        terms = [torch.ones_like(z), z]
        for beta in self.betas:
            terms.append(z * terms[-1] - 3 * beta * terms[-2])
        return torch.einsum("rin,ion->ro", torch.stack(terms, -1), self.weights)


class Bernstein(nn.Module):
    """No recurrence of three terms gives these. The features go by term, and then by input."""

    def __init__(self, inputs=4, outputs=3):
        super().__init__()
        self.mix = nn.Linear(4 * inputs, outputs)

    def forward(self, x):
        t = x.sigmoid()
        return self.mix(
            torch.cat([math.comb(3, k) * t**k * (1 - t) ** (3 - k) for k in range(4)], -1)
        )


class Switch(nn.Module):
    def __init__(self, is_trained=False):
        super().__init__()
        self.centres = nn.Parameter(torch.linspace(-2, 2, 6), requires_grad=is_trained)
        self.sharpness = 3.0

    def forward(self, x):
        bump = -torch.tanh((x[..., None] - self.centres).mul(self.sharpness)).square()
        bump += 1
        return bump


class Switched(nn.Module):
    def __init__(self, inputs=4, outputs=3, bumps=Switch):
        super().__init__()
        self.norm = nn.LayerNorm(inputs)
        self.bumps = bumps()
        self.mix = nn.Linear(6 * inputs, outputs, bias=False)

    def forward(self, x, skip_norm=False):
        return self.mix(self.bumps(x if skip_norm else self.norm(x)).view(len(x), -1))


class ScaledBackward(torch.autograd.Function):
    """Its backward pass is the derivative of its forward pass only at a sharpness of 1."""

    @staticmethod
    def forward(ctx, x, centres, sharpness):
        z = torch.tanh(x[..., None] - centres)
        ctx.save_for_backward(z, sharpness.clone())
        return 1 - z * z

    @staticmethod
    def backward(ctx, dy):
        z, sharpness = ctx.saved_tensors
        return (-2 * z * (1 - z * z) * dy).sum(-1) * sharpness, None, None


class OwnBackward(nn.Module):
    def __init__(self, sharpness=1.0):
        super().__init__()
        self.register_buffer("centres", torch.linspace(-2, 2, 6))
        self.register_buffer("sharpness", torch.tensor(sharpness))

    def forward(self, x):
        return ScaledBackward.apply(x, self.centres, self.sharpness)


class SplinesAndBumps(nn.Module):
    """Both on one weight. Its knots are a plain attribute, and its bumps have factors."""

    def __init__(self, inputs=4, outputs=3):
        super().__init__()
        self.knots = torch.linspace(-3.3, 3.3, 12).repeat(inputs, 1)
        self.register_buffer("centres", torch.linspace(-1.5, 1.5, 8))
        self.weight = nn.Parameter(torch.randn(8 * inputs, outputs))
        self.after = nn.PReLU()

    def forward(self, x):
        assert x.dim() == 2
        splines = spline_basis(x, self.knots.to(x.device), 3).flatten(1)
        bumps = 0.7 * torch.exp(-0.5 * (x.unsqueeze(2) - self.centres) ** 2).flatten(1)
        return self.after((splines + bumps) @ self.weight)


class Ramps(nn.Module):
    """ReLU-KAN's bumps, with trained ends. It maps (rows, in, 1) to (rows, out, 1)."""

    def __init__(self, inputs=4, outputs=3):
        super().__init__()
        lows = torch.linspace(-2, 1, 5).repeat(inputs, 1)
        self.lows, self.highs = nn.Parameter(lows), nn.Parameter(lows + 1.5)
        self.conv = nn.Conv2d(1, outputs, (5, inputs))

    def forward(self, x):
        bumps = 1.7 * (x - self.lows).relu() * (self.highs - x).relu()
        return self.conv((bumps * bumps).view(len(x), 1, *self.conv.kernel_size))[..., 0]


class Sines(nn.Module):
    """Trained frequencies, and a product that is written as a sum."""

    def __init__(self, inputs=4, outputs=3):
        super().__init__()
        self.amplitudes = nn.Parameter(torch.randn(outputs, inputs, 3))
        self.frequencies = nn.Parameter(torch.tensor([0.0, 1.0, 2.0]))
        self.register_buffer("phases", torch.rand(inputs, 3))

    def forward(self, x):
        waves = torch.cos(x[..., None, :, None] * self.frequencies + self.phases)
        return (waves * self.amplitudes).sum((-1, -2))


class Rational(nn.Module):
    """KAT's activation. Its plain PyTorch version has x for |x|."""

    def __init__(self, is_signed=False):
        super().__init__()
        self.is_signed = is_signed
        self.top = nn.Parameter(torch.randn(1, 6) / 3)
        self.bottom = nn.Parameter(torch.tensor([[0.1, -0.4, 0.1, 0.2], [0.2, 0.5, -0.1, 0.3]]))

    def forward(self, x):
        assert x.dim() == 3
        grouped = x.unflatten(-1, (2, -1)).unsqueeze(-1)
        size = grouped if self.is_signed else grouped.abs()
        top = (grouped ** torch.arange(6) * self.top).sum(-1)
        bottom = (size ** torch.arange(1, 5) * self.bottom.abs().unsqueeze(1)).sum(-1)
        return (top / (1 + bottom)).flatten(-2)
