"""What PyTorch users do to nn.Linear, done to every layer."""

import copy
import io
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
from harness import FAMILIES, MODULES, counting, make, scramble, step
from safetensors.torch import load, save
from torch import func, nn
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import kanops
from kanops import backends
from kanops.ops import custom_ops
from kanops.ops.route import route, route_op

VARIANTS = {
    name: MODULES[name]
    for name in (*FAMILIES, "spline-tanh", "morlet", "dog", "meyer", "shannon", "mixture-top1")
}
VARIANTS["fastkan"] = partial(kanops.RBFKANLinear, layer_norm=True)
VARIANTS["network"] = lambda i, o, **options: kanops.KAN([i, 2, o], **options)
close = partial(torch.testing.assert_close, rtol=1e-4, atol=1e-4)


@pytest.fixture(params=VARIANTS)
def build(request):
    return partial(VARIANTS[request.param], 5, 3)


@pytest.fixture
def module(build):
    return scramble(build())


@pytest.fixture
def x():
    return torch.randn(7, 5)


@pytest.fixture
def dy():
    return torch.randn(7, 3)


def check_compiled(module, backend):
    torch.compiler.reset()
    compiled = copy.deepcopy(module)
    compiled.compile(fullgraph=True, dynamic=True, backend=backend)
    for rows, stance in ((7, "default"), (20, "fail_on_recompile")):
        x, dy = torch.randn(rows, 5), torch.randn(rows, 3)
        with (
            torch.compiler.set_stance(stance),
            counting(backends.load("cpu")) as (forward, backward),
        ):
            actual = step(compiled, x, dy)
        assert forward.called and backward.called
        close(actual, step(module, x, dy))
        close(kanops.balance_loss(compiled), kanops.balance_loss(module))


def test_compile(module):
    check_compiled(module, "aot_eager")


@pytest.mark.parametrize("name", ["spline", "dog"])
def test_compile_with_pruned_edges(name):
    layer = make(name)
    layer.edge_mask = 1 - torch.eye(3, 5)
    check_compiled(layer, "aot_eager")


def test_compile_with_inductor():
    check_compiled(nn.Sequential(make("spline", 5, 4), make("mixture", 4, 3)), "inductor")


def test_opcheck(module, x):
    calls = []

    class Record(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if "kanops" in str(function):
                calls.append((function, args))
            return function(*args, **(kwargs or {}))

    class Subclass(torch.Tensor):
        pass

    with Record():
        module(x.as_subclass(Subclass))
    assert calls
    for function, args in calls[:2]:
        plain = torch.utils._pytree.tree_map_only(
            torch.Tensor,
            lambda t: t.detach().as_subclass(torch.Tensor).requires_grad_(t.requires_grad),
            args,
        )
        assert set(torch.library.opcheck(function, plain).values()) == {"SUCCESS"}


def test_opcheck_of_backward_and_routing(x, dy):
    assert set(torch.library.opcheck(route_op, (x, 2)).values()) == {"SUCCESS"}
    experts = {n: make("taylor").requires_grad_(False)._edges() for n in range(5)}
    operands = custom_ops.pack_operands(x, experts, route(x, 2))
    wanted = [(given and n % 6 != 1) or n == 1 for n, given in enumerate(operands[1])]
    arguments = (*operands, custom_ops.layer_op(*operands)[1], dy, wanted)
    assert set(torch.library.opcheck(custom_ops.layer_backward_op, arguments).values()) == {
        "SUCCESS"
    }


def test_export(module, x):
    program = torch.export.export(
        module.eval(), (x,), dynamic_shapes=({0: torch.export.Dim("rows")},)
    )
    torch.export.save(program, file := io.BytesIO())
    other = torch.randn(11, 5)
    with counting(backends.load("cpu")) as (forward, _):
        actual = torch.export.load(io.BytesIO(file.getvalue())).module()(other)
    assert forward.called
    close(actual, module(other))


@pytest.mark.parametrize(
    ("name", "products"), [("spline", 5), ("spline-fine", 5), ("cheby", 6), ("dog", 1)]
)
def test_flop_counter(name, products, x):
    layer, one_pass = make(name), 2 * 7 * 5 * 3 * products
    with FlopCounterMode(display=False) as counter:
        y = layer(x.requires_grad_())
        assert counter.get_total_flops() == one_pass
        y.sum().backward()
    assert counter.get_total_flops() == 3 * one_pass


def test_flop_counter_sees_only_the_chosen_experts(x):
    mixture = kanops.MixtureOfKAN(5, 3, experts=("spline",) * 4, top_k=1, noisy=False)
    with FlopCounterMode(display=False) as counter:
        mixture(x)
    assert counter.get_flop_counts()["Global"][torch.ops.kanops.layer] == 2 * 7 * 5 * 3 * 5


def test_onnx(module, x):
    runtime = pytest.importorskip("onnxruntime")
    program = torch.onnx.export(
        module.eval(), (x,), dynamic_shapes=({0: torch.export.Dim("rows")},), verbose=False
    )
    session = runtime.InferenceSession(program.model_proto.SerializeToString())
    other = torch.randn(11, 5)
    (actual,) = session.run(None, {session.get_inputs()[0].name: other.numpy()})
    close(torch.from_numpy(actual), module(other))


@pytest.mark.filterwarnings("ignore")
def test_jit_trace(module, x):
    close(torch.jit.trace(module, x, check_trace=False)(2 * x), module(2 * x))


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


def test_distributed_data_parallel(torchrun):
    assert torchrun(Path(__file__).parents[1] / "two_ranks.py").stdout.count("gradients agree") == 2


def test_import_changes_nothing_and_needs_only_torch():
    code = """
import sys, warnings, torch
state = lambda: (torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(),
                 torch.is_grad_enabled(), warnings.filters[:], float(torch.tensor(1e-30) * 1e-10))
before, loaded = state(), set(sys.modules)
import kanops, kanops.models
assert state() == before
new = {name.split(".")[0] for name in set(sys.modules) - loaded} - sys.stdlib_module_names
assert new <= {"kanops", "torch"}, new
"""
    subprocess.run([sys.executable, "-c", code], check=True)
