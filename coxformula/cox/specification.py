"""What the Cox model supplies to a fit."""

from __future__ import annotations

from coxformula.base.specification import Specification
from coxformula.common.messages import choice, few, rows
from coxformula.cox.data import DataInMemory
from coxformula.cox.likelihood import CoxLikelihood
from coxformula.cox.partitioned import DataInPartitions
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError


def tie_method(ties: str) -> str:
    ties = choice("ties", ties, ("breslow", "efron", "exact", "discrete"))
    return "exact" if ties == "discrete" else ties


class CoxSpecification(Specification):
    likelihood: CoxLikelihood

    def __init__(self, frame: ModelFrame, ties: str) -> None:
        self.ties = tie_method(ties)
        super().__init__(frame, ties=self.ties)
        sample = frame.sample
        if (
            self.ties == "exact"
            and sample is not None
            and (odd := sample.case_weights() != 1).any()
        ):
            raise DataError(
                "ties='exact' takes weights of 0 and 1 only, and "
                f"{self.design.plan.roles['weights'].label!r} is {few(sample.case_weights()[odd])} "
                f"in {rows(sample.index, odd)}. Use ties='efron', or repeat the rows."
            )

    def build_likelihood(self) -> CoxLikelihood:
        if self.frame.is_partitioned:
            return CoxLikelihood(DataInPartitions(self.frame, self.ties), self.ties)
        return CoxLikelihood(
            DataInMemory(self.sample, self.ties, self.design.plan.time_tol), self.ties
        )

    def check_covariance(self, cov_type: str) -> None:
        if cov_type != "nonrobust":
            self.likelihood.require_row_scores("A robust or clustered covariance")
        super().check_covariance(cov_type)
