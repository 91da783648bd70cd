import copy
import io

import pytest
import torch
from harness import counting, make, step
from support.drop_in import close
from torch import nn

import kanops
from kanops import backends
from kanops.ops import custom_ops
from kanops.ops.route import route, route_op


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
