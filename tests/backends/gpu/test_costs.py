import pytest
import torch
from support.stand_in_gpu import call_of


@pytest.mark.parametrize(
    ("call", "chosen"),
    [
        (call_of(4096, 256, 256), "gemm"),
        (call_of(4096, 256, 256, grid=64), "cuda"),
        (call_of(4096, 256, 256, grid=64, dtype=torch.bfloat16), "gemm"),
        (call_of(65536, 16, 16, groups=8), "triton"),
        (call_of(4096, 256, 256, dtype=torch.bfloat16, experts=64), "triton"),
    ],
)
def test_the_cost_model(gpu, call, chosen):
    assert gpu()["gpu"].rank(call)[0] == chosen


def test_tf32_moves_a_fine_grid_to_the_library(gpu):
    call = call_of(4096, 256, 256, grid=32)
    assert gpu()["gpu"].rank(call)[0] == "cuda"
    torch.set_float32_matmul_precision("high")
    try:
        assert gpu()["gpu"].rank(call)[0] == "gemm"
    finally:
        torch.set_float32_matmul_precision("highest")
