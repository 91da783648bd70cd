import pytest
import torch
from harness import spying_on

from kanops.backends.gram import multiply_gram


@pytest.mark.parametrize(("density", "is_sparse"), [(0.1, True), (0.0, True), (0.9, False)])
def test_it_is_the_product(density, is_sparse):
    matrix = (torch.randn(37, 90, dtype=torch.float64) * (torch.rand(37, 90) < density)).T
    with spying_on("add_sparse_gram") as kernel:
        torch.testing.assert_close(multiply_gram(matrix), matrix.T @ matrix)
    assert kernel.called == is_sparse
