import pytest
import torch
from harness import assert_matches_reference, counting, make
from torch import nn
from torch.utils.checkpoint import checkpoint

import kanops
from kanops import backends


def test_experts_compute_only_their_rows_and_none_is_dropped():
    mixture, x = make("mixture-of-all"), torch.randn(50, 5)
    with counting(backends.load("cpu")) as (forward, _):
        mixture(x)
    lists = [call.args[0].rows for call in forward.call_args_list]
    sizes = [int(rows.routing.bounds.diff()[rows.expert]) for rows in lists]
    assert sizes == (mixture.gates(x) > 0).sum(0).tolist()
    assert sum(sizes) == 50 * 3


@pytest.mark.parametrize("top_k", [1, 2, 4])
def test_all_rows_to_one_expert(top_k, unwritten_is_nan):
    mixture = make("mixture", top_k=top_k)
    mixture.gate_weight.data.copy_(torch.tensor([[3.0], [2], [1], [0]]) / 5)
    assert_matches_reference(mixture, torch.rand(40, 5))


def test_experts_that_are_not_one_kernel():
    own = nn.Sequential(nn.Linear(5, 3), nn.Tanh())
    seen = []
    own.register_forward_hook(lambda module, given, y: seen.append(len(y)))
    others = [
        kanops.RBFKANLinear(5, 3, layer_norm=True),
        kanops.WaveletKANLinear(5, 3, batch_norm=True),
    ]
    mixture, x = make("mixture", experts=[own, *others, "spline"]).eval(), torch.randn(30, 5)
    gates = mixture.gates(x)
    y = mixture(x)
    assert seen == [int((gates[:, 0] > 0).sum())]
    expected = sum(gates[:, n : n + 1] * expert(x) for n, expert in enumerate(mixture.experts))
    torch.testing.assert_close(y, expected)
    assert_matches_reference(mixture, x)


def test_an_unchosen_expert_cannot_spoil_a_row():
    mixture = make("mixture", 1, 1, experts=[kanops.TaylorKANLinear(1, 1, 9), "cheby"], top_k=1)
    mixture.gate_weight.data.copy_(torch.tensor([[-1.0], [1.0]]))
    for name in ("cpu", "reference"):
        with kanops.backend(name):
            assert mixture(torch.tensor([[1e20]])).isfinite().all()


def test_the_gate_learns_with_top_1():
    mixture = kanops.MixtureOfKAN(2, 1, ["linear", "linear"], top_k=1)
    x = torch.randn(512, 2)
    y = torch.where(x[:, :1] > 0, x[:, 1:], -x[:, 1:])
    optimizer = torch.optim.Adam(mixture.parameters(), 0.05)
    for _ in range(300):
        optimizer.zero_grad()
        (mixture(x) - y).square().mean().backward()
        optimizer.step()
    agreement = (mixture.eval().gates(x).argmax(1) == (x[:, 0] > 0)).float().mean()
    assert abs(agreement - 0.5) > 0.45


def test_noise_is_for_training_only():
    mixture, x = kanops.MixtureOfKAN(5, 3), torch.randn(64, 5)
    assert not torch.equal(mixture(x), mixture(x))
    mixture(x).sum().backward()
    assert mixture.noise_weight.grad.any()
    assert torch.equal(mixture.eval()(x), mixture(x))


def test_balance_loss_is_the_summed_squared_coefficient_of_variation():
    model, x = nn.Sequential(make("mixture", 5, 5), make("mixture")), torch.randn(64, 5)
    assert kanops.balance_loss(model) == 0
    loads = [model[0].gates(x).sum(0), model[1].gates(model[0](x)).sum(0)]
    model(x)
    loss = kanops.balance_loss(model)
    torch.testing.assert_close(loss, sum((v.std(correction=0) / v.mean()) ** 2 for v in loads))
    loss.backward()
    assert model[1].gate_weight.grad.any()


def test_a_forward_that_is_set_on_an_expert_is_called():
    mixture, x = kanops.MixtureOfKAN(4, 3, ("spline", "linear")).eval(), torch.randn(9, 4)
    expected = 2 * mixture(x)
    for expert in mixture.experts:
        expert.forward = lambda rows, plain=expert.forward: 2 * plain(rows)
    torch.testing.assert_close(mixture(x), expected)


def test_balance_loss_has_a_gradient_for_as_long_as_the_graph_lasts():
    mixture, x = make("mixture"), torch.randn(20, 5, requires_grad=True)
    mixture(x)
    (expected,) = torch.autograd.grad(kanops.balance_loss(mixture), mixture.gate_weight)

    y = mixture(x).sum()
    torch.autograd.grad(y, x, create_graph=True)
    y.backward(retain_graph=True)
    loss = kanops.balance_loss(mixture)
    assert torch.equal(torch.autograd.grad(loss, mixture.gate_weight)[0], expected)

    assert kanops.balance_loss(mixture) == loss
    with pytest.raises(RuntimeError, match="before that"):
        kanops.balance_loss(mixture).backward()


def test_an_earlier_steps_backward_leaves_the_last_routing_alone():
    mixture = make("mixture")
    first = checkpoint(mixture, torch.randn(20, 5), use_reentrant=False)
    mixture(torch.randn(20, 5))
    expected = kanops.balance_loss(mixture)
    first.sum().backward()
    assert kanops.balance_loss(mixture) == expected
    kanops.balance_loss(mixture).backward()
