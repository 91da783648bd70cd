"""What PyTorch users do to nn.Linear, done to every layer."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from harness import make, scramble, step
from safetensors.torch import load, save
from support.drop_in import VARIANTS, close
from torch import func
from torch.utils.checkpoint import checkpoint


def test_second_derivatives(module, x):
    inputs = (x[:3].double().requires_grad_(), *module.double().parameters())
    assert torch.autograd.gradgradcheck(lambda x, *_: module(x), inputs, fast_mode=True)


def test_second_derivatives_of_a_layer_used_twice():
    layer, x = make("cheby", 3, 3), torch.randn(4, 3)
    grads = [
        torch.autograd.grad(layer(layer(x)).sum(), layer.weight, create_graph=c)
        for c in (False, True)
    ]
    close(*grads)


def test_function_transforms(module, x, dy):
    expected, parameters = step(module, x, dy), dict(module.named_parameters())
    close(func.vmap(module)(x), expected["y"])
    per_row = func.grad(lambda p, x, dy: (func.functional_call(module, p, (x,)) * dy).sum())
    for name, grads in func.vmap(per_row, (None, 0, 0))(parameters, x, dy).items():
        close(grads.sum(0), expected[name])
    jacobian = torch.autograd.functional.jacobian(module, x[0])
    close(func.jacrev(module)(x[0]), jacobian)
    close(torch.autograd.functional.jacobian(module, x[0], vectorize=True), jacobian)
    close(func.jvp(module, (x[0],), (x[1],))[1], jacobian @ x[1])
    with torch.autograd.forward_ad.dual_level():
        dual = module(torch.autograd.forward_ad.make_dual(x[0], x[1]))
        close(torch.autograd.forward_ad.unpack_dual(dual).tangent, jacobian @ x[1])


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(module, x, dy, reentrant):
    expected = step(module, x, dy)
    checkpoint(module, x.requires_grad_(), use_reentrant=reentrant).backward(dy)
    close(
        {n: p.grad for n, p in module.named_parameters()} | {"x": x.grad, "y": expected["y"]},
        expected,
    )


def test_inference_mode_and_frozen_parameters(module, x, dy):
    expected = step(module, x, dy)
    with torch.inference_mode():
        assert torch.equal(module(x), expected["y"])
    close(step(module.requires_grad_(False), x, dy), {key: expected[key] for key in "yx"})
    assert not module(x).requires_grad


def test_in_place_edits_are_seen(module, x):
    before = module(x)
    for parameter in module.parameters():
        parameter.data.mul_(2)
    assert not torch.allclose(module(x).neg_(), -before)


def test_lbfgs(build, x, dy):
    module = build()
    optimizer = torch.optim.LBFGS(module.parameters(), max_iter=100, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = (module(x) - dy).square().mean()
        loss.backward()
        return loss

    assert optimizer.step(closure) > 5 * closure()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_autocast(build, x, dy, dtype):
    module, x = build(), x.to(dtype).float()
    expected = step(module, x, dy)
    with torch.autocast("cpu", dtype):
        actual = step(module, x, dy)
    assert actual["y"].dtype == dtype
    for name, value in expected.items():
        bound = 8 * torch.finfo(dtype).eps * max(1, float(value.abs().max()))
        torch.testing.assert_close(actual[name].float(), value, rtol=0, atol=bound)


def test_copies_after_a_backward_pass(build, module, x):
    y = module(x)
    y.sum().backward()
    fresh = build()
    fresh.load_state_dict(load(save(module.state_dict())))
    for twin in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), fresh):
        assert torch.equal(twin(x), y)


def test_meta_device(build, module, x):
    assert build(device="meta")(x.to("meta")).shape == (7, 3)
    with torch.device("meta"):
        assigned, reset = build(), build()
    assigned.load_state_dict(module.state_dict(), assign=True)
    assert torch.equal(assigned(x), module(x))
    for part in reset.to_empty(device="cpu").modules():
        getattr(part, "reset_parameters", int)()
    reset.load_state_dict(dict(module.named_parameters()), strict=False)
    assert torch.equal(reset(x), module(x))


def test_double_and_back(module, x):
    y = module(x)
    close(module.double()(x.double()).float(), y)
    assert torch.equal(module.float()(x), y)


def test_the_same_seed_gives_the_same_layer(build, x):
    outputs = []
    for _ in range(2):
        torch.manual_seed(3)
        outputs.append(build()(x))
    assert torch.equal(*outputs)


def test_threads(module):
    batches = [(torch.randn(600, 5), torch.randn(600, 3)) for _ in range(8)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda batch: step(module, *batch), batches))
    close(results, [step(module, *batch) for batch in batches])


def test_data_loader_workers(threads):
    threads(2)
    modules, rows = (
        [scramble(build(5, 3)).requires_grad_(False) for build in VARIANTS.values()],
        torch.randn(6000, 5),
    )

    def encode(batch):
        return [module(batch[0]) for module in modules]

    expected = encode([rows])  # starts the thread pool before the fork
    loader = torch.utils.data.DataLoader(
        [rows] * 2, num_workers=2, collate_fn=encode, timeout=60, multiprocessing_context="fork"
    )
    close(list(loader), [expected] * 2)
