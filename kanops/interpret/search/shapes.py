"""Starting formulas, and ways to grow one. Their numbers are then fitted."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from kanops.interpret.search.algebra import fixed
from kanops.interpret.search.polish import Data
from kanops.interpret.search.tree import Array, Factor, Number, Sum, Term

_FUNCTIONS = ("power",) * 6 + ("sin",) * 4 + ("exp",) * 2 + ("log", "asin", "tanh")
_MOST_COLUMNS = 4000
_MOST_DRAWN = 6  # inputs in a new product


def _exponent_choices(data: Data) -> list[tuple[int, ...]]:
    """Every product of small powers, up to the highest degree that is not too many."""
    signs = [(1, -1) if positive else (1,) for positive in data.x.positive]
    found, latest = {(0,) * len(signs)}, {(0,) * len(signs)}
    for _ in range(6):
        latest = {
            (*powers[:n], powers[n] + step, *powers[n + 1 :])
            for powers in latest
            for n, steps in enumerate(signs)
            for step in steps
            if -2 <= powers[n] + step <= 3
        } - found
        if len(found) + len(latest) > _MOST_COLUMNS:
            break
        found |= latest
    return sorted(found)


def _few_columns(columns: Array, target: Array, most: int) -> Iterator[list[int]]:
    """Greedy choices of growing length. Each is improved by swaps, since powers are so alike."""
    columns = columns / (np.linalg.norm(columns, axis=0) + 1e-300)

    def best_beside(chosen: list[int]) -> int:
        basis = np.linalg.qr(columns[:, chosen])[0]
        rest = target - basis @ (basis.T @ target)
        left = 1 - ((basis.T @ columns) ** 2).sum(0)
        return int(np.argmax((rest @ columns) ** 2 / np.where(left > 1e-10, left, np.inf)))

    chosen: list[int] = []
    for _ in range(most):
        chosen.append(best_beside(chosen))
        for _ in range(3 * len(chosen)):
            chosen = [*chosen[1:], best_beside(chosen[1:])]
        yield list(chosen)


def polynomials(data: Data) -> Iterator[Sum]:
    """Short sums of products of whole powers, that fit y or a simple function of it."""
    choices, y = np.array(_exponent_choices(data)), data.y
    columns = np.nan_to_num(
        np.prod(data.x.columns.T[:, None, :] ** choices, -1), posinf=0, neginf=0
    )
    sign = 1.0 if np.median(y) > 0 else -1.0
    ways: list[tuple[Array, Array, Callable[[Sum], Sum]]] = [(y, np.ones_like(y), lambda s: s)]
    if (sign * y > 0).all():
        for p in (2, -1, -2):
            ways.append(
                (
                    (sign * y) ** p,
                    y ** (1 - p),
                    lambda s, p=p: Sum([Term(Number(sign), [Factor(s, fixed(1 / p))])]),  # type: ignore[misc]
                )
            )
        ways.append(
            (np.log(sign * y), y, lambda s: Sum([Term(Number(sign), [Factor(s, None, "exp")])]))
        )
    for target, weights, wrap in ways:
        weighted = columns * weights[:, None]
        if not np.isfinite(np.linalg.norm(weighted) + np.linalg.norm(target * weights)):
            continue
        for chosen in _few_columns(weighted, target * weights, min(6, len(choices), len(y) // 3)):
            size = np.linalg.norm(weighted[:, chosen], axis=0) + 1e-300
            gains = (
                np.linalg.lstsq(weighted[:, chosen] / size, target * weights, rcond=None)[0] / size
            )
            products = [
                [Factor(n, fixed(p)) for n, p in enumerate(choices[c].tolist()) if p]
                for c in chosen
            ]
            yield wrap(
                Sum([Term(Number(g), f) for g, f in zip(gains.tolist(), products, strict=True)])
            )


def loosened(tree: Sum, data: Data) -> Sum:
    """A copy with every number free that can be."""
    tree = tree.copy()
    for term in tree.every_term():
        term.gain.nice = None
        for factor in term.factors:
            base = factor.base
            if factor.exponent and (
                data.x.positive[base]
                if isinstance(base, int)
                else (base.evaluate(data.x)[0] > 0).all()
            ):
                factor.exponent.nice = None
    return tree


class Grower:
    def __init__(self, data: Data, random: np.random.Generator) -> None:
        self.data, self.random, self.x = data, random, data.x
        self.inputs = list(range(len(data.x.columns)))

    def pick(self, options: Sequence[Any]) -> Any:
        return options[int(self.random.integers(len(options)))]

    def product(self, spread: float = 0.7) -> list[Factor]:
        """Positive inputs get free exponents. Signed ones can only have whole ones."""
        factors = []
        for n in self.random.permutation(self.inputs)[:_MOST_DRAWN].tolist():
            if self.x.positive[n]:
                factors.append(Factor(n, Number(self.random.normal(0, spread))))
            elif self.random.random() < 0.4:
                factors.append(Factor(n, fixed(self.pick((1, 1, 2)))))
        return factors

    def sized(self, factors: list[Factor], size: float) -> Term:
        return Term(
            Number(
                size / (float(np.abs(Term(Number(1), factors).evaluate(self.x)[0]).max()) + 1e-300)
            ),
            factors,
        )

    def argument(self) -> list[Factor]:
        if self.random.random() < 0.5 and (factors := self.product()):
            return factors
        chosen = self.random.permutation(self.inputs)[: self.pick((1, 1, 1, 2, 3))].tolist()
        return [
            Factor(n, fixed(self.pick((1, 1, -1)) if k and self.x.positive[n] else 1))
            for k, n in enumerate(chosen)
        ]

    def call(self) -> Factor:
        function, sign = self.pick(_FUNCTIONS), self.pick((-1, 1))
        if function == "sin":
            inner = self.argument()
            term = (
                Term(Number(1), inner)
                if self.random.random() < 0.5
                else self.sized(inner, self.random.uniform(1, 12))
            )
            return Factor(
                Sum([Term(Number(self.random.uniform(0, math.pi)), []), term]), None, "sin"
            )
        count = self.pick((1, 1, 2, 3)) if function == "power" else 1
        terms = [
            self.sized(self.argument(), sign * self.random.uniform(0.3, 0.8) / count)
            for _ in range(count)
        ]
        if function in ("exp", "asin", "tanh"):
            return Factor(Sum(terms), None, function)
        inner_sum = Sum([Term(Number(1), []), *terms])
        if function == "log":
            return Factor(inner_sum, None, "log")
        exponent = self.pick((-1, -1, -0.5, 0.5, 1, 2))
        return Factor(
            inner_sum, fixed(exponent) if self.random.random() < 0.7 else Number(exponent)
        )

    def matched(self, tree: Sum) -> Sum:
        """With the outermost gains at their least-squares values."""
        parts = np.stack(
            [np.broadcast_to(t.evaluate(self.x)[0], self.x.rows) for t in tree.terms], 1
        )
        if np.isfinite(size := np.linalg.norm(parts, axis=0) + 1e-300).all():
            factors = np.linalg.lstsq(parts / size, self.data.y, rcond=None)[0] / size
            for term, factor in zip(tree.terms, factors.tolist(), strict=True):
                term.gain.set(term.gain.value * factor)
        return tree

    def power_law(self) -> Sum:
        used = [n for n in self.inputs if self.x.positive[n]]
        logs = np.column_stack([*self.x.logs[used], np.ones(self.x.rows)])
        slopes = np.linalg.lstsq(
            logs, np.log(np.abs(self.data.y) + 1e-3 * self.data.spread), rcond=None
        )[0]
        return self.matched(
            Sum(
                [
                    Term(
                        Number(1),
                        [Factor(n, Number(p)) for n, p in zip(used, slopes.tolist(), strict=False)],
                    )
                ]
            )
        )

    def grown(self, parent: Sum) -> Sum:
        tree, move = loosened(parent, self.data), self.random.random()
        if not tree.terms or move < 0.05:
            return self.matched(Sum([Term(Number(1), [*self.product(0.3), self.call()])]))
        term, inner = self.pick(tree.every_term()), self.pick(list(tree.sums()))
        size = 0.2 * float(np.abs(inner.evaluate(self.x)[0]).mean()) * self.pick((-1, 1))
        if move < 0.35:
            self.pick(tree.terms if self.random.random() < 0.7 else [term]).factors.append(
                self.call()
            )
        elif move < 0.5:
            inner.terms.append(self.sized(self.pick((self.product, self.argument, list))(), size))
        elif move < 0.65:  # a term like another
            like = self.pick(inner.terms).copy().factors if inner.terms else []
            inner.terms.append(
                self.sized(like + (self.argument() if move < 0.57 else [self.call()]), size)
            )
        elif move < 0.73:
            inner.terms.append(self.sized([self.call()], size))
        elif move < 0.82 and (calls := [f for f in tree.every_factor() if isinstance(f.base, Sum)]):
            old, new = self.pick(calls), self.call()
            old.exponent, old.function = new.exponent, new.function
            old.base = old.base if self.random.random() < 0.5 else new.base
        elif move < 0.92:
            call, scale = self.call(), 0.8 / float(np.abs(self.data.y).max())
            for own in tree.terms:
                own.gain.value *= scale if self.random.random() < 0.7 or call.exponent else 1
            call.base = Sum([*tree.terms, Term(Number(float(call.function in ("", "log"))), [])])
            tree = Sum([Term(Number(1), [call])])
        else:
            term.factors = [f for f in term.factors if self.random.random() < 0.7] + self.argument()
        self.open_products(tree)
        return self.matched(tree)

    def open_products(self, tree: Sum) -> None:
        """Lets the fit bring any positive input into the outermost products."""
        for term in tree.terms if len(self.inputs) <= _MOST_DRAWN and len(tree.terms) < 3 else ():
            absent = set(itertools.compress(self.inputs, self.x.positive)) - {
                f.base for f in term.factors
            }
            term.factors += [Factor(n, Number(0.0)) for n in sorted(absent)] if term.factors else []
