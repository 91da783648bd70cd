"""Two pretend GPUs, so that kanops' host code for a GPU runs from end to end without one.

    python tests/pretend/pretend_device.py tests/pretend/fault_cases.py [pytest's options]

or call `install()` before importing Triton or kanops. It lasts for the process, so give these
tests their own. Written for the CUDA build of torch 2.14 and Triton 3.8, on their private names.

Data stay in host memory, and each storage has a label: cuda:0, cuda:1 or mps:0. Tensors report it
and results inherit it. Mixed devices raise, as do `.numpy()` on a device, float64 on MPS, and a
launch on another device's tensors. Each GPU has its own generator, `torch.cuda` describes `card`,
`nn.DataParallel` works, and Triton's kernels run in its interpreter.

It proves which back end is chosen, what is self-checked, launched and copied, in which dtypes and
with how many Python calls, and that the numbers are right in the interpreter. It cannot show time,
device memory, races, streams, CUDA graphs, `torch.compile`, or what a compiled kernel does. The
`cuda` extension is hidden. CUDA's autocast follows the CPU's lists, and casts host tensors too.
"""

import os
import sys
import threading
from collections import Counter
from contextlib import contextmanager, nullcontext
from functools import partial, wraps
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.utils._device import _device_constructors
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

HOST, ANYWHERE = torch.device("cpu"), "anywhere"  # the latter: made in C++, beside its operands
card = SimpleNamespace(name="Pretend A100", major=8, minor=0, multi_processor_count=108)
vars(card).update(memory_clock_rate=1_215_000, memory_bus_width=5120, total_memory=40 << 30)


class Event(NamedTuple):
    name: str  # of an operator, such as "mm", or of a Triton kernel
    device: torch.device
    tensors: list  # its operands, then an operator's results
    launch: tuple | None = None  # for a kernel: itself, its arguments and its options


class _Thread(threading.local):
    current, target = 0, None  # the current GPU, and where the tensor being made is to go


_thread, _observers, _generators = _Thread(), [], (torch.Generator(), torch.Generator())


@contextmanager
def watching(observer):
    """Gives `observer` the Event of each operator, and of each launch before it runs."""
    _observers.append(observer)
    try:
        yield
    finally:
        _observers.remove(observer)


def python_calls(function):
    """Counts Python calls by file, less this file's and all beneath them, such as a launch's."""
    counts, hidden = Counter(), [False]

    def profile(frame, event, _):
        if event == "call":
            code = frame.f_code
            ours = code.co_filename == __file__ or code.co_name == "find_torch_dispatch_rule"
            inside = hidden[-1] or ours
            hidden.append(inside and code is not _custom_operator.__code__)
            counts[code.co_filename] += not inside
        elif event == "return":
            hidden.pop()

    sys.setprofile(profile)
    try:
        function()
    finally:
        sys.setprofile(None)
    return +counts


def _storage(t):
    while _functorch.is_functorch_wrapped_tensor(t):
        t = _functorch.get_unwrapped(t)
    return t.untyped_storage() if torch._C._has_storage(t) else SimpleNamespace()


def _label(t):
    return torch.device("meta") if t.is_meta else getattr(_storage(t), "label", HOST)


def _device(t):
    return HOST if (label := _label(t)) is ANYWHERE else label


def _labelled(t, device):
    if t.dtype is torch.float64 and device == torch.device("mps:0"):
        raise RuntimeError("MPS has no float64")  # `a + b` would reword a TypeError
    _storage(t).label = device
    return t


def _resolved(device):
    device = torch.device(device)
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", _thread.current)
    return {"cpu": HOST, "mps": torch.device("mps:0")}.get(device.type, device)


def _shared_device(name, tensors):
    """Numbers and indices may come from the host, and a copy from anywhere."""
    if name in ("copy_", "index") or name.startswith(("index_put", "_index_put")):
        tensors = [
            t for t in tensors if t is tensors[0] or (name != "copy_" and _device(t) != HOST)
        ]
    labels = {_label(t) for t in tensors if t.dim() or _label(t) != HOST} - {ANYWHERE}
    if len(labels) > 1:
        raise RuntimeError(f"{name} has tensors on {' and '.join(sorted(map(str, labels)))}")
    return labels.pop() if labels else HOST if HOST in map(_label, tensors) else ANYWHERE


