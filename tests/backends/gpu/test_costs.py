import pytest
import torch
from support.stand_in_gpu import A100, call_of

from kanops.backends.eager.chunked import ChunkedBackend, count_chunks
from kanops.backends.gpu import costs


@pytest.mark.parametrize(
    ("call", "chosen"),
    [
        (call_of(4096, 256, 256), "gemm"),
        (call_of(4096, 256, 256, grid=64), "cuda"),
        (call_of(4096, 256, 256, grid=64, dtype=torch.bfloat16), "gemm"),
        (call_of(65536, 16, 16, groups=8), "triton"),
        (call_of(4096, 256, 256, dtype=torch.bfloat16, experts=64), "gemm"),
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


def test_triton_gets_no_tensor_cores_on_a_t4():
    t4 = costs.describe_card("T4", 40, (7, 5), 3.2e11)
    half, single = (
        costs.estimate_seconds(call_of(65536, 32, 32, dtype=dtype), t4)
        for dtype in (torch.float16, torch.float32)
    )
    assert half["triton"] == pytest.approx(single["triton"], rel=0.01)
    assert half["gemm"] < min(half["triton"], single["gemm"])


def test_one_row_takes_as_long_as_its_weights_take_to_read():
    one_read = 4096 * 4096 * 9 * 4 / A100.bytes_per_second
    seconds = costs.estimate_seconds(call_of(1, 4096, 4096, dtype=torch.float16), A100)
    assert min(seconds.values()) > 3 * one_read


def test_chunks_cost_time(monkeypatch):
    call = call_of(4096, 4096, 4096, grid=32, dtype=torch.float16)
    assert count_chunks(call, ChunkedBackend.workspace_bytes) == (19, 1)
    chunked = costs.estimate_seconds(call, A100)["gemm"]
    monkeypatch.setattr(ChunkedBackend, "workspace_bytes", 1 << 40)
    assert 1.1 < chunked / costs.estimate_seconds(call, A100)["gemm"] < 1.5
