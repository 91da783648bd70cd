"""Batched solves, on several threads and at sizes where MKL's LU fails."""

import pytest
import torch

import kanops
from kanops.linalg import solve_gram


@pytest.mark.parametrize("size", [3, 210])
def test_a_batch_of_systems(threads, size):
    threads(2)
    columns, solution = torch.randn(3, size, 2 * size).double(), torch.randn(3, size, 2).double()
    gram = columns @ columns.mT
    torch.testing.assert_close(solve_gram(gram, gram @ solution), solution)


def test_singular_and_broken_systems_leave_the_others_alone():
    gram = torch.tensor([[[2.0, 0], [0, 4]], [[1, 1], [1, 1]], [[0, 0], [0, 2]], [[1, 0], [0, 1]]])
    gram[3, 0, 0] = torch.nan
    expected = torch.tensor([[1, 0.5], [1, 1], [0, 1], [torch.nan, torch.nan]]).unsqueeze(-1)
    torch.testing.assert_close(
        solve_gram(gram, torch.full((4, 2, 1), 2.0)), expected, equal_nan=True
    )


def test_a_fine_grid_on_two_threads(threads):
    threads(2)
    layer, x = kanops.KANLinear(3, 2), torch.randn(500, 3)
    before = layer(x)
    layer.refine(200)
    torch.testing.assert_close(layer(x), before)
    layer.update_grid(x)
    torch.testing.assert_close(layer(x), before, rtol=0, atol=1e-4)
