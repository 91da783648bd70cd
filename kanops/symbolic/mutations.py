"""Random changes that grow an expression. Its numbers are fitted afterwards.

The chances here are rough beliefs about what laws look like, tried on Feynman's equations.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from kanops.symbolic.constant_fitting import Objective
from kanops.symbolic.expression import Factor, Number, Sum, Term, monomial, with_free_constants
from kanops.symbolic.initial_guesses import fit_outer_gains

T = TypeVar("T")

# One entry of such a tuple is drawn, so a repeated entry is the more likely.
_FUNCTIONS = ("power",) * 6 + ("sin",) * 4 + ("exp",) * 2 + ("log", "asin", "tanh")
_POWERS_OF_SUMS = (-1, -1, -0.5, 0.5, 1, 2)
_TERMS_UNDER_POWER = (1, 1, 2, 3)
_POWERS_OF_SIGNED_INPUTS = (1, 1, 2)
_INPUTS_IN_RATIO = (1, 1, 1, 2, 3)
_POWERS_IN_RATIO = (1, 1, -1)
_SIGNS = (-1, 1)

_MOST_INPUTS = 6  # A new product has at most so many.
_MOST_OPENED_TERMS = 2  # A longer sum would get too many free exponents.
_SIGNED_INPUT_CHANCE = 0.4
_EVEN_CHANCE = 0.5
_USUAL_CHANCE = 0.7  # Where one of two options is the more common in laws, it has this chance.

# New parts start at sizes that keep them finite, and that leave the parent's fit nearly as it was.
_EXPONENT_SPREAD = 0.7
_RESTART_EXPONENT_SPREAD = 0.3
_NEW_TERM_SHARE = 0.2
_ANGLE_RANGE = (1, 12)  # This is up to two turns.
_ARGUMENT_RANGE = (0.3, 0.8)  # Below 1, both asin(u) and log(1 - u) exist.

_RESTART_CHANCE = 0.05


class Mutator:
    def __init__(self, objective: Objective, random: np.random.Generator) -> None:
        self.objective = objective
        self.random = random
        self.x = objective.x
        self.inputs = list(range(len(self.x.columns)))

    def pick(self, options: Sequence[T]) -> T:
        return options[int(self.random.integers(len(options)))]

    def happens(self, chance: float) -> bool:
        return self.random.random() < chance

    def mutate(self, parent: Sum) -> Sum:
        """Returns a changed copy, or now and then a fresh expression."""
        tree = with_free_constants(parent, self.x)
        draw = self.random.random()
        if not tree.terms or draw < _RESTART_CHANCE:
            factors = [*self.random_product(_RESTART_EXPONENT_SPREAD), self.random_call()]
            return fit_outer_gains(monomial(factors), self.objective)
        site = _Site(self, tree)
        for limit, move in _MOVES:
            if draw < limit and move(site):
                break
        self._open_products(tree)
        return fit_outer_gains(tree, self.objective)

    def random_product(self, spread: float = _EXPONENT_SPREAD) -> list[Factor]:
        """Positive inputs get free exponents. Signed ones can only have whole ones."""
        factors = []
        for n in self.random.permutation(self.inputs)[:_MOST_INPUTS].tolist():
            if self.x.is_positive[n]:
                factors.append(Factor(n, Number(self.random.normal(0, spread))))
            elif self.happens(_SIGNED_INPUT_CHANCE):
                factors.append(Factor(n, Number.rational(self.pick(_POWERS_OF_SIGNED_INPUTS))))
        return factors

    def random_argument(self) -> list[Factor]:
        """Returns a product of powers, or a ratio of a few inputs."""
        if self.happens(_EVEN_CHANCE) and (factors := self.random_product()):
            return factors
        order = self.random.permutation(self.inputs).tolist()
        first, *others = order[: self.pick(_INPUTS_IN_RATIO)]
        factors = [Factor(first, Number.rational(1))]
        for n in others:
            power = self.pick(_POWERS_IN_RATIO) if self.x.is_positive[n] else 1
            factors.append(Factor(n, Number.rational(power)))
        return factors

    def scale_to(self, factors: list[Factor], size: float) -> Term:
        """Returns the term of these factors whose largest value on the data is `size`."""
        largest = float(np.abs(Term(Number(1), factors).values(self.x)).max())
        return Term(Number(size / (largest + 1e-300)), factors)

    def random_sine(self) -> Factor:
        factors = self.random_argument()
        if self.happens(_EVEN_CHANCE):
            angle = Term(Number(1), factors)
        else:
            angle = self.scale_to(factors, self.random.uniform(*_ANGLE_RANGE))
        phase = Term(Number(self.random.uniform(0, math.pi)), [])
        return Factor(Sum([phase, angle]), function="sin")

    def random_call(self) -> Factor:
        """Returns a function or a power of a new sum."""
        function = self.pick(_FUNCTIONS)
        sign = self.pick(_SIGNS)
        if function == "sin":
            return self.random_sine()
        count = self.pick(_TERMS_UNDER_POWER) if function == "power" else 1
        terms = []
        for _ in range(count):
            factors = self.random_argument()
            terms.append(
                self.scale_to(factors, sign * self.random.uniform(*_ARGUMENT_RANGE) / count)
            )
        if function in ("exp", "asin", "tanh"):
            return Factor(Sum(terms), function=function)
        around_one = Sum([Term(Number(1), []), *terms])
        if function == "log":
            return Factor(around_one, function="log")
        power = self.pick(_POWERS_OF_SUMS)
        exponent = Number.rational(power) if self.happens(_USUAL_CHANCE) else Number(power)
        return Factor(around_one, exponent)

    def _open_products(self, tree: Sum) -> None:
        """Lets the fit bring any positive input into the outermost products."""
        if len(self.inputs) > _MOST_INPUTS or len(tree.terms) > _MOST_OPENED_TERMS:
            return
        for term in tree.terms:
            if term.factors:
                present = {factor.base for factor in term.factors}
                absent = [n for n in self.inputs if self.x.is_positive[n] and n not in present]
                term.factors += [Factor(n, Number(0.0)) for n in absent]


class _Site:
    """A random term and a random sum of a tree. Each move there says whether it could be made."""

    def __init__(self, mutator: Mutator, tree: Sum) -> None:
        self.mutator = mutator
        self.tree = tree
        self.term = mutator.pick(tree.all_terms())
        self.sum = mutator.pick(list(tree.all_sums()))
        usual_size = float(np.abs(self.sum.values(mutator.x)).mean())
        self.new_size = _NEW_TERM_SHARE * usual_size * mutator.pick(_SIGNS)

    def _add_term(self, factors: list[Factor]) -> bool:
        self.sum.terms.append(self.mutator.scale_to(factors, self.new_size))
        return True

    def _copy_sibling(self) -> list[Factor]:
        return self.mutator.pick(self.sum.terms).copy().factors if self.sum.terms else []

    def multiply_by_call(self) -> bool:
        mutator = self.mutator
        term = mutator.pick(self.tree.terms) if mutator.happens(_USUAL_CHANCE) else self.term
        term.factors.append(mutator.random_call())
        return True

    def add_product(self) -> bool:
        """The product may be empty, which adds a constant."""
        mutator = self.mutator
        makers: list[Callable[[], list[Factor]]]
        makers = [mutator.random_product, mutator.random_argument, list]
        return self._add_term(mutator.pick(makers)())

    def add_sibling_times_inputs(self) -> bool:
        return self._add_term(self._copy_sibling() + self.mutator.random_argument())

    def add_sibling_times_call(self) -> bool:
        return self._add_term([*self._copy_sibling(), self.mutator.random_call()])

    def add_call(self) -> bool:
        return self._add_term([self.mutator.random_call()])

    def replace_call(self) -> bool:
        mutator = self.mutator
        calls = [factor for factor in self.tree.all_factors() if isinstance(factor.base, Sum)]
        if not calls:
            return False
        old = mutator.pick(calls)
        new = mutator.random_call()
        old.exponent = new.exponent
        old.function = new.function
        if not mutator.happens(_EVEN_CHANCE):
            old.base = new.base
        return True

    def wrap_in_call(self) -> bool:
        mutator = self.mutator
        call = mutator.random_call()
        scale = _ARGUMENT_RANGE[1] / float(np.abs(mutator.objective.y).max())
        for term in self.tree.terms:
            if mutator.happens(_USUAL_CHANCE) or call.exponent is not None:
                term.gain.value *= scale
        needs_positive_base = call.exponent is not None or call.function == "log"
        offset = Term(Number(1.0 if needs_positive_base else 0.0), [])
        call.base = Sum([*self.tree.terms, offset])
        self.tree.terms = [Term(Number(1), [call])]
        return True

    def redraw_factors(self) -> bool:
        kept = [factor for factor in self.term.factors if self.mutator.happens(_USUAL_CHANCE)]
        self.term.factors = kept + self.mutator.random_argument()
        return True


# A uniform draw goes to the first move whose limit is above it, and which can be made.
_MOVES: tuple[tuple[float, Callable[[_Site], bool]], ...] = (
    (0.35, _Site.multiply_by_call),
    (0.50, _Site.add_product),
    (0.57, _Site.add_sibling_times_inputs),
    (0.65, _Site.add_sibling_times_call),
    (0.73, _Site.add_call),
    (0.82, _Site.replace_call),
    (0.92, _Site.wrap_in_call),
    (1.00, _Site.redraw_factors),
)
