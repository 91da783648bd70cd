"""The fused operations on plain tensors, as `torch.nn.functional` offers `linear`.

Each is differentiable to any order by every tensor that it takes, and works under `vmap`,
`torch.compile` and autocast. Below, `o` counts the outputs and `i` the inputs. A weight with one
more leading dimension makes so many independent layers, from (..., groups, in) to
(..., groups, out); every tensor that has `out` or `in` then has that dimension too.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from kanops.arguments import check_integer
from kanops.backends.checks import check_input, check_shapes, result_dtype
from kanops.backends.convolution import is_channels_last
from kanops.backends.cpu import plans
from kanops.bases import SPLINE
from kanops.edges import Edges, Routing
from kanops.ops import describe, modes, windows
from kanops.ops import layer as layers
from kanops.ops import rational as rationals
from kanops.ops import route as routes
from kanops.ops.convolution import convolve
from kanops.ops.layer import layer
from kanops.ops.windows import Size
from kanops.reference.convolution import patches

__all__ = [
    "convolution",
    "dispatch",
    "fourier",
    "polynomial",
    "rational",
    "rbf",
    "route",
    "spline",
    "wavelet",
]

# A function of rows. The layers hand over their `Edges` in place of one.
_RowFunction = Callable[[Tensor], Tensor] | Edges


def spline(
    x: Tensor,
    weight: Tensor,
    grid: Tensor,
    base_weight: Tensor | None = None,
    scale: Tensor | None = None,
    bias: Tensor | None = None,
) -> Tensor:
    """Applies a layer of B-splines, with the tensors of `KANLinear`.

    `y[o] = bias[o] + sum_i base_weight[o, i] SiLU(x[i]) + scale[o, i] sum_m weight[o, i, m] B_m(x[i])`

    Args:
        x: (..., in).
        weight: (out, in, terms).
        grid: (in, terms + order + 1) knots that never fall. The shapes give the order, from 1 to 5.
            If it needs a gradient the formula runs in place of the kernels, and says so once.
        base_weight: (out, in).
        scale: (out, in).
        bias: (out,).

    Examples:
        >>> grid = torch.linspace(-2.2, 2.2, 12).expand(4, 12)
        >>> y = kanops.functional.spline(torch.rand(8, 4), torch.ones(2, 4, 8), grid)
        >>> torch.allclose(y, torch.tensor(4.0))  # The splines of each input sum to 1.
        True
    """  # noqa: E501
    # Describing the call would take a tenth of a small layer's time, and a repeat needs none of it.
    if not torch.is_grad_enabled() and modes.is_default_cpu_call(x):
        tensors = (weight, scale, None, base_weight, bias, grid)
        if (plan := plans.find(x, SPLINE, None, tensors)) is not None:
            return plan.run(x, tensors)
    return layer(x, describe.spline_edges(weight, grid, base_weight, scale, bias))


def polynomial(
    x: Tensor,
    weight: Tensor,
    family: describe.Family = "chebyshev",
    bias: Tensor | None = None,
    *,
    alpha: float | None = None,
    squash: bool | None = None,
) -> Tensor:
    """Applies a layer of polynomials.

    `y[o] = bias[o] + sum_i sum_n weight[o, i, n] P_n(z[i])`, with `z = tanh(x)` or `z = x`

    Args:
        x: (..., in).
        weight: (out, in, degree + 1).
        family: One of the names that `PolynomialKANLinear` takes, or a (degree + 1, 3) table whose
            row n is (a, b, c) in `P_n = (a z + b) P_{n-1} - c P_{n-2}`, from `P_{-1} = 1` and
            `P_{-2} = 0`. If a table needs a gradient the formula runs, and says so once.
        bias: (out,).
        alpha: The parameter of "gegenbauer" or "laguerre".
        squash: Whether z is tanh(x). By default it is, except for "taylor".

    Examples:
        >>> weight = torch.tensor([[[0.0, 0.0, 1.0]]])
        >>> kanops.functional.polynomial(torch.tensor([3.0]), weight, "hermite", squash=False)
        tensor([34.])
    """
    return layer(x, describe.polynomial_edges(weight, family, bias, alpha=alpha, squash=squash))


def wavelet(
    x: Tensor,
    weight: Tensor,
    scale: Tensor,
    translation: Tensor,
    wavelet: str = "mexican_hat",
    bias: Tensor | None = None,
) -> Tensor:
    """Applies a layer with one wavelet on each edge.

    `y[o] = bias[o] + sum_i weight[o, i] psi((x[i] - translation[o, i]) / scale[o, i])`

    Args:
        x: (..., in).
        weight: (out, in).
        scale: (out, in).
        translation: (out, in).
        wavelet: The function psi: "mexican_hat", "morlet", "dog", "meyer" or "shannon". The last is
            sin(u) / u; `WaveletKANLinear` multiplies its weight by a window.
        bias: (out,).

    Examples:
        >>> ones = torch.ones(2, 4)
        >>> kanops.functional.wavelet(torch.ones(4), ones, ones, ones, "morlet")
        tensor([4., 4.])
    """
    return layer(x, describe.wavelet_edges(weight, scale, translation, wavelet, bias))


def fourier(x: Tensor, weight: Tensor, frequencies: Tensor, bias: Tensor | None = None) -> Tensor:
    """Applies a layer of cosines and sines.

    `y[o] = bias[o] + sum_i sum_n weight[o, i, n] . (cos(f_n x[i]), sin(f_n x[i]))`

    Args:
        x: (..., in).
        weight: (out, in, count, 2).
        frequencies: The (count,) f_n. They may be trained.
        bias: (out,).

    Examples:
        >>> frequencies = torch.tensor([1.0, 2.0, 3.0], requires_grad=True)
        >>> y = kanops.functional.fourier(torch.randn(8, 4), torch.randn(2, 4, 3, 2), frequencies)
        >>> torch.autograd.grad(y.sum(), frequencies)[0].shape
        torch.Size([3])
    """
    return layer(x, describe.fourier_edges(weight, frequencies, bias))


def rbf(
    x: Tensor,
    weight: Tensor,
    grid: Tensor,
    base_weight: Tensor | None = None,
    bias: Tensor | None = None,
    *,
    bump: str = "gaussian",
) -> Tensor:
    """Applies a layer of bumps, with the tensors of `RBFKANLinear`.

    `y[o] = bias[o] + sum_i base_weight[o, i] SiLU(x[i]) + sum_m weight[o, i, m] g(s_m (x[i] - c_m))`

    Args:
        x: (..., in).
        weight: (out, in, terms).
        grid: Each bump's centre c and inverse width s, as (terms, 2), or as (in, terms, 2) to give
            each input its own. It may be trained.
        base_weight: (out, in).
        bias: (out,).
        bump: The function g: "gaussian" is `exp(-u^2)`, "sech2" is FasterKAN's `1 - tanh(u)^2`, and
            "quartic" is ReLU-KAN's `max(1 - u^2, 0)^2`.

    Examples:
        >>> grid = torch.tensor([[0.0, 0.5]])
        >>> kanops.functional.rbf(torch.ones(1), torch.ones(1, 1, 1), grid, bump="quartic")
        tensor([0.5625])
    """  # noqa: E501
    return layer(x, describe.rbf_edges(weight, grid, base_weight, bias, bump=bump))


def rational(x: Tensor, numerator: Tensor, denominator: Tensor) -> Tensor:
    """Applies KAT's activation. Each group of adjacent channels has coefficients of its own.

    `y = (a_0 + a_1 x + ... + a_5 x^5) / (1 + |b_1 x| + ... + |b_4 x^4|)`

    Args:
        x: (..., channels). The result has its shape and dtype.
        numerator: The a, as (groups, 6), or as (1, 6) for all groups to share.
        denominator: The b, as (groups, 4). `groups` must divide the channels.

    Examples:
        >>> a, b = torch.tensor([[0.0, 1, 0, 0, 0, 0]]), torch.tensor([[1.0, 0, 0, 0]])
        >>> kanops.functional.rational(torch.tensor([-3.0, 1.0]), a, b)  # This is softsign.
        tensor([-0.7500,  0.5000])
    """
    return rationals.rational(x, numerator, denominator)


# What each of those runs, from its arguments after x.
DESCRIPTIONS: dict[Callable[..., Tensor], Callable[..., Edges]] = {
    spline: describe.spline_edges,
    polynomial: describe.polynomial_edges,
    wavelet: describe.wavelet_edges,
    fourier: describe.fourier_edges,
    rbf: describe.rbf_edges,
}


def _find_edges(function: _RowFunction) -> Edges | None:
    """Returns the edges that a function of rows computes, if a kernel can take them as they are."""
    if isinstance(function, Edges):
        return function
    if not callable(function):
        raise TypeError(
            "expected a function of rows, such as functools.partial(kanops.functional.spline, "
            f"weight=..., grid=...); got {type(function).__name__}"
        )
    if not isinstance(function, partial) or function.args or function.func not in DESCRIPTIONS:
        return None
    edges = DESCRIPTIONS[function.func](**function.keywords)
    check_shapes(edges)
    return None if modes.trains_table(edges) else edges


def convolution(
    x: Tensor,
    function: _RowFunction,
    kernel_size: Size,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    padding_mode: str = "zeros",
) -> Tensor:
    """Applies a layer to each patch of x, as `KANConv1d`, `KANConv2d` and `KANConv3d` do.

    `y[:, :, place] = function(the patch at that place, flattened as (channel, position))`

    Args:
        x: ([batch,] channels, *space). It needs the batch if `kernel_size` is one number.
        function: It maps (..., channels * positions) to (..., out). A `functools.partial` of
            `spline`, `polynomial`, `wavelet`, `fourier` or `rbf`, by keywords, is fused: the
            patches are never copied, and a weight with groups makes a grouped convolution. Anything
            else gets a copy of them, as does a basis that is trained or has other bumps.
        kernel_size: One number, or one for each dimension of space.
        stride: Likewise.
        padding: Likewise, or "same" or "valid". It pads x, so a zero adds each edge's value there.
        dilation: Likewise.
        padding_mode: "zeros", "reflect", "replicate" or "circular".

    Examples:
        >>> from functools import partial
        >>> function = partial(kanops.functional.polynomial, weight=torch.randn(8, 3 * 9, 4))
        >>> kanops.functional.convolution(torch.randn(2, 3, 16, 16), function, 3, padding=1).shape
        torch.Size([2, 8, 16, 16])
    """
    check_input(x, x, ())
    dims = len(kernel_size) if isinstance(kernel_size, tuple | list) else x.dim() - 2
    if not 1 <= dims <= 3:
        raise ValueError(
            "the input must have shape (batch, channels, *space), with 1 to 3 dimensions of space "
            f"like kernel_size; got {tuple(x.shape)} and {kernel_size}"
        )
    window = windows.build_window(dims, kernel_size, stride, dilation)
    padded = windows.pad(x, window, padding, padding_mode)
    # torch has no such format for one dimension of space.
    channels_last = x.dim() == padded.dim() > 3 and is_channels_last(x)
    edges = _find_edges(function)
    if edges is None:
        rows = patches(padded, *window)
        if isinstance(function, partial) and function.func in DESCRIPTIONS:
            groups = DESCRIPTIONS[function.func](**function.keywords).shape()[:-2]
            rows = rows.unflatten(-1, (*groups, -1))
        y = function(rows).flatten(1 + dims).movedim(-1, 1)  # type: ignore[operator]
        y = y if channels_last else y.contiguous()
    else:
        y = convolve(padded, edges, window, result_dtype(x, edges.weight), channels_last)
    return y if x.dim() == y.dim() else y.squeeze(0)


def route(logits: Tensor, top_k: int) -> Routing:
    """Chooses the `top_k` experts with the highest logits for each row. No row is dropped.

    `gates = softmax(the chosen logits)`. Over one logit that would be constant, and never learn, so
    with `top_k=1` the gate is the expert's share of a softmax over all the logits.

    Args:
        logits: (rows, experts). Lower indices win ties, and NaN counts as -inf.
        top_k: From 1 to the number of experts.

    Returns:
        A named tuple for `dispatch`. Its `gates` and `chosen` are (rows, top_k), and its other
        fields sort the rows by expert. `_replace(gates=...)` gives it other gates.

    Examples:
        >>> routing = kanops.functional.route(torch.tensor([[1.0, 0.0, 1.0]]), top_k=2)
        >>> routing.chosen, routing.gates
        (tensor([[0, 2]]), tensor([[0.5000, 0.5000]]))
    """
    check_input(logits, logits, ())
    if logits.dim() != 2 or not logits.shape[1]:
        raise ValueError(f"logits must have shape (rows, experts); got {tuple(logits.shape)}")
    return routes.route(logits, check_integer("top_k", top_k, 1, int(logits.shape[1])))


def dispatch(x: Tensor, routing: Routing, experts: Sequence[_RowFunction | None]) -> Tensor:
    """Sums the results of each row's experts, weighted by their gates.

    `y[r] = sum_k routing.gates[r, k] experts[routing.chosen[r, k]](x[r])`

    Args:
        x: (rows, in).
        routing: From `route`.
        experts: One for each logit, from (rows, in) to (rows, out). A `functools.partial` of
            `spline`, `polynomial`, `wavelet`, `fourier` or `rbf`, by keywords, is fused, and its
            kernel reads only its own rows. Any other function or module is called on a copy of
            those on a CPU, and elsewhere on all rows with the others zeroed. None adds nothing.

    Examples:
        >>> from functools import partial
        >>> weights = torch.randn(3, 2, 4, 5)
        >>> experts = [partial(kanops.functional.polynomial, weight=w) for w in weights]
        >>> x, gate = torch.randn(8, 4), torch.nn.Linear(4, 3)
        >>> kanops.functional.dispatch(x, kanops.functional.route(gate(x), 2), experts).shape
        torch.Size([8, 2])
    """
    check_input(x, routing.gates, ())
    rows, count = routing.chosen.shape[0], routing.bounds.shape[0] - 1
    if x.dim() != 2 or x.shape[0] != rows or routing.gates.shape != routing.chosen.shape:
        raise ValueError(
            f"the input must have shape ({rows}, in_features) and the gates "
            f"{tuple(routing.chosen.shape)}; got {tuple(x.shape)} and {tuple(routing.gates.shape)}"
        )
    if len(experts) != count:
        raise ValueError(f"the routing has {count} experts, but {len(experts)} were given")
    fused = {}
    parts = []
    for index, expert in enumerate(experts):
        if expert is None:
            continue
        if (edges := _find_edges(expert)) is not None:
            fused[index] = edges
        else:
            parts.append(routes.call_expert(x, expert, index, routing))  # type: ignore[arg-type]
    if fused:
        parts.append(layers.dispatch_checked(x, fused, routing))
    if not parts:
        raise ValueError("at least one expert must not be None")
    if any(part.shape != parts[0].shape for part in parts):
        shapes = [tuple(part.shape) for part in parts]
        raise ValueError(f"the experts must agree on the shape (rows, out_features), got {shapes}")
    return sum(parts[1:], start=parts[0])
