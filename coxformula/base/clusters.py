"""Which rows form the clusters of a clustered covariance, in every family."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

from coxformula.base.specification import Specification
from coxformula.common.messages import warn
from coxformula.common.types import Array
from coxformula.design.terms.frailty import Frailty
from coxformula.exceptions import InferenceWarning
from coxformula.numerics.groups import is_nested
from coxformula.sampling.choice import CovarianceChoice

_Specification = TypeVar("_Specification", bound=Specification)


def with_clusters(specification: _Specification, covariance: CovarianceChoice) -> _Specification:
    """The specification with the clusters that the covariance needs.

    They are those that the user named; else the subjects or the groups that share a frailty,
    whichever hold the others.
    """
    frame = specification.frame
    formula = frame.design.formula
    if covariance.groups is not None:
        return specification.with_frame(frame.with_clusters(covariance.groups))
    if covariance.cov_type != "cluster" or formula.clusters:
        return specification

    subjects = None if frame.sample is None else frame.sample.subjects
    frailty_groups = specification.frame.frailty_groups()
    if not frailty_groups:
        clustered = frame.with_cluster_codes(formula.roles["id"], subjects, are_subjects=True)
        return specification.with_frame(clustered)

    if subjects is not None and _is_coarser_than_all(subjects, frailty_groups):
        return specification.with_frame(frame.with_cluster_codes(formula.roles["id"], subjects))

    term = _outermost(frailty_groups)
    assert term.expression is not None
    if subjects is not None and not is_nested(subjects, frailty_groups[term]):
        warn(
            f"Some subjects of {formula.roles['id'].label!r} move between the groups of "
            f"{term.label}. The standard errors are clustered by those groups, and take a "
            "subject's rows in different ones as independent.",
            InferenceWarning,
        )
    expression = replace(term.expression, label=term.name)
    return specification.with_frame(frame.with_cluster_codes(expression, frailty_groups[term]))


def _is_coarser_than_all(subjects: Array, frailty_groups: dict[Frailty, Array]) -> bool:
    """Whether each frailty's groups divide the subjects further, as into spells."""
    return all(
        is_nested(codes, subjects) and codes.max() > subjects.max()
        for codes in frailty_groups.values()
    )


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
    for term, codes in specification.frame.frailty_groups().items():
        if not all(is_nested(codes, clusters) for clusters in specification.sample.clusters):
            raise ValueError(
                f"The clusters cut across the groups of {term.label}, whose rows are "
                "dependent. Cluster by those groups, or by larger ones that hold them whole."
            )
