"""Within the noise, a wrong formula can match a law. These are the usual signs of one."""

from kanops.symbolic.expression import Factor, Number, Sum, Term

_MOST_DECIMALS = 4  # With more, a formula can bend to anything smooth.
_HIGHEST_POWER_OF_A_SUM = 4


def find_imitation(tree: Sum) -> str | None:
    """Returns the sign that the expression shows, in words."""
    factors = tree.all_factors()
    fitted = [f for f in factors if f.exponent is not None and f.exponent.exact is None]
    is_polynomial = not fitted and all(isinstance(f.base, int) for f in factors)
    decimals = sum(number.exact is None for number in tree.all_numbers())
    if decimals > _MOST_DECIMALS and not is_polynomial:
        return f"with {decimals} fitted numbers it may only imitate the law"

    powers = [f.exponent.value for f in factors if isinstance(f.base, Sum) and f.exponent]
    if max(map(abs, powers), default=0) > _HIGHEST_POWER_OF_A_SUM:
        return "so high a power of a sum may only imitate the law"

    # A power law has fitted exponents, as do Hill's curve and a stretched exponential of one input.
    products = [term for term in tree.terms if term.factors]
    of_power_law = products[0].factors if len(products) == 1 else []
    inputs = {f.base for f in factors if isinstance(f.base, int)}
    if len(inputs) > 1 and any(factor not in of_power_law for factor in fitted):
        return "a fitted exponent within a sum or a function may only imitate the law"
    return None


def take_exponential_limit(tree: Sum) -> Sum | None:
    """Returns a copy with exp(n u) for one (1 + u)^n with a high n, which is what that imitates."""
    tree = tree.copy()
    for term in tree.all_terms():
        for factor in term.factors:
            inner, exponent = factor.base, factor.exponent
            if isinstance(inner, int) or exponent is None:
                continue
            if abs(exponent.value) > _HIGHEST_POWER_OF_A_SUM and len(inner.terms) > 1:
                _to_exponential(term, factor, inner, exponent.value)
                return tree
    return None


def _to_exponential(term: Term, factor: Factor, inner: Sum, power: float) -> None:
    """The 1 is the constant or, where a product has been multiplied in, the largest gain's term."""
    lead = inner.constant_term() or max(inner.terms, key=lambda own: abs(own.gain.value))
    inner.terms.remove(lead)
    one = Sum([Term(Number.rational(1), lead.factors)])
    for own in inner.terms:
        own.gain.set_free(power * own.gain.value / lead.gain.value)
        own.factors.append(Factor(one.copy(), Number.rational(-1)))
    term.factors.append(Factor(one, Number(power)))
    term.gain.set_free(term.gain.value * abs(lead.gain.value) ** power)
    factor.exponent, factor.function = None, "exp"
