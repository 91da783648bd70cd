"""PyTorch's linear layer, norms and activations in C, as they are in eval mode."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from kanops.deploy.c.program import Program, Step, Value, block, format_float

Writer = Callable[[Program, Any, Value], Value]

_SELU_SCALE = 1.0507009873554805
_SELU_ALPHA = 1.6732632423543772
_GELU_CUBIC = 0.044715  # of the approximation by tanh


def _clamp(value: str, low: float, high: float) -> str:
    if high < math.inf:
        value_or_high = f"{value} > {format_float(high)} ? {format_float(high)} : {value}"
    else:
        value_or_high = value
    if low == -math.inf:
        return value_or_high
    return f"{value} < {format_float(low)} ? {format_float(low)} : {value_or_high}"


def _gelu(module: nn.GELU) -> str:
    if module.approximate == "tanh":
        inner = f"{format_float(math.sqrt(2 / math.pi))} * (v + {_GELU_CUBIC}f * v * v * v)"
        return f"v / 2 * (1 + tanhf({inner}))"
    return f"v / 2 * erfcf(-v * {format_float(math.sqrt(0.5))})"


def _softplus(module: nn.Softplus) -> str:
    beta = format_float(module.beta)
    return f"v * {beta} > {format_float(module.threshold)} ? v : log1pf(expf(v * {beta})) / {beta}"


def _celu(module: nn.CELU) -> str:
    alpha = format_float(module.alpha)
    return f"v > 0 ? v : {alpha} * expm1f(v / {alpha})"


# Each gives an expression of v, which lets NaN through.
_ACTIVATIONS: dict[type[nn.Module], Callable[[Any], str]] = {
    nn.CELU: _celu,
    nn.ELU: lambda m: f"v > 0 ? v : {format_float(m.alpha)} * expm1f(v)",
    nn.GELU: _gelu,
    nn.Hardsigmoid: lambda m: "v < -3 ? 0 : v > 3 ? 1 : (v + 3) / 6",
    nn.Hardswish: lambda m: "v < -3 ? 0 : v > 3 ? v : v * (v + 3) / 6",
    nn.Hardtanh: lambda m: _clamp("v", m.min_val, m.max_val),  # ReLU6 is one.
    nn.LeakyReLU: lambda m: f"v < 0 ? v * {format_float(m.negative_slope)} : v",
    nn.LogSigmoid: lambda m: "(v > 0 ? 0 : v) - log1pf(expf(-fabsf(v)))",
    nn.Mish: lambda m: "v * tanhf(log1pf(expf(v)))",
    nn.ReLU: lambda m: "v < 0 ? 0 : v",
    nn.SELU: lambda m: (
        f"{format_float(_SELU_SCALE)} * (v > 0 ? v : {format_float(_SELU_ALPHA)} * expm1f(v))"
    ),
    nn.Sigmoid: lambda m: "1 / (1 + expf(-v))",
    nn.SiLU: lambda m: "v / (1 + expf(-v))",
    nn.Softplus: _softplus,
    nn.Softsign: lambda m: "v / (1 + fabsf(v))",
    nn.Tanh: lambda m: "tanhf(v)",
    nn.Tanhshrink: lambda m: "v - tanhf(v)",
}


def write_map(program: Program, step: Step, expression: str, x: Value) -> Value:
    """Sets each y[i] to an expression of i and of v, which is x[i]."""
    body = f"""
        for (int i = 0; i < {x.width}; ++i) {{
            const float v = x[i];
            y[i] = {expression};
        }}
    """
    return program.finish_step(step, body, x.width, x)


def check_width(x: Value, width: int) -> None:
    if x.width != width:
        raise ValueError(f"it takes {width} inputs, but the module before it gives {x.width}")


def _require_no_groups(program: Program) -> None:
    if program.groups is not None:
        raise ValueError("it does not act on each group alone, and the model has groups")


def _activation_writer(express: Callable[[Any], str]) -> Writer:
    def write(program: Program, module: nn.Module, x: Value) -> Value:
        return write_map(program, program.begin_step("activation"), express(module), x)

    return write


def _write_prelu(program: Program, module: nn.PReLU, x: Value) -> Value:
    if module.weight.numel() > 1:
        _require_no_groups(program)
        check_width(x, module.weight.numel())
    step = program.begin_step("activation")
    slopes = step.constant("slopes", module.weight.expand(x.width))
    return write_map(program, step, f"v < 0 ? v * {slopes}[i] : v", x)


def _write_softmax(program: Program, module: nn.Softmax | nn.LogSoftmax, x: Value) -> Value:
    last_dimensions = (-1, 1, None) if program.groups is None else (-1, 2)
    if module.dim not in last_dimensions:
        raise ValueError(f"it acts along dim={module.dim}, and not along one row")
    result = "expf(x[i] - largest) / sum"
    if isinstance(module, nn.LogSoftmax):
        result = "x[i] - largest - logf(sum)"
    body = f"""
        float largest = x[0], sum = 0;
        for (int i = 1; i < {x.width}; ++i)
            largest = x[i] > largest ? x[i] : largest;
        for (int i = 0; i < {x.width}; ++i)
            sum += expf(x[i] - largest);
        for (int i = 0; i < {x.width}; ++i)
            y[i] = {result};
    """
    return program.finish_step(program.begin_step("softmax"), body, x.width, x)


def write_product(
    program: Program, weight: Tensor, bias: Tensor | None, x: Value, *addend: Value
) -> Value:
    """Writes x W^T plus a bias, or plus another value. The weight may have groups."""
    *groups, outputs, inputs = weight.shape
    check_width(x, inputs)
    step = program.begin_step("linear", has_groups=bool(groups))
    start = "other[o]" if addend else "0"
    if bias is not None:
        start = f"{step.constant('biases', bias)}[o]"
    body = f"""
        for (int o = 0; o < {outputs}; ++o)
            y[o] = {start};
        for (int i = 0; i < {inputs}; ++i)
            for (int o = 0; o < {outputs}; ++o)
                y[o] += {step.constant("weights", weight.mT)}[i][o] * x[i];
    """
    return program.finish_step(step, body, outputs, x, *addend)


def _write_linear(program: Program, module: nn.Linear, x: Value) -> Value:
    return write_product(program, module.weight, module.bias, x)


def _apply_affine(step: Step, module: nn.Module, expression: str) -> str:
    if (weight := getattr(module, "weight", None)) is not None:
        expression += f" * {step.constant('weights', weight)}[i]"
    if (bias := getattr(module, "bias", None)) is not None:
        expression += f" + {step.constant('biases', bias)}[i]"
    return expression


def _write_batch_norm(program: Program, module: nn.BatchNorm1d, x: Value) -> Value:
    _require_no_groups(program)
    if module.running_mean is None or module.running_var is None:
        raise ValueError("without running statistics it needs a whole batch")
    check_width(x, len(module.running_mean))
    step = program.begin_step("batch_norm")
    means = step.constant("means", module.running_mean)
    gains = step.constant("gains", (module.running_var.cpu().double() + module.eps).rsqrt())
    return write_map(
        program, step, _apply_affine(step, module, f"(v - {means}[i]) * {gains}[i]"), x
    )


def _write_norm(
    program: Program, module: nn.Module, x: Value, size: int, eps: float, centres: bool
) -> Value:
    """Normalises each run of `size` values."""
    step = program.begin_step("norm")
    each = f"for (int i = first; i < first + {size}; ++i)"
    centre = f"""
        float mean = 0;
        {each}
            mean += x[i];
        mean /= {size};
    """
    value = "(x[i] - mean)" if centres else "x[i]"
    scale = f"""
        float squares = 0;
        {each}
            squares += {value} * {value};
        const float gain = 1 / sqrtf(squares / {size} + {format_float(eps)});
        {each}
            y[i] = {_apply_affine(step, module, f"{value} * gain")};
    """
    body = f"for (int first = 0; first < {x.width}; first += {size}) {{\n"
    if centres:
        body += block(centre, 1)
    return program.finish_step(step, body + block(scale, 1) + "}", x.width, x)


def _write_row_norm(program: Program, module: nn.LayerNorm | nn.RMSNorm, x: Value) -> Value:
    if len(module.normalized_shape) != 1:
        raise ValueError(f"it normalises {module.normalized_shape}, and not one row")
    check_width(x, module.normalized_shape[0])
    eps = torch.finfo(torch.float32).eps if module.eps is None else module.eps
    return _write_norm(program, module, x, x.width, eps, isinstance(module, nn.LayerNorm))


def _write_group_norm(program: Program, module: nn.GroupNorm, x: Value) -> Value:
    _require_no_groups(program)
    check_width(x, module.num_channels)
    return _write_norm(program, module, x, x.width // module.num_groups, module.eps, centres=True)


def _write_flatten(program: Program, module: nn.Flatten, x: Value) -> Value:
    _require_no_groups(program)
    if (module.start_dim, module.end_dim) != (1, -1):
        raise ValueError("it must flatten each sample whole, as it does by default")
    return x


def _write_nothing(program: Program, module: nn.Module, x: Value) -> Value:
    return x


WRITERS: dict[type[nn.Module], Writer] = {
    **{kind: _activation_writer(express) for kind, express in _ACTIVATIONS.items()},
    nn.PReLU: _write_prelu,
    nn.Softmax: _write_softmax,
    nn.LogSoftmax: _write_softmax,
    nn.Linear: _write_linear,
    nn.BatchNorm1d: _write_batch_norm,
    nn.LayerNorm: _write_row_norm,
    nn.RMSNorm: _write_row_norm,
    nn.GroupNorm: _write_group_norm,
    nn.Flatten: _write_flatten,
    nn.Identity: _write_nothing,
    nn.Dropout: _write_nothing,
    nn.AlphaDropout: _write_nothing,
}