@contextmanager
def _drawing_on(index):
    host = torch.get_rng_state()
    torch.set_rng_state(_generators[index].get_state())
    try:
        yield
    finally:
        _generators[index].set_state(torch.get_rng_state())
        torch.set_rng_state(host)


def _custom_operator(operator, keys, args, kwargs):
    return operator._handle.redispatch_boxed(keys, *args, **kwargs)


class _Labels(TorchDispatchMode):
    _should_skip_dynamo = classmethod(lambda cls: False)  # or torch adds wrappers, and their calls

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operator.overloadpacket.__name__
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, Tensor)]
        if operator.namespace == "kanops":  # its body is host code too
            with _Labels():
                keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
                return _custom_operator(operator, keys, args, kwargs)
        if name == "set_":  # the label comes with the storage
            return operator(*args, **kwargs)
        device = _thread.target or _shared_device(name, given)
        on_gpu = getattr(device, "type", None) == "cuda"
        draws = on_gpu and torch.Tag.nondeterministic_seeded in operator.tags
        with _drawing_on(device.index) if draws else nullcontext():
            result = operator(*args, **kwargs)
        made = [_labelled(t, device) for t in tree_leaves(result) if isinstance(t, Tensor)]
        for observer in _observers:
            observer(Event(name, HOST if device is ANYWHERE else device, given + made))
        return result


def _made_on(device, make, /, *args, **kwargs):
    previous, _thread.target = _thread.target, device
    try:
        return _labelled(make(*args, **kwargs), device)
    finally:
        _thread.target = previous


def _default_device():
    """Inside `torch.device(...)`, torch's own function would call a factory again."""
    modes = [m for m in torch.overrides._get_current_function_mode_stack() if hasattr(m, "device")]
    return modes[-1].device if modes else HOST


def _factory(real, inherits, /, *args, device=None, **kwargs):
    if real.__name__ in ("as_tensor", "asarray") and isinstance(args[0], Tensor):
        return real(args[0].to(device), *args[1:], **kwargs)
    if device is None:
        device = _device(args[0]) if inherits else _default_device()
    device = _resolved(device)
    return _made_on(device, real, *args, device=device if device.type == "meta" else HOST, **kwargs)


def _to(real, t, *args, copy=False, **kwargs):
    if args and isinstance(args[0], Tensor):
        args = (args[0].device, args[0].dtype, *args[1:])
    device, dtype, _, layout = torch._C._nn._parse_to(*args, **kwargs)
    source, target = _device(t), _resolved(device or _device(t))
    options = {"dtype": dtype, "memory_format": layout or torch.preserve_format}
    if target == source or "meta" in (source.type, target.type):
        return real(t, device=None if target == source else target, copy=copy, **options)
    moved = _made_on(target, real, t, copy=True, **options)
    if moved.grad_fn is not None:
        moved.grad_fn.register_hook(lambda g, _: (g[0] if g[0] is None else g[0].to(source),))
    return moved


def _on_host_only(real, t, *args, **kwargs):
    if _device(t) != HOST and not kwargs.get("force"):
        raise TypeError(f"a tensor on {_device(t)} is no NumPy array; call .cpu() first")
    return real(t, *args, **kwargs)


def _launch(real, kernel, *args, **options):
    here = torch.device("cuda", _thread.current)
    tensors = [t for t in tree_leaves((args, options)) if isinstance(t, Tensor)]
    if strangers := {_label(t) for t in tensors} - {here, ANYWHERE}:
        raise ValueError(f"{kernel.__name__} was launched on {here} with tensors on {strangers}")
    for observer in _observers:
        observer(Event(kernel.__name__, here, tensors, (kernel, args, options)))
    with _disable_current_modes():
        return real(kernel, *args, **options)


def _exchange(index):
    previous, _thread.current = _thread.current, _thread.current if index < 0 else index
    return previous


def _autocast(real, mode, *error):
    """Enters or leaves the CPU's autocast along with CUDA's."""
    if mode.device == "cuda":
        twin = torch.autocast("cpu", mode.fast_dtype, mode._enabled)
        real(vars(mode).setdefault("twin", twin), *error)
    return real(mode, *error)


def _in_thread(real, thread):
    with _Labels():
        real(thread)


def _wrap(owner, name, replacement, *settings):
    real = getattr(owner, name)
    setattr(owner, name, wraps(real)(lambda *a, **k: replacement(real, *settings, *a, **k)))


