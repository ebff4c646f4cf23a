"""The table of a fit's absorbed effects."""

from __future__ import annotations

import pandas as pd

from coxformula.design.design import Design
from coxformula.inference.estimate import Estimate
from coxformula.postestimation.group_effects import GroupEffects


def fixed_effects_frame(
    design: Design,
    estimate: Estimate,
    effects: GroupEffects | None,
) -> pd.DataFrame:
    """A row for each level of each absorbed term, with its estimated effect."""
    terms = design.formula.absorbed_terms()
    if effects is None or not terms:
        raise ValueError("The formula has no absorb() term.")

    frames = []
    for term in terms:
        levels = design.group_levels[term.label].to_flat_index()
        values = effects.estimates[term.label][: len(levels)]  # an entry for a new group may follow
        values = estimate.with_infinities(term.label, values)
        frames.append(pd.DataFrame({"term": term.name, "level": levels, "estimate": values}))
    return pd.concat(frames, ignore_index=True)
