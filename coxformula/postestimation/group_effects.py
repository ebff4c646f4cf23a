"""The estimated group effects u of a fit, in the form that predictions need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coxformula.common.limits import check_size
from coxformula.common.types import Array
from coxformula.design.newdata import NewRows
from coxformula.storage import storable

_NEW_GROUP = -1  # the code in ``NewRows.groups`` of a group that the fit has not seen
_NO_GROUP = -2  # matches no level, for a term that the prediction leaves out


@storable("group effects")
@dataclass(eq=False)
class GroupEffects:
    """The absorbed effects and log frailties of a fit. Each dict is keyed by a term's label.

    Each array has an entry for each level of its term. In a Cox model it ends with one more, for
    a group that the fit has not seen, whose code is -1.

    Attributes
    ----------
    estimates : dict of ndarray
        The effects u, on the scale of the linear predictor. That of a new group is zero.
    error_variances : dict of ndarray
        The variance of each effect's error. That of a new group is the frailty variance.
    minus_du_dbeta : dict of ndarray, or None
        H^-1 I_ub, which is *minus* the derivative of u in the parameters. It has a column for each
        parameter. None if the baseline's table has a column for each level instead.
    group_sizes : dict of list
        The number of groups; and the fewest, mean and most rows in a group. Empty in a
        discrete-time model.
    """

    estimates: dict[str, Array]
    error_variances: dict[str, Array]
    minus_du_dbeta: dict[str, Array] | None
    group_sizes: dict[str, list[float]]

    def row_effects(self, new: NewRows) -> Array | float:
        """Z u for new rows, shape (n_rows,); or 0.0 if they name no groups."""
        total: Array | float = 0.0
        for label, codes in new.groups.items():
            total = total + self.estimates[label][codes]
        return total

    def columns(self, exog: Array, new: NewRows) -> Array:
        """The new rows in the columns of a Cox baseline's table, for the variance of their curves.

        ``exog`` is their centred covariates X, shape (n_rows, n_params). The result is [X, Z, s]
        if the table has a column for each level, and else [X + Z du/dbeta, s]. Here s is the
        standard deviation of what the other columns leave out of the error in a row's effects.
        """
        if self.minus_du_dbeta is None:
            return self._columns_with_dummies(exog, new)

        remaining_variance = np.zeros(len(exog))
        for label, codes in new.groups.items():
            exog = exog - self.minus_du_dbeta[label][codes]
            remaining_variance += self.error_variances[label][codes]
        return np.column_stack([exog, np.sqrt(remaining_variance)])

    def _columns_with_dummies(self, exog: Array, new: NewRows) -> Array:
        """[X, Z, s], where s is zero except in new groups, which have no dummy."""
        n_rows = len(exog)
        n_effects = sum(len(estimates) for estimates in self.estimates.values())
        check_size(
            "design_cells",
            n_rows * n_effects,
            "Rows times groups in the curves",
            "Pass fewer rows.",
        )

        dummies = []
        remaining_variance = np.zeros(n_rows)
        for label, estimates in self.estimates.items():
            codes = new.groups.get(label, np.full(n_rows, _NO_GROUP))
            n_levels = len(estimates) - 1
            dummies.append(codes[:, None] == np.arange(n_levels))
            remaining_variance[codes == _NEW_GROUP] += self.error_variances[label][_NEW_GROUP]
        return np.column_stack([exog, *dummies, np.sqrt(remaining_variance)])
