"""Estimated group effects, as predictions need them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.design.newdata import NewRows
from coxformula.storage import storable


@storable("group effects")
@dataclass(eq=False)
class GroupEffects:
    """By each term's label. Each array ends with an entry for a group that is new."""

    estimates: dict[str, Array]
    variances: dict[str, Array]
    du_dbeta: dict[str, Array] | None  # A, where the baseline's table has no column for each level
    sizes: dict[str, list[float]]  # groups; fewest, mean and most rows

    def log_hazard(self, new: NewRows) -> Array | float:
        return sum((self.estimates[label][codes] for label, codes in new.groups.items()), 0.0)

    def columns(self, exog: Array, new: NewRows) -> Array:
        """The centred covariates as the baseline's table has them, with the groups' uncertainty."""
        own_variance = np.zeros(len(exog))
        if self.du_dbeta is not None:
            for label, codes in new.groups.items():
                exog = exog - self.du_dbeta[label][codes]
                own_variance += self.variances[label][codes]
            return np.column_stack([exog, np.sqrt(own_variance)])
        width = sum(len(estimates) for estimates in self.estimates.values())
        check_size(
            "design_cells", len(exog) * width, "Rows times groups in the curves", "Pass fewer rows."
        )
        parts = [exog]
        for label, estimates in self.estimates.items():
            codes = new.groups.get(label, np.full(len(exog), -2))
            parts.append(codes[:, None] == np.arange(len(estimates) - 1))
            own_variance += (codes == -1) * self.variances[label][-1]
        return np.column_stack([*parts, np.sqrt(own_variance)])
