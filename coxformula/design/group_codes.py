"""The groups of the fitted rows, by term."""

from __future__ import annotations

from coxformula.common.types import Array
from coxformula.design.frame import ModelFrame
from coxformula.design.plan import Grouping


def group_codes(frame: ModelFrame) -> dict[Grouping, Array]:
    """Each fitted row's group, for each term of group effects that names its groups."""
    terms = [term for term in frame.design.plan.groupings if term.expression is not None]
    if not terms:
        return {}
    return dict(zip(terms, frame.rows_in_memory().groups))
