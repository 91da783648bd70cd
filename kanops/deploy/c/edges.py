"""The edges of a layer in C. Each input in turn adds its share to all the outputs."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from kanops.bases import WAVELETS
from kanops.deploy.c.program import Program, Step, Value, block, format_float
from kanops.edges import Edges
from kanops.reference.layer import scaled_weight

_PI = format_float(math.pi)
_HAT_NORM = format_float(2 / (math.sqrt(3) * math.pi**0.25))

# Each sets psi from u, as in kanops/reference/wavelet.py.
_WAVELETS = {
    "mexican_hat": f"const float psi = {_HAT_NORM} * (u * u - 1) * expf(-u * u / 2);",
    "morlet": "const float psi = cosf(5 * u) * expf(-u * u / 2);",
    "dog": "const float psi = -u * expf(-u * u / 2);",
    "meyer": f"""
        const float v = fabsf(u);
        const float t = v < 0.5f ? 0 : 2 * v - 1;
        const float ramp = t * t * t * t * (35 + t * (-84 + t * (70 - 20 * t)));
        const float psi = v >= 1 ? 0 : sinf({_PI} * v) * cosf({_PI} / 2 * ramp);
    """,
    "shannon": "const float psi = u == 0 ? 1 : sinf(u) / u;",
}


def write_edges(program: Program, edges: Edges, x: Value) -> Value:
    *groups, outputs, inputs = edges.shape()
    edges = edges.map(lambda t: t.detach().cpu().double())
    step = program.begin_step(edges.basis.name, has_groups=bool(groups))
    start = "0" if edges.bias is None else f"{step.constant('biases', edges.bias)}[o]"
    body = block(f"""
        for (int o = 0; o < {outputs}; ++o)
            y[o] = {start};
        for (int i = 0; i < {inputs}; ++i) {{
    """)
    if edges.base is not None:
        base = step.constant("base_weights", edges.base.mT)
        text = f"""
            const float silu = x[i] / (1 + expf(-x[i]));
            for (int o = 0; o < {outputs}; ++o)
                y[o] += {base}[i][o] * silu;
        """
        body += block(text, 1)
    body += block(_WRITERS[edges.basis.name](step, edges), 1) + "}"
    return program.finish_step(step, body, outputs, x)


def _define_weights(step: Step, edges: Edges) -> str:
    """Defines them as [input][term][output]."""
    return step.constant("weights", scaled_weight(edges).movedim(-3, -1))


def _define_table(step: Step, edges: Edges, label: str) -> str:
    assert edges.table is not None
    return step.constant(label, edges.table, by_group=edges.table.dim() > edges.basis.table_dims)


def _sum_terms(step: Step, edges: Edges, before: str, term: str) -> str:
    """`before` runs once for each input, and `term` sets `term` for each m."""
    *_, outputs, _, terms = edges.weight.shape
    add = f"""
        for (int o = 0; o < {outputs}; ++o)
            y[o] += {_define_weights(step, edges)}[i][m][o] * term;
    """
    start = block(before) if before else ""
    return f"{start}for (int m = 0; m < {terms}; ++m) {{\n{block(term, 1)}{block(add, 1)}}}"


def _write_polynomial(step: Step, edges: Edges) -> str:
    before = f"""
        const float z = {"tanhf(x[i])" if edges.variant else "x[i]"};
        float term = 1, previous = 0;
    """
    term = f"""
        const float *abc = {_define_table(step, edges, "recurrences")}[m];
        const float next = (abc[0] * z + abc[1]) * term - abc[2] * previous;
        previous = term;
        term = next;
    """
    return _sum_terms(step, edges, before, term)


def _write_fourier(step: Step, edges: Edges) -> str:
    term = f"""
        const float angle = x[i] * {_define_table(step, edges, "frequencies")}[m / 2];
        const float term = m % 2 ? sinf(angle) : cosf(angle);
    """
    return _sum_terms(step, edges, "", term)


def _write_rbf(step: Step, edges: Edges) -> str:
    term = f"""
        const float *bump = {_define_table(step, edges, "bumps")}[m]; /* centre, 1 / width */
        const float u = (x[i] - bump[0]) * bump[1];
        const float term = expf(-u * u);
    """
    return _sum_terms(step, edges, "", term)


def _write_wavelet(step: Step, edges: Edges) -> str:
    assert edges.shift is not None and edges.scale is not None
    shifts = step.constant("shifts", edges.shift.mT)
    scales = step.constant("scales", edges.scale.mT)
    weights = step.constant("weights", edges.weight.mT)
    return (
        f"for (int o = 0; o < {edges.shape()[-2]}; ++o) {{\n"
        + block(f"const float u = (x[i] - {shifts}[i][o]) / {scales}[i][o];", 1)
        + block(_WAVELETS[WAVELETS[edges.variant]], 1)
        + block(f"y[o] += {weights}[i][o] * psi;", 1)
        + "}"
    )


def _list_inverse_widths(knots: Tensor, order: int) -> Tensor:
    """(..., K) -> (..., order, K - 1): 1 / (knots[j + k] - knots[j]) for k from 1, or else 0."""
    rows = []
    for k in range(1, order + 1):
        widths = knots[..., k:] - knots[..., :-k]
        rows.append(torch.nn.functional.pad(torch.where(widths > 0, 1 / widths, 0), (0, k - 1)))
    return torch.stack(rows, -2)


def _write_spline(step: Step, edges: Edges) -> str:
    assert edges.table is not None
    order = edges.variant
    *_, outputs, _, terms = edges.weight.shape
    # The end knots are repeated, so that de Boor's triangle needs no case for the outer spans.
    count = edges.table.shape[-1]
    padded = edges.table[..., torch.arange(-order, count + order, device="cpu").clamp(0, count - 1)]
    padded = padded.float().double()
    knots = step.constant("knots", padded)
    inverses = step.constant("inverse_widths", _list_inverse_widths(padded, order))
    search = f"""
        /* The splines are zero outside the knots, of which the first and last are repeated. */
        const float *knots = {knots}[i];
        if (!(x[i] >= knots[0] && x[i] < knots[{count + order}]))
            continue;
        int span = {order};
        for (int left = {count - 1}; left > 1; left -= left / 2)
            span += x[i] >= knots[span + left / 2] ? left / 2 : 0;
    """
    weights = _define_weights(step, edges)
    add = f"""
        /* Near the ends of the knots, some of those splines are not the layer's. */
        const int first = span - {2 * order};
        if (first >= 0 && first + {order} < {terms}) {{
            const float (*w)[{outputs}] = {weights}[i] + first;
            for (int o = 0; o < {outputs}; ++o)
                y[o] += {" + ".join(f"w[{n}][o] * b{order}{n}" for n in range(order + 1))};
            continue;
        }}
        const float live[] = {{{", ".join(f"b{order}{n}" for n in range(order + 1))}}};
        for (int n = 0; n <= {order}; ++n) {{
            if (first + n < 0 || first + n >= {terms})
                continue;
            for (int o = 0; o < {outputs}; ++o)
                y[o] += {weights}[i][first + n][o] * live[n];
        }}
    """
    return "\n".join([block(search), _write_de_boor(order, f"{inverses}[i]"), block(add)])


def _write_de_boor(order: int, inverse_widths: str) -> str:
    """The triangle is written out, since compilers do not unroll its loops at -O2."""
    lines = [
        "/* De Boor's triangle: b<k><n> is the n-th spline of degree k that is not zero here. */"
    ]
    for k in range(1, order + 1):
        lines.append(f"const float left{k} = x[i] - knots[{_offset_span(1 - k)}];")
        lines.append(f"const float right{k} = knots[{_offset_span(k)}] - x[i];")
        for n in range(k):
            share = f"{inverse_widths}[{k - 1}][{_offset_span(n + 1 - k)}]"
            if k > 1:
                share = f"b{k - 1}{n} * {share}"
            lines.append(f"const float share{k}{n} = {share};")
        for n in range(k + 1):
            parts = []
            if n > 0:
                parts.append(f"left{k - n + 1} * share{k}{n - 1}")
            if n < k:
                parts.append(f"right{n + 1} * share{k}{n}")
            lines.append(f"const float b{k}{n} = {' + '.join(parts)};")
    return "\n".join(lines) + "\n"


def _offset_span(offset: int) -> str:
    if offset == 0:
        return "span"
    return f"span + {offset}" if offset > 0 else f"span - {-offset}"


# By the name of the basis. Each returns the C that adds the share of x[i] to y.
_WRITERS: dict[str, Callable[[Step, Edges], str]] = {
    "spline": _write_spline,
    "polynomial": _write_polynomial,
    "fourier": _write_fourier,
    "rbf": _write_rbf,
    "wavelet": _write_wavelet,
}
