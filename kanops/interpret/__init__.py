"""Curves, importance, pruning and formulas, for any model that holds kanops layers."""

from kanops.interpret.attribution import curves, importance, l1_entropy_penalty, l2_penalty
from kanops.interpret.discovery import discover
from kanops.interpret.figures import plot
from kanops.interpret.formulas import formula
from kanops.interpret.library import Function
from kanops.interpret.pruning import prune
from kanops.interpret.steering import suggest
from kanops.interpret.symbolic import symbolize

__all__ = [
    "Function",
    "curves",
    "discover",
    "formula",
    "importance",
    "l1_entropy_penalty",
    "l2_penalty",
    "plot",
    "prune",
    "suggest",
    "symbolize",
]
