"""Every private PyTorch API that kanops uses, each with a public fallback or a clear error."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _find(path: str, fallback: Callable[..., Any] | None = None) -> Any:
    module, _, name = path.rpartition(".")
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        pass

    def missing(*_: object, **__: object) -> None:
        raise RuntimeError(
            f"kanops needs {path}, which torch {torch.__version__} lacks; "
            "install a newer kanops, or an older torch"
        )

    return fallback or missing


# Without an answer to these, a kernel could be handed a tensor that has no memory.
transforms_active = _find("torch._C._are_functorch_transforms_active")
dispatch_modes_active = _find("torch._C._len_torch_dispatch_stack")
is_legacy_batched = _find("torch._C._functorch.is_legacy_batchedtensor")

# The fallbacks are right, and slower.
jit_tracing = _find("torch._C._get_tracing_state", torch.jit.is_tracing)
_will_run = _find("torch._C._will_engine_execute_node", lambda node: True)
_current_pass = _find("torch._C._current_graph_task_id", object)

tree_leaves = _find("torch.utils._pytree.tree_leaves")
tree_map = _find("torch.utils._pytree.tree_map")
_dispatch_modes = _find("torch.utils._python_dispatch._get_current_dispatch_mode_stack")
_set_forward_mode = _find("torch.autograd.forward_ad._set_fwd_grad_enabled")
_parse_key = _find("torch._C._dispatch_key_parse")
any_autocast_enabled = _find("torch._C._is_any_autocast_enabled", lambda: True)
current_gpu = _find("torch._C._cuda_getDevice", torch.cuda.current_device)
backward_keeps_graph = _find("torch._C._autograd._get_current_graph_task_keep_graph", lambda: True)
without_autocast = _find("torch._C._DisableAutocast")
_assert_async = _find("torch._assert_async")
_is_excluded = _find("torch._C._dispatch_tls_is_dispatch_key_excluded")
_excluding = _find("torch._C._SetExcludeDispatchKeyGuard")


def _read_tf32_setting() -> object:
    matmul = torch.backends.cuda.matmul
    return getattr(matmul, "fp32_precision", None) or matmul.allow_tf32


# Its result changes with the precision of a GPU's float32 products. Before 2.9 that is a flag.
read_tf32_setting: Callable[[], object] = _read_tf32_setting
if hasattr(torch._C, "_get_fp32_precision_getter"):
    read_tf32_setting = partial(torch._C._get_fp32_precision_getter, "cuda", "matmul")


def _lerp_each(tensors: list[Tensor], ends: list[Tensor], weight: float) -> None:
    for tensor, end in zip(tensors, ends, strict=True):
        tensor.lerp_(end, weight)


lerp_each_ = _find("torch._foreach_lerp_", _lerp_each)


def fsdp_parameter_class() -> type:
    """Returns the class that holds each parameter of `fully_shard`."""
    return import_module("torch.distributed.fsdp._fully_shard._fsdp_param").FSDPParam


def fsdp_parameter_places(parameter: Any) -> dict[tuple[nn.Module, str], Tensor]:
    """Returns its shard, under each module and name that it has."""
    info = parameter._module_info
    modules = [info.module, *info.shared_modules]
    names = [info.param_name, *info.shared_param_names]
    return dict.fromkeys(zip(modules, names, strict=True), parameter.sharded_param)


replacing_parameters = _find("torch.nn.utils.stateless._reparametrize_module")
_unwrap_if_dead = _find("torch._C._functorch.unwrap_if_dead")


def saved_tensors(ctx: Any) -> list[Any]:
    """A pullback of `torch.func.vjp` runs after its transform, whose wrappers have no memory."""
    return [t if t is None else _unwrap_if_dead(t) for t in ctx.saved_tensors]


def dual_level_active() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


_innermost_transform = _find("torch._functorch.pyfunctorch.retrieve_current_functorch_interpreter")
_level_of = _find("torch._C._functorch.maybe_get_level")
_unwrap = _find("torch._C._functorch.get_unwrapped")


def is_differentiated(t: Tensor) -> bool:
    """Whether autograd, forward mode or any enclosing transform wants a derivative by it."""
    if t.requires_grad and torch.is_grad_enabled():
        return True
    if not transforms_active():
        has_level = getattr(forward_ad, "_current_level", 0) >= 0
        return has_level and forward_ad.unpack_dual(t).tangent is not None
    if torch.compiler.is_compiling():  # A compiled transform gets the formulas anyway.
        return False
    transform = _innermost_transform()
    if _level_of(t) == transform.level():
        if transform.key().name == "Jvp" and forward_ad.unpack_dual(t).tangent is not None:
            return True
        t = _unwrap(t)
    with transform.lower():
        return is_differentiated(t)


def constant_to_compiler(function: _Function) -> _Function:
    """This is `assume_constant_result`, without the seconds that importing the compiler takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@constant_to_compiler
def _traced_for_export() -> bool:
    return bool(_find("torch._dynamo.symbolic_convert.InstructionTranslator").current_tx().export)


def is_exporting() -> bool:
    """Torch 2.7's public function is true under plain `torch.compile` too."""
    return torch.compiler.is_exporting() and (
        getattr(torch.compiler, "_is_exporting_flag", True) or _traced_for_export()
    )


def forward_mode_on() -> AbstractContextManager[None]:
    """Autograd switches it off inside a `jvp` rule, which would hide that from outer levels."""
    return _set_forward_mode(True)


_TRANSFORM_KEYS = (
    "FuncTorchDynamicLayerFrontMode",
    "FuncTorchDynamicLayerBackMode",
    "FuncTorchGradWrapper",
    "ZeroTensor",
)


