"""Running a model in order to look at it, with nothing left changed."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import nn
from torch.utils.hooks import RemovableHandle


@contextmanager
def inspecting(model: nn.Module, hooks: Iterable[RemovableHandle] = ()) -> Iterator[None]:
    """Puts the model in eval mode for the block.

    Afterwards it restores the modes and whatever a forward pass cached, and removes the `hooks`.
    """
    before = [(module, dict(vars(module))) for module in model.modules()]
    try:
        for module, _ in before:
            module.training = False
            if hasattr(type(module), "_is_inspected"):
                vars(module)["_is_inspected"] = True
        yield
    finally:
        for module, attributes in before:
            vars(module).clear()
            vars(module).update(attributes)
        for hook in hooks:
            hook.remove()
