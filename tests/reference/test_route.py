import torch
from harness import make

import kanops
from kanops.reference.route import route


def test_routing():
    logits = torch.tensor([[1.0, 3, 3], [torch.nan, 0, -1], [5, 1, 2]])
    chosen, pairs, bounds = route(logits, 2)
    assert chosen.tolist() == [[1, 2], [1, 2], [0, 2]]
    assert (pairs.tolist(), bounds.tolist()) == ([4, 0, 2, 1, 3, 5], [0, 1, 3, 6])


def test_a_mixture_is_the_gated_sum_of_its_experts():
    mixture, x = (
        make("mixture-of-all", dtype=torch.float64),
        torch.randn(20, 5, dtype=torch.float64),
    )
    kept = (x @ mixture.gate_weight.T).topk(3)
    each = torch.stack([expert(x) for expert in mixture.experts], 1)
    expected = torch.einsum(
        "rk,rko->ro", kept.values.softmax(1), each[torch.arange(20).unsqueeze(1), kept.indices]
    )
    with kanops.backend("reference"):
        torch.testing.assert_close(mixture(x), expected)
