"""All that we use of patsy's private names."""

from __future__ import annotations

import patsy

from coxformula.common.types import Operand


def learned_by(name: str, *args: Operand, **options: Operand) -> dict[str, Operand]:
    """What patsy's ``cr``, ``cc`` or ``te`` learns from the rows: its knots and constraints."""
    learner = getattr(patsy, name).__patsy_stateful_transform__()
    learner.memorize_chunk(*args, **options)
    learner.memorize_finish()
    return {"knots": vars(learner).get("_all_knots"), "constraints": vars(learner)["_constraints"]}


def is_boxed_category(value: object) -> bool:
    """Whether this came from patsy's own ``C``."""
    return type(value).__name__ == "_CategoricalBox"
