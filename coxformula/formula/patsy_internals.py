"""All that we use of patsy's private names."""

from __future__ import annotations

import patsy

from coxformula.common.types import Operand


def is_stateful_transform(function: object) -> bool:
    """Whether the function was made by ``patsy.stateful_transform``."""
    return hasattr(function, "__patsy_stateful_transform__")


def trained_transform(
    function: Operand,
    args: tuple[Operand, ...],
    options: dict[str, Operand],
) -> Operand:
    """The object behind one of patsy's stateful transforms, after it has learned from the rows."""
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **options)
    transform.memorize_finish()
    return transform


def learned_by(name: str, *args: Operand, **options: Operand) -> dict[str, Operand]:
    """The "knots" and "constraints" that patsy's ``cr``, ``cc`` or ``te`` learns from the rows.

    The knots include the two bounds. They are None for ``te``.
    """
    attributes = vars(trained_transform(getattr(patsy, name), args, options))
    return {"knots": attributes.get("_all_knots"), "constraints": attributes["_constraints"]}


def is_boxed_category(value: object) -> bool:
    """Whether the value is a result of patsy's own ``C``."""
    return type(value).__name__ == "_CategoricalBox"
