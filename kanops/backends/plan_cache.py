"""Bounds the memory of the plans that calls leave for their repeats."""

from collections.abc import Hashable
from typing import TypeVar

_MOST_PLANS = 4096  # Each batch size adds one for each shape of layer, of about a kilobyte.

_Plan = TypeVar("_Plan")


def keep_plan(plans: dict[Hashable, _Plan], key: Hashable, plan: _Plan) -> None:
    if len(plans) >= _MOST_PLANS:
        plans.clear()
    plans[key] = plan
