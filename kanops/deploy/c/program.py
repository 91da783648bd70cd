"""Collects the functions and the constants of a C file, and the calls that tie them together."""

import textwrap
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kanops.deploy.c.names import to_comment

_LINE_LENGTH = 100
_INDENT = "    "


class Value(NamedTuple):
    """An array of the exported function, which holds `width` numbers for each group."""

    name: str
    width: int


def format_float(number: float) -> str:
    """Returns the shortest literal that gives the nearest float32."""
    single = torch.tensor(number, dtype=torch.float64, device="cpu").float()
    if not single.isfinite():
        raise ValueError(f"its setting {number} is not finite in float32")
    return f"{np.float32(single)!s}f"


def _format_array(values: np.ndarray, indent: str) -> str:
    if values.ndim > 1:
        rows = ",\n".join(_format_array(row, indent + _INDENT) for row in values)
        return f"{indent}{{\n{rows}\n{indent}}}"
    text = "{" + ", ".join(f"{value!s}f" for value in values) + "}"
    return textwrap.fill(
        text,
        _LINE_LENGTH - len(","),
        initial_indent=indent,
        subsequent_indent=indent + " ",
        break_on_hyphens=False,
    )


def block(text: str, depth: int = 0) -> str:
    """Returns a triple-quoted piece of C, indented by so many levels."""
    return textwrap.indent(textwrap.dedent(text).strip("\n"), _INDENT * depth) + "\n"


class Step:
    """One static function from x to y, with its constants."""

    def __init__(self, name: str, comment: str, has_groups: bool) -> None:
        self.name = name
        self.comment = comment
        self.has_groups = has_groups  # Whether each group has constants of its own.
        self.constants: list[str] = []

    def constant(self, label: str, values: Tensor, by_group: bool = True) -> str:
        """Defines an array, and returns how the function reads it."""
        single = values.detach().cpu().float()
        if not single.isfinite().all():
            raise ValueError(f"its {label} are not all finite in float32")
        name = f"{self.name}_{label}"
        sizes = "".join(f"[{size}]" for size in single.shape)
        array = _format_array(single.numpy(), "")
        self.constants.append(f"static const float {name}{sizes} =\n{array};\n")
        return f"{name}[group]" if self.has_groups and by_group else name


class Program:
    """With `groups`, every array holds that many rows, and every step is run on each."""

    def __init__(self, name: str, groups: int | None) -> None:
        self.name = name
        self.groups = groups
        self.source = ""  # which module the next steps come from
        self._constants: list[str] = []
        self._functions: list[str] = []
        self._calls: list[tuple[Step, tuple[Value, ...], Value]] = []

    def begin_step(self, kind: str, has_groups: bool = False) -> Step:
        name = f"{self.name}_{kind}{len(self._calls) + 1}"
        return Step(name, to_comment(self.source), has_groups)

    def finish_step(self, step: Step, body: str, width: int, *inputs: Value) -> Value:
        """`body` fills y[width] from x, and from `other` if there is a second input."""
        parameters = [f"const float *restrict {name}" for name in ("x", "other")[: len(inputs)]]
        parameters.append("float *restrict y")
        if step.has_groups:
            parameters.append("int group")
        self._constants += step.constants
        self._functions.append(
            f"/* {step.comment} */\n"
            f"static void {step.name}({', '.join(parameters)})\n{{\n{block(body, 1)}}}\n"
        )
        result = Value(f"h{len(self._calls) + 1}", width)
        self._calls.append((step, inputs, result))
        return result

    def count_values(self, value: Value) -> int:
        return (self.groups or 1) * value.width

    def write_source(self, result: Value) -> str:
        """`result` is that of the last step."""
        signature = f"void {self.name}(const float *x, float *y)"
        arrays = [f"float {v.name}[{self.count_values(v)}];" for _, _, v in self._calls[:-1]]
        calls = [
            self._write_call(step, (*given, made), result) for step, given, made in self._calls
        ]
        body = "".join(block(line, 1) for line in (*arrays, *calls))
        opening = (
            "/* Written by kanops.export_c: the constants, a function for each step, and last\n"
            f"   {self.name}(), which calls those in turn. */\n"
            f"#include <math.h>\n\n{signature};\n"
        )
        return "\n".join(
            [opening, *self._constants, *self._functions, f"{signature}\n{{\n{body}}}\n"]
        )

    def _write_call(self, step: Step, values: tuple[Value, ...], result: Value) -> str:
        arguments = []
        for value in values:
            name = "y" if value == result else value.name
            arguments.append(name if self.groups is None else f"{name} + {value.width} * group")
        if step.has_groups:
            arguments.append("group")
        call = f"{step.name}({', '.join(arguments)});"
        if self.groups is None:
            return call
        return f"for (int group = 0; group < {self.groups}; ++group)\n{_INDENT}{call}"

    def write_header(self, x: Value, result: Value) -> str:
        macro = self.name.upper()
        return block(f"""
            /* Written by kanops.export_c. */
            #ifndef KANOPS_{self.name}_H
            #define KANOPS_{self.name}_H

            #define {macro}_INPUTS {self.count_values(x)}
            #define {macro}_OUTPUTS {self.count_values(result)}

            #ifdef __cplusplus
            extern "C" {{
            #endif

            /* Computes y[{macro}_OUTPUTS] from x[{macro}_INPUTS]. The two must not overlap.
               It keeps no state, so any number of threads may call it. */
            void {self.name}(const float *x, float *y);

            #ifdef __cplusplus
            }}
            #endif

            #endif
        """)
