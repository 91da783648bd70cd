"""Top-k routing: choose and count by blocks of rows, scan the counts, then place each pair."""

import torch
import triton.language as tl
from torch import Tensor

from . import tiling


@tiling.kernel
def choose_experts(
    logits: tl.tensor,
    chosen: tl.tensor,
    counts: tl.tensor,
    rows: int,
    experts: int,
    top_k: int,
    BLOCK_R: tl.constexpr,
    BLOCK_E: tl.constexpr,
) -> None:
    """Ties go to the lower index and NaN counts as -inf."""
    row = tl.program_id(0).to(tl.int64) * BLOCK_R + tl.arange(0, BLOCK_R)
    expert = tl.arange(0, BLOCK_E)
    real = (row < rows)[:, None] & (expert < experts)[None, :]
    key = tl.load(logits + row[:, None] * experts + expert[None, :], real, 0.0)
    key = tl.where(key == key, key, -float("inf"))
    free = real
    for rank in range(top_k):
        top = tl.max(tl.where(free, key, -float("inf")), 1)
        best = tl.min(tl.where(free & (key == top[:, None]), expert[None, :], BLOCK_E), 1)
        tl.store(chosen + row * top_k + rank, best, row < rows)
        free = free & (expert[None, :] != best[:, None])
    taken = tl.sum(real.to(tl.int32) - free.to(tl.int32), 0)
    tl.store(
        counts + expert.to(tl.int64) * tl.num_programs(0) + tl.program_id(0),
        taken,
        expert < experts,
    )


@tiling.kernel
def place_pairs(
    chosen: tl.tensor,
    ends: tl.tensor,
    pairs: tl.tensor,
    rows: int,
    experts: int,
    top_k: int,
    BLOCK_R: tl.constexpr,
    BLOCK_E: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * BLOCK_R + tl.arange(0, BLOCK_R)
    expert = tl.arange(0, BLOCK_E)
    rank_of = tl.full((BLOCK_R, BLOCK_E), -1, tl.int32)
    for rank in range(top_k):
        pick = tl.load(chosen + row * top_k + rank, row < rows, -1)
        rank_of = tl.where(pick[:, None] == expert[None, :], rank, rank_of)
    member = (rank_of >= 0).to(tl.int32)
    end = tl.load(
        ends + expert.to(tl.int64) * tl.num_programs(0) + tl.program_id(0), expert < experts, 0
    )
    place = (end - tl.sum(member, 0))[None, :] + tl.cumsum(member, 0) - 1
    tl.store(pairs + place, row[:, None] * top_k + rank_of, rank_of >= 0)


def route(logits: Tensor, chosen: Tensor, pairs: Tensor, bounds: Tensor) -> None:
    rows, experts = logits.shape
    tile = tiling.for_routing(experts)
    blocks = tiling.ceil_div(rows, tile["BLOCK_R"])
    counts = bounds.new_empty(experts * blocks)
    sizes = (rows, experts, chosen.shape[1])
    tiling.launch(choose_experts, blocks, (logits, chosen, counts, *sizes), tile)
    ends = torch.cumsum(counts, 0)
    tiling.launch(place_pairs, blocks, (chosen, ends, pairs, *sizes), tile)
    bounds[:1].zero_()
    bounds[1:].copy_(ends[blocks - 1 :: blocks])
