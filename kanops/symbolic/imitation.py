"""Within the noise, a wrong formula can match a law. These are the usual signs of one."""

from kanops.symbolic.expression import Sum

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