def _install_tensors():
    for name in {f.__name__ for f in _device_constructors()} & set(vars(torch)):
        _wrap(torch, name, _factory, False)
    for kind in ("empty", "zeros", "ones", "full", "rand", "randn", "randint"):
        _wrap(torch, f"{kind}_like", _factory, True)
    for kind in ("empty", "empty_strided", "zeros", "ones", "full", "tensor"):
        _wrap(Tensor, f"new_{kind}", _factory, True)
    _wrap(Tensor, "to", _to)
    _wrap(Tensor, "numpy", _on_host_only)
    _wrap(Tensor, "__deepcopy__", lambda real, t, memo: _labelled(real(t, memo), _device(t)))
    Tensor.device = property(_device)
    for kind in ("cpu", "cuda", "mps"):
        setattr(Tensor, f"is_{kind}", property(lambda t, kind=kind: _device(t).type == kind))
    Tensor.get_device = lambda t: -1 if _device(t).index is None else _device(t).index
    Tensor.cpu = lambda t: t.to(HOST)
    Tensor.cuda = lambda t, device=None, **_: t.to("cuda" if device is None else device)


def _install_cards():
    cuda, core, stream = torch.cuda, torch._C, mock.MagicMock(is_capturing=lambda: False)
    cuda._initialized, cuda.default_generators = True, _generators
    cuda._get_device_properties = lambda index: card
    cuda._exchange_device = cuda._maybe_exchange_device = core._cuda_setDevice = _exchange
    core._accelerator_exchangeDevice = core._accelerator_maybeExchangeDevice = _exchange
    core._cuda_getDevice = core._accelerator_getDeviceIndex = lambda: _thread.current
    core._cuda_getDeviceCount = lambda: len(_generators)
    cuda.current_stream = torch.accelerator.current_stream = lambda device=None: stream
    cuda.synchronize = torch.accelerator.synchronize = lambda device=None: None
    cuda.is_current_stream_capturing = lambda: False
    torch.backends.cudnn.is_acceptable = lambda tensor: False
    cuda.nccl.is_available = lambda tensors: False
    core._broadcast_coalesced = lambda tensors, to, _: [[t.to(d) for t in tensors] for d in to]
    core._gather = lambda tensors, dim, to: torch.cat([t.to(to) for t in tensors], dim)
    core._scatter = lambda t, to, sizes, dim, _: map(
        partial(Tensor.to, copy=True), t.split(sizes, dim) if sizes else t.chunk(len(to), dim), to
    )


def find_obstacle():
    """Says why it cannot be installed here, or returns None."""
    if not torch.__version__.startswith("2.14.") or torch.version.cuda is None:
        return f"the pretend device needs the CUDA build of torch 2.14, not {torch.__version__}"
    if find_spec("triton") is None or not version("triton").startswith("3.8."):
        return "the pretend device needs Triton 3.8"
    return "there is a real GPU" if torch.cuda.is_available() else None


def install():
    if torch.cuda.default_generators is _generators:
        return
    if "kanops" in sys.modules or "triton" in sys.modules:
        raise RuntimeError("call pretend_device.install() before importing Triton or kanops")
    os.environ["TRITON_INTERPRET"], sys.modules["kanops._cuda"] = "1", None
    import_module("torch._dynamo")  # optimisers import it, and it should list torch's own functions
    from triton.runtime.interpreter import InterpretedFunction

    _install_tensors()
    _install_cards()
    _wrap(InterpretedFunction, "run", _launch)
    _wrap(torch.autocast, "__enter__", _autocast)
    _wrap(torch.autocast, "__exit__", _autocast)
    _wrap(threading.Thread, "run", _in_thread)
    _Labels().__enter__()
    # kanops takes another path under a dispatch mode, so it must not see ours.
    _wrap(torch._C, "_len_torch_dispatch_stack", lambda real: max(0, real() - 1))


if __name__ == "__main__":
    import pretend_device
    import pytest

    if obstacle := find_obstacle():
        sys.exit(obstacle)
    pretend_device.install()
    options = ["-p", "no:cacheprovider", "-n", "0", f"--confcutdir={os.path.dirname(__file__)}"]
    sys.exit(pytest.main([*options, *sys.argv[1:]]))
