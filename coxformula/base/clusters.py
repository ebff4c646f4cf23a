"""Which rows form the clusters of a clustered covariance, in every family."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from coxformula.base.specification import Specification
from coxformula.common.types import Array
from coxformula.design.terms.frailty import Frailty
from coxformula.inference.group_design import is_nested
from coxformula.inference.sandwich import CovarianceChoice

_Specification = TypeVar("_Specification", bound=Specification)


def with_clusters(specification: _Specification, covariance: CovarianceChoice) -> _Specification:
    """The specification with the clusters that the covariance needs.

    They are those that the user named; else the groups that share a frailty; else the subjects.
    """
    frame = specification.frame
    formula = frame.design.formula
    if covariance.groups is not None:
        return specification.with_frame(frame.with_clusters(covariance.groups))
    if covariance.cov_type != "cluster" or formula.clusters:
        return specification

    frailty_groups = specification.frailty_groups()
    if frailty_groups:
        term = _outermost(frailty_groups)
        assert term.expression is not None
        expression = replace(term.expression, label=term.name)
        return specification.with_frame(frame.with_cluster_codes(expression, frailty_groups[term]))

    subjects = None if frame.sample is None else frame.sample.subjects
    return specification.with_frame(frame.with_cluster_codes(formula.roles["id"], subjects))


def _outermost(frailty_groups: dict[Frailty, Array]) -> Frailty:
    """The frailty whose groups hold those of all the others."""
    for term, codes in frailty_groups.items():
        if all(is_nested(other, codes) for other in frailty_groups.values()):
            return term
    raise ValueError(
        "Crossed frailties leave no independent clusters, so they have no robust standard errors. "
        "Pass cov_type='nonrobust'."
    )


def check_clusters_hold_frailties(specification: Specification) -> None:
    """Rows that share a frailty are dependent, so they must be in one cluster."""
    for term, codes in specification.frailty_groups().items():
        if not all(is_nested(codes, clusters) for clusters in specification.sample.clusters):
            raise ValueError(
                f"The clusters cut across the groups of {term.label}, whose rows are "
                "dependent. Cluster by those groups, or by larger ones that hold them whole."
            )
