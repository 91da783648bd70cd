"""Runs under torchrun, in two processes. It prints the name of each check that passes."""

import copy
import gc
import sys
import warnings
from functools import partial

import pytest
import torch
from harness import MODULES, make, scramble
from support.subjects import OURS, SUBJECTS
from torch import distributed, nn
from torch.distributed import checkpoint
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.nn.parallel import DistributedDataParallel

import kanops
from kanops import interpret

close = partial(torch.testing.assert_close, rtol=1e-3, atol=1e-4)


def own_half(x):
    return x.chunk(2)[distributed.get_rank()]


def shard(module):
    return fully_shard(module, mesh=MESH)


def assert_equal_on_both_ranks(value):
    both = [torch.empty_like(value) for _ in range(2)]
    distributed.all_gather(both, value.detach().contiguous())
    assert torch.equal(*both)


def assert_trains_as_one_process(module, wrap, x):
    alone, shared = copy.deepcopy(module), wrap(module)
    for _ in range(2):
        alone(x).square().mean().backward()
        shared(own_half(x)).square().mean().backward()
    for actual, expected in zip(module.parameters(), alone.parameters(), strict=True):
        if expected.grad is not None:
            whole = actual.grad.full_tensor() if wrap is shard else actual.grad
            close(whole, expected.grad)


def ddp_gives_the_gradients_of_one_process(subject):
    module, x = subject.prepare()
    assert_trains_as_one_process(module, DistributedDataParallel, x)


def fsdp_gives_the_gradients_of_one_process(subject):
    module, x = subject.prepare()
    assert_trains_as_one_process(module, shard, x)


def a_sharded_checkpoint_keeps_the_function(subject):
    if subject.refusal is not None:
        return  # test_matrix.py checks the refusal, for which one process is enough.
    module, x = subject.prepare()
    expected = module(x)
    checkpoint.save(shard(module).state_dict(), checkpoint_id=FOLDER)
    fresh = shard(subject.build().to("meta")).to_empty(device="cpu")
    state = fresh.state_dict()
    checkpoint.load(state, checkpoint_id=FOLDER)
    fresh.load_state_dict(state)
    with torch.no_grad():
        close(fresh(x), expected)
    distributed.barrier()


def an_expert_may_have_no_rows_on_a_rank():
    x = torch.cat([torch.rand(8, 5), -torch.rand(8, 5)])
    module = make("mixture-top1")
    module.gate_weight.data.copy_(torch.tensor([[1.0], [-1.0]]))
    assert (module.gates(own_half(x)).sum(0) == 0).any()
    assert_trains_as_one_process(module, DistributedDataParallel, x)


def meta_initialisation_under_fsdp_equals_the_plain_one():
    for name, (build, shape) in OURS.items():
        if "uneven" in name:
            continue  # The harness writes these knots after the constructor.
        torch.manual_seed(0)
        x = torch.randn(shape)
        with torch.device("meta"):
            modules = [build(), shard(build())]
        for module in modules:
            module.to_empty(device="cpu").eval()
            torch.manual_seed(1)
            for part in module.modules():
                if hasattr(part, "reset_parameters"):
                    part.reset_parameters()
        with torch.no_grad():
            plain, sharded = (module(x) for module in modules)
        assert sharded.isfinite().all() and sharded.std() > 0, name
        assert_equal_on_both_ranks(sharded)
        if not name.startswith(("mixture", "fastkan", "batch-norm")):  # torch starts these parts.
            close(sharded, plain)


