import torch

import kanops
from kanops.interpret import tracing


def test_edge_values_come_in_blocks_of_bounded_size(monkeypatch):
    monkeypatch.setattr(tracing, "_BLOCK_VALUES", 60)
    blocks = tracing.edge_value_blocks(kanops.KANLinear(4, 3), torch.randn(12, 4))
    assert [len(block) for block in blocks] == [5, 5, 2]
