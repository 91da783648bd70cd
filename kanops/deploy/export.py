"""`export_c`: a model as one C file and its header."""

import os
from pathlib import Path

import torch
from torch import nn

from kanops.conversion.accelerated import Accelerated
from kanops.deploy.c.modules import ModelWriter
from kanops.deploy.c.names import check_function_name
from kanops.deploy.c.program import Program, Value
from kanops.nn.base import EdgeLayer
from kanops.nn.inspection import inspecting
from kanops.nn.products import Products


def export_c(model: nn.Module, path: str | os.PathLike[str], name: str = "net") -> None:
    """Writes `void name(const float *x, float *y)`, the model's function on one row in eval mode.

    The code is C99, computes in float32, allocates nothing and needs only `math.h`.

    Args:
        model: A `KAN`, any linear layer of kanops, or an `nn.Sequential` of those with `nn.Linear`,
            `GroupRational`, norms and activations.
        path: The file to write, which ends in ".c". The header goes beside it, with ".h".
        name: The function's name, which also starts every other name in the two files.

    Raises:
        ValueError: The model holds something else, which the message names. Nothing is written.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     kanops.export_c(kanops.KAN([3, 10, 1]), f"{folder}/net.c")
        ...     sorted(file.name for file in pathlib.Path(folder).iterdir())
        ['net.c', 'net.h']
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    check_function_name(name)
    source = Path(path)
    if source.suffix != ".c":
        raise ValueError(f"path must end in .c, got {str(source)!r}")
    if any(t.is_meta for t in (*model.parameters(), *model.buffers())):
        raise ValueError("the model is on the meta device, so it has no weights to export")

    for module in model.modules():
        if isinstance(module, Accelerated):
            module._require_own_function()

    layers = [module for module in model.modules() if isinstance(module, EdgeLayer)]
    program = Program(name, next((m.groups for m in layers if m.groups is not None), None))
    x = Value("x", _find_input_width(model))
    with torch.no_grad(), inspecting(model):
        y = ModelWriter(program).write(model, x)
    if not x.width or y == x:
        raise ValueError("the model holds no layer that says how many inputs it has")
    source.write_text(program.write_source(y), encoding="ascii")
    source.with_suffix(".h").write_text(program.write_header(x, y), encoding="ascii")


def _find_input_width(model: nn.Module) -> int:
    """Returns that of the first module which changes the width, or 0."""
    for module in model.modules():
        if isinstance(module, EdgeLayer | nn.Linear):
            return module.in_features
        if isinstance(module, Products):
            return int(module.arities.sum())
    return 0
