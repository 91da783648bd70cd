"""What Hugging Face's `from_pretrained` and `torch.distributed.checkpoint` need from a layer.

Both fill in the keys that a fresh model declares, and neither calls a module's own loading code
first. So they drop any other key, and leave a tensor unwritten if the checkpoint lacks it.
"""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

_DROPPING_LOADERS = ("transformers", "torch.distributed.checkpoint")

_stays_in_memory = ContextVar("stays_in_memory", default=False)


@contextmanager
def copying_in_memory() -> Iterator[None]:
    """Marks a `state_dict` call whose result only ever goes to `load_state_dict`."""
    token = _stays_in_memory.set(True)
    try:
        yield
    finally:
        _stays_in_memory.reset(token)


def warn_of_dropped_key(key: str, remedy: str) -> None:
    """Warns, if a loader that would drop the key has been imported."""
    if _stays_in_memory.get() or not any(name in sys.modules for name in _DROPPING_LOADERS):
        return
    warnings.warn(
        f"{key} is not a key of a fresh model. load_state_dict restores it, but from_pretrained "
        f"and torch.distributed.checkpoint drop it, which changes the function. {remedy}",
        stacklevel=2,
    )


def _is_called_by_transformers(prefix: str) -> bool:
    """Whether one of its functions with such a name is on the stack. It offers no hook."""
    for frame, _ in traceback.walk_stack(None):
        module = frame.f_globals.get("__name__", "")
        if module.startswith("transformers.") and frame.f_code.co_name.startswith(prefix):
            return True
    return False


def is_placing_missing_tensors() -> bool:
    """Whether `from_pretrained` is handing out blank memory for what the checkpoint lacks."""
    return _is_called_by_transformers("_move_missing_keys_from_meta")


def must_keep(tensor: Tensor) -> bool:
    """Whether `from_pretrained` has just loaded the tensor, and now resets the missing ones."""
    was_loaded = getattr(tensor, "_is_hf_initialized", False)
    return was_loaded and _is_called_by_transformers("_initialize_missing_keys")