def update_grid_uses_all_ranks_samples():
    for wrap in (DistributedDataParallel, shard):
        for name in ("spline", "grouped", "network", "conv2d"):
            module, x = SUBJECTS[name].prepare()
            x[len(x) // 2 :] += 1
            alone = copy.deepcopy(module)
            with pytest.warns(UserWarning, match="only this process's samples"):
                alone.update_grid(x)
            shared = wrap(module)
            module.update_grid(own_half(x))
            close(shared(x), alone(x))
            assert_equal_on_both_ranks(shared(x))


def update_grid_inside_forward_keeps_the_refitted_weights():
    for wrap in (DistributedDataParallel, shard):
        network, x = scramble(kanops.KAN([3, 4, 2])), torch.randn(200, 3) / 2
        alone = copy.deepcopy(network)
        with pytest.warns(UserWarning, match="only this process's samples"):
            alone.update_grid(x)
        shared = wrap(network)
        shared(own_half(x), update_grid=True).sum().backward()
        close(shared(x), alone(x))


def a_rank_may_have_no_samples():
    layer, x = make("spline"), 3 * torch.randn(50, 5)
    shared = DistributedDataParallel(layer)
    layer.update_grid(x if distributed.get_rank() else x[:0])
    assert layer.fraction_outside_grid(x) == 0
    assert_equal_on_both_ranks(shared(x))


def prune_under_ddp_uses_all_ranks_samples():
    layer, x = make("taylor"), torch.randn(60, 5)
    x[:30, 0] = x[30:, 1] = 0  # Alone, each rank would cut another input's edges.
    shared = DistributedDataParallel(layer)
    interpret.prune(layer, own_half(x), threshold=0.01)
    assert layer.edge_mask[:, :2].any(0).all()
    assert_equal_on_both_ranks(shared(x))


def refine_under_ddp_asks_for_a_new_wrapper():
    layer, x = make("spline"), torch.randn(8, 5)
    stale = DistributedDataParallel(layer)
    with pytest.warns(UserWarning, match="wrap the model again"):
        layer.refine(10)
    with pytest.raises(RuntimeError, match="wrap the model again"):
        stale(x)
    del stale
    gc.collect()
    assert_trains_as_one_process(layer, DistributedDataParallel, x)


def refine_and_prune_under_fsdp_refuse():
    model, x = shard(nn.Sequential(MODULES["spline"](5, 3))), torch.randn(8, 5)
    with torch.no_grad():
        expected = model(x)
    for action in (lambda: model[0].refine(10), lambda: interpret.prune(model, x)):
        with pytest.raises(RuntimeError, match="call it before fully_shard"):
            action()
    close(model(x), expected)


def the_older_fsdp_refuses_every_change():
    layer, x = make("spline"), torch.randn(8, 5)
    model = FullyShardedDataParallel(nn.Sequential(layer), device_id=torch.device("cpu"))
    with torch.no_grad():
        expected = model(x)
    changes = (
        partial(layer.update_grid, x),
        partial(layer.refine, 10),
        partial(interpret.prune, model, x),
    )
    for change in changes:
        with pytest.raises(RuntimeError, match="call it before wrapping"):
            change()
    close(model(x), expected)


FOR_EVERY_SUBJECT = (
    ddp_gives_the_gradients_of_one_process,
    fsdp_gives_the_gradients_of_one_process,
    a_sharded_checkpoint_keeps_the_function,
)
ONCE = (
    an_expert_may_have_no_rows_on_a_rank,
    meta_initialisation_under_fsdp_equals_the_plain_one,
    update_grid_uses_all_ranks_samples,
    update_grid_inside_forward_keeps_the_refitted_weights,
    a_rank_may_have_no_samples,
    prune_under_ddp_uses_all_ranks_samples,
    refine_under_ddp_asks_for_a_new_wrapper,
    refine_and_prune_under_fsdp_refuse,
    the_older_fsdp_refuses_every_change,
)


def run(label, check, *arguments):
    torch.manual_seed(0)
    try:
        check(*arguments)
    except BaseException as error:
        error.add_note(f"The check was {label}.")
        raise


if __name__ == "__main__":
    FOLDER = sys.argv[1]
    distributed.init_process_group("gloo")
    MESH = init_device_mesh("cpu", (2,))
    warnings.simplefilter("error", kanops.FallbackWarning)
    torch.use_deterministic_algorithms(True, warn_only=True)  # Fresh memory then holds NaN.
    gc.freeze()  # Each search for wrappers can then skip the objects of the imports.
    for check in ONCE:
        run(check.__name__, check)
    for check in FOR_EVERY_SUBJECT:
        for name, subject in SUBJECTS.items():
            run(f"{check.__name__} of {name}", check, subject)
    print("all checks passed", flush=True)
    distributed.destroy_process_group()
