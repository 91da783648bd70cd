"""The simplifier. It rewrites an expression in place, without changing its values on the data."""

import math

import numpy as np

from kanops.symbolic.constants import recognize
from kanops.symbolic.expression import Factor, Inputs, Number, Sum, Term

_LARGEST_MOVED_EXPONENT = 200  # The exponential of more could overflow in the next product.


def simplify(tree: Sum, x: Inputs) -> None:
    """Simplifies each term, opens plain brackets, and collects like terms."""
    collected: dict[object, Term] = {}
    waiting = [term for term in tree.terms if term.gain.value]
    while waiting:
        term = waiting.pop(0)
        _simplify_term(term, x)
        if (inner := _bracketed_sum(term)) is not None:
            for own in inner.terms:
                _multiply(own.gain, term.gain)
            waiting += inner.terms
            continue
        like = collected.setdefault(_like_terms_key(term), term)
        if like is not term:
            _add(like.gain, term.gain)
    tree.terms = [term for term in collected.values() if term.gain.value]


def _simplify_term(term: Term, x: Inputs) -> None:
    """Simplifies each factor, and joins the powers of one base."""
    factors = [new for old in term.factors for new in _simplify_factor(old, term, x)]
    by_base: dict[object, Factor] = {}
    for factor in factors:
        same = by_base.setdefault(factor if factor.exponent is None else factor.base, factor)
        if same is not factor:
            assert same.exponent is not None and factor.exponent is not None
            _add(same.exponent, factor.exponent)
    term.factors = [factor for factor in by_base.values() if not factor.has_exponent(0)]


def _bracketed_sum(term: Term) -> Sum | None:
    """Returns s if the term is gain * (s)."""
    if len(term.factors) != 1:
        return None
    (only,) = term.factors
    return only.base if isinstance(only.base, Sum) and only.has_exponent(1) else None


def _like_terms_key(term: Term) -> object:
    """Is equal for products of exact powers of inputs that differ only in their gain."""
    powers = set()
    for factor in term.factors:
        if isinstance(factor.base, Sum) or factor.exponent is None or factor.exponent.exact is None:
            return term
        powers.add((factor.base, factor.exponent.value))
    return frozenset(powers)


def _simplify_factor(factor: Factor, term: Term, x: Inputs) -> list[Factor]:
    """Returns what takes the factor's place. Constants move into the term's gain."""
    if factor.has_exponent(0):
        return []
    inner = factor.base
    if isinstance(inner, int):
        return [factor]
    simplify(inner, x)
    if not any(own.factors for own in inner.terms):
        constant = float(np.ravel(Term(Number(1), [factor]).values(x))[0])
        term.gain.set_free(term.gain.value * constant)
        return []
    if factor.function == "Abs":
        _drop_needless_abs(factor, inner, x)
    if factor.function in ("sin", "cos"):
        _reduce_phase(factor, inner, term.gain)
    if factor.function == "exp":
        return _simplify_exponential(factor, inner, term)
    if factor.exponent is not None:
        return _simplify_power(factor, factor.exponent, inner, term, x)
    return [factor]


def _drop_needless_abs(factor: Factor, inner: Sum, x: Inputs) -> None:
    signs = np.sign(inner.values(x))
    if abs(signs.mean()) == 1:
        for own in inner.terms:
            _set_value(own.gain, own.gain.value * float(signs[0]))
        factor.function = ""
        factor.exponent = Number.rational(1)


def _reduce_phase(factor: Factor, inner: Sum, gain: Number) -> None:
    """Leaves a sine or cosine with a phase within an eighth of a turn of zero."""
    phase = inner.constant_term()
    if phase is None:
        return
    quarter_turns = round(phase.gain.value / (math.pi / 2))
    if quarter_turns == 0:
        return
    _set_value(phase.gain, phase.gain.value - quarter_turns * math.pi / 2)
    if factor.function == "cos":
        quarter_turns += 1
    factor.function = "cos" if quarter_turns % 2 else "sin"
    _set_value(gain, -gain.value if quarter_turns % 4 > 1 else gain.value)


def _simplify_exponential(factor: Factor, inner: Sum, term: Term) -> list[Factor]:
    """Takes constants and logarithms out."""
    factors = []
    for own in list(inner.terms):
        if not own.factors and abs(own.gain.value) < _LARGEST_MOVED_EXPONENT:
            term.gain.set_free(term.gain.value * math.exp(own.gain.value))
            inner.terms.remove(own)
        elif [f.function for f in own.factors] == ["log"]:
            factors.append(Factor(own.factors[0].base, own.gain))
            inner.terms.remove(own)
    if inner.terms:
        factors.append(factor)
    return factors


def _simplify_power(
    factor: Factor, exponent: Number, inner: Sum, term: Term, x: Inputs
) -> list[Factor]:
    is_integer = exponent.exact is not None and exponent.value % 1 == 0
    if len(inner.terms) == 1:
        (only,) = inner.terms
        is_positive = only.gain.value > 0 and all(
            isinstance(f.base, int) and x.is_positive[f.base] for f in only.factors
        )
        if all(f.exponent for f in only.factors) and (is_integer or is_positive):
            _distribute_power(only, exponent, term.gain)
            return only.factors
        if exponent.is_exactly(1):
            _multiply(term.gain, only.gain)
            return only.factors
    if not any(own.gain.exact for own in inner.terms):
        _move_scale_outside(inner, exponent, is_integer, term.gain)
    return [factor]


def _distribute_power(product: Term, exponent: Number, outer_gain: Number) -> None:
    """(g a^p b^q)^e becomes g^e a^(p e) b^(q e)."""
    power = Number(float(np.power(product.gain.value, exponent.value)))
    if exponent.exact is not None:
        power.exact = product.gain.exact
    _multiply(outer_gain, power)
    for factor in product.factors:
        assert factor.exponent is not None
        _multiply(factor.exponent, exponent)


def _move_scale_outside(inner: Sum, exponent: Number, is_integer: bool, outer_gain: Number) -> None:
    """Gives one term of a sum the gain 1. Under a fractional power it keeps its sign."""
    if is_integer:
        lead = next((t for t in inner.terms if len(t.factors) == 1), inner.terms[-1])
        scale = lead.gain.value
    else:
        lead = inner.constant_term() or inner.terms[0]
        scale = abs(lead.gain.value)
    for term in inner.terms:
        term.gain.set_free(term.gain.value / scale)
    lead.gain = Number.rational(round(lead.gain.value))
    outer_gain.set_free(outer_gain.value * float(np.power(scale, exponent.value)))


def _set_value(number: Number, value: float) -> None:
    """An exact number stays exact if its new value is a known constant."""
    constant = None if number.exact is None else recognize(value)
    if constant is None:
        number.set_free(value)
    else:
        number.set_exact(constant)


def _multiply(number: Number, other: Number) -> None:
    if other.exact is None:
        number.exact = None
    _set_value(number, number.value * other.value)


def _add(number: Number, other: Number) -> None:
    if other.exact is None:
        number.exact = None
    _set_value(number, number.value + other.value)