@contextmanager
def transforms_allowed() -> Iterator[None]:
    """A dispatch mode, such as a FLOP counter, switches `torch.func` off inside an operator."""
    with ExitStack() as stack:
        if _is_excluded(_parse_key(_TRANSFORM_KEYS[0])):
            for key in _TRANSFORM_KEYS:
                stack.enter_context(_excluding(_parse_key(key), False))
        yield


class _Pass(threading.local):
    asked_for_a_leaf: object = None


_pass = _Pass()


def gradient_is_used(node: object) -> bool:
    """Whether the backward pass in progress may want the gradient that is handed to `node`."""
    # The error below takes as long as a small layer. After one, the pass gets every gradient.
    if _pass.asked_for_a_leaf == _current_pass():
        return True
    try:
        return _will_run(node)
    except RuntimeError:  # This is its way to say that autograd.grad was asked for this leaf.
        _pass.asked_for_a_leaf = _current_pass()
        return True


def is_in_backward() -> bool:
    number = _current_pass()
    return isinstance(number, int) and number >= 0


def get_version(t: Tensor) -> int | None:
    """Counts the writes to a tensor. One that was made in inference mode keeps no count."""
    return None if t.is_inference() else t._version


def assert_on_device(holds: Tensor, message: str) -> None:
    """Fails at some later point on a CUDA device, and at once on any other."""
    if holds.is_cuda:
        _assert_async(holds, message)
    elif not holds:
        raise RuntimeError(message)


def is_replica(module: nn.Module) -> bool:
    """Whether `nn.DataParallel` made it for one call."""
    return "_is_replica" in module.__dict__


def teach_flop_counters(formulas: dict[Any, Callable[..., int]]) -> None:
    """Gives formulas to the counters in force. Registering them would import Triton."""
    for mode in _dispatch_modes():
        registry = getattr(getattr(mode, "counter", None), "flop_registry", None)
        if registry is not None:
            registry.update(formulas | registry)


def has_hooks(module: nn.Module) -> bool:
    """Whether it has any hook that a call on plain rows would notice."""
    if module._forward_hooks or module._backward_hooks or module._backward_pre_hooks:
        return True
    pre_hooks = module._forward_pre_hooks.values()
    return bool(pre_hooks) and not all(hasattr(hook, "leaves_rows_alone") for hook in pre_hooks)


def is_wrapped(module: nn.Module) -> bool:
    """Whether a call does more than its class's forward. Offloading sets one on the instance."""
    return has_hooks(module) or "forward" in module.__dict__


def has_bare_child(module: nn.Module, name: str, kind: type) -> bool:
    """Whether a submodule is of just this class, and is not wrapped. This runs on every call."""
    child = module._modules.get(name)
    if type(child) is not kind:
        return False
    state = child.__dict__
    return not (
        state["_forward_hooks"]
        or state["_forward_pre_hooks"]
        or state["_backward_hooks"]
        or state["_backward_pre_hooks"]
        or "forward" in state
    )


def hook_tables(module: nn.Module) -> list[dict[int, Any]]:
    return [
        table
        for name, table in vars(module).items()
        if "_hooks" in name and isinstance(table, dict)
    ]


def copy_call_hooks(source: nn.Module, target: nn.Module) -> None:
    for name, table in vars(source).items():
        if name.startswith(("_forward_", "_backward_")) and isinstance(table, dict):
            vars(target)[name].update(table)
    target._is_full_backward_hook = source._is_full_backward_hook


def is_batch_norm(module: nn.Module) -> bool:
    return isinstance(module, nn.modules.batchnorm._BatchNorm)


def get_tensors(module: nn.Module, names: tuple[str, ...]) -> list[Any]:
    """Returns parameters and buffers by name, in a fifth of the time that `getattr` takes."""
    parameters, buffers = module._parameters, module._buffers
    found: list[Any] = []
    for name in names:
        if name in parameters:
            found.append(parameters[name])
        elif name in buffers:
            found.append(buffers[name])
        else:
            found.append(getattr(module, name))
    return found


def get_buffer(module: nn.Module, name: str) -> Tensor | None:
    return module._buffers.get(name)


def has_buffer_or_child(module: nn.Module, buffer: str, child: str) -> bool:
    return module._buffers.get(buffer) is not None or module._modules.get(child) is not None


def set_buffer(module: nn.Module, name: str, value: Tensor | None) -> None:
    """Unlike `register_buffer`, it does not mind if `getattr` already knows the name."""
    module._buffers[name] = value


def get_parameter(module: nn.Module, name: str) -> Tensor | None:
    return module._parameters.get(name)


def is_registered(module: nn.Module, name: str) -> bool:
    """Whether it has a parameter, a buffer or a submodule of that name, even one that is None."""
    return name in module._parameters or name in module._buffers or name in module._modules


def get_child(module: nn.Module, name: str) -> nn.Module | None:
    """Returns a submodule, as quickly as `get_tensors` does a tensor."""
    return module._modules[name] if name in module._modules else getattr(module, name)


def list_children(module: nn.Module) -> list[tuple[str, Any]]:
    """Unlike `named_children`, it lists a module as often as it is held."""
    return list(module._modules.items())


def find_child(module: nn.Module, name: str) -> Any:
    """Returns a submodule, or None."""
    return module._modules.get(name)


class TensorWatch:
    """Notices when a tensor of some modules is replaced or written to.

    It misses writes through `.data`, and those to a tensor that was made in inference mode.
    """

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._entries: list[Any] = [
            (table, name, t, None if t is None else get_version(t))
            for module in modules
            for table in (module._parameters, module._buffers)
            for name, t in table.items()
        ]

    def is_unchanged(self) -> bool:
        for table, name, tensor, version in self._entries:
            if table.get(name) is not tensor or (
                version is not None and tensor._version != version
            ):
                return False
        return True
