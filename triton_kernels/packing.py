"""Between a layer's parameters and one matrix of (groups, outputs, features).

Feature m * inputs + i is basis m of input i. SiLU follows the bases, then comes a column of ones
for the bias, and zeros up to a width that tensor cores like.
"""

import triton
import triton.language as tl

from .tiling import kernel

# Transposed, a line of outputs is padded to a multiple of this, so that it is read in vectors. The
# padding is never written, and spoils only results that nobody keeps.
OUTPUT_STEP = tl.constexpr(16)


@triton.jit
def pad_outputs(outputs: int) -> tl.tensor:
    return tl.cdiv(outputs, OUTPUT_STEP) * OUTPUT_STEP


@triton.jit
def find_edges(edges: int, inputs: int, BLOCK: tl.constexpr) -> tl.tuple:
    """Each edge, whether there is one, its output counted through the groups, and its input."""
    edge = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return edge, edge < edges, edge // inputs, edge % inputs


@triton.jit
def read(address: tl.tensor, live: tl.tensor) -> tl.tensor:
    return tl.load(address, live, 0.0).to(tl.float32)


@triton.jit
def write(address: tl.tensor, value: tl.tensor, live: tl.tensor) -> None:
    tl.store(address, value.to(address.dtype.element_ty), live)


@triton.jit
def write_tail(
    line: tl.tensor, step: int, first: int, features: int, value: tl.tensor, live: tl.tensor
) -> None:
    """The bias's column and the zeros after it."""
    for feature in range(first, features):
        write(line + feature * step, tl.where(feature == first, value, 0.0), live)


@kernel
def pack_weights(
    weight: tl.tensor,
    scale: tl.tensor,
    base: tl.tensor,
    bias: tl.tensor,
    packed: tl.tensor,
    edges: int,
    inputs: int,
    outputs: int,
    bases: int,
    features: int,
    TRANSPOSED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    edge, live, output, input = find_edges(edges, inputs, BLOCK)
    if TRANSPOSED:
        step = tl.cast(pad_outputs(outputs), tl.int64)
        line = packed + output // outputs * features * step + output % outputs
    else:
        line, step = packed + output * features, 1
    factor = 1.0 if scale is None else read(scale + edge, live)
    for m in range(bases):
        value = read(weight + edge * bases + m, live) * factor
        write(line + (m * inputs + input) * step, value, live)
    used = bases * inputs
    if base is not None:
        write(line + (used + input) * step, read(base + edge, live), live)
        used += inputs
    offset = tl.zeros((BLOCK,), tl.float32) if bias is None else read(bias + output, live)
    write_tail(line, step, used, features, offset, live & (input == 0))


@kernel
def split_gradient(
    sums: tl.tensor,
    weight: tl.tensor,
    scale: tl.tensor,
    grads: tl.tuple,
    edges: int,
    inputs: int,
    bases: int,
    features: int,
    BASE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`grads` is that of the weight, scale, base and bias, with None where it is not wanted."""
    edge, live, output, input = find_edges(edges, inputs, BLOCK)
    first = sums + output * features + input
    if grads[0] is not None:
        factor = 1.0 if scale is None else read(scale + edge, live)
        by_scale = tl.zeros((BLOCK,), tl.float32)
        for m in range(bases):
            total = read(first + m * inputs, live)
            by_scale += total * read(weight + edge * bases + m, live)
            write(grads[0] + edge * bases + m, total * factor, live)
        if grads[1] is not None:
            write(grads[1] + edge, by_scale, live)
    if grads[2] is not None:
        write(grads[2] + edge, read(first + bases * inputs, live), live)
    if grads[3] is not None:
        owner = live & (input == 0)
        write(grads[3] + output, read(first + (bases + BASE) * inputs, owner), owner)
