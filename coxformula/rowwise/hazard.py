"""What the parametric and discrete-time fitted hazards share: predictions under a frailty."""

from __future__ import annotations

import numpy as np

from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.design.newdata import NewRows
from coxformula.exceptions import InferenceWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.parameters import Role
from coxformula.postestimation.hazard import SingleEventHazard
from coxformula.rowwise.frailty import MassPoints
from coxformula.rowwise.groups import FrailtyGroups
from coxformula.rowwise.likelihood import RowLikelihood
from coxformula.rowwise.shared import SharedFrailtyTerms
from coxformula.rowwise.specification import RowwiseSpecification
from coxformula.storage.retained import Retained, retained_as


class RowwiseHazard(SingleEventHazard):
    """A fitted hazard whose frailty, if it has one, was integrated out."""

    def __init__(
        self,
        specification: RowwiseSpecification,
        estimate: Estimate,
        retained: Retained,
    ) -> None:
        super().__init__(specification.frame, estimate, specification.ratio, retained)
        self.specification = specification
        self.frailty_indices = specification.parameters.indices(
            Role.FRAILTY_VARIANCE,
            Role.MASS_POINT,
        )

    @property
    def frailty_is_offset(self) -> bool:
        """Whether a log frailty adds to the linear predictor."""
        return True

    def frailty_choice(self, frailty: str | None = None) -> str:
        frailty = super().frailty_choice(frailty)
        if frailty == "none" and isinstance(self.specification.frailty, MassPoints):
            warn(
                "Under mass points, frailty='none' gives the first type, which is not typical; see "
                "mass_points(). The whole population has frailty='marginal'.",
                InferenceWarning,
            )
        return frailty

    @retained_as("posterior")
    def posterior(self) -> Array | None:
        """Each group's log E[u] given its history, and u's coefficient of variation.

        The shape is (2, n_groups). It is None without a frailty.
        """
        if self.specification.frailty_term is None:
            return None
        likelihood = self.specification.likelihood
        assert isinstance(likelihood, RowLikelihood)
        groups = likelihood.groups
        if groups is None:
            groups = FrailtyGroups.of_single_rows(likelihood.sample)
        with np.errstate(all="ignore"):
            basis_values, _ = likelihood.basis_values(self.estimate.params)
            terms = SharedFrailtyTerms(likelihood, groups, basis_values, differentiate=False)
            return np.array(terms.posterior())

    def log_frailty_of(self, rows: NewRows) -> Array:
        """The estimate for each row's group, and zero for a new group."""
        term = self.specification.frailty_term
        assert term is not None
        if not term.is_shared:
            raise ValueError("frailty='own' needs a group, as in frailty(id).")
        assert self.posterior is not None
        with_new_group = np.append(self.posterior[0], 0)  # whose code is -1
        return with_new_group[rows.groups[term.label]]

    def linear_predictor(self, rows: NewRows) -> Array:
        if rows.frailty != "own":
            return super().linear_predictor(rows)
        if not self.frailty_is_offset:
            raise ValueError(
                "Here a frailty multiplies the hazard, and is no part of the predictor. Use "
                "frailty='none'."
            )
        return super().linear_predictor(rows) + self.log_frailty_of(rows)

    def has_one_predictor(self, rows: NewRows) -> bool:
        """Whether the linear predictor alone puts the rows in order of risk, at all times."""
        has_separate_frailty = rows.frailty == "own" and not self.frailty_is_offset
        return rows.cure_exog is None and not has_separate_frailty
