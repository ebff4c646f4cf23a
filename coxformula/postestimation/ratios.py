"""What the exponential of a coefficient means."""

from __future__ import annotations

from enum import Enum


class RatioKind(Enum):
    """The ratio of which a model's coefficients are the logarithms. The value is its label."""

    HAZARD = "hazard ratio"
    CAUSE_SPECIFIC_HAZARD = "cause-specific hazard ratio"
    SUBDISTRIBUTION_HAZARD = "subdistribution hazard ratio"
    ODDS = "odds ratio"
    TIME = "time ratio"

    def label(self, has_cure: bool = False) -> str:
        """The name of the ratio in tables and plots."""
        return f"{self.value} among the uncured" if has_cure else self.value


def require_ratio(ratio: RatioKind | None, remedy: str) -> RatioKind:
    """The kind of ratio; or an error, for a model whose coefficients are no log ratios."""
    if ratio is None:
        raise ValueError(
            f"The coefficients of this model are no logarithms of ratios. Use {remedy}."
        )
    return ratio
