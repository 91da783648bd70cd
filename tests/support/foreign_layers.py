"""What the tests of `accelerate` share."""

import torch
from torch import nn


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
