"""The sampling design of some rows, from their formula's weights, clusters and survey."""

from __future__ import annotations

from coxformula.common.types import Array
from coxformula.design.design import Design
from coxformula.exceptions import DataError
from coxformula.inference.estimate import Estimate
from coxformula.numerics.groups import is_nested
from coxformula.risksets.sample import Sample
from coxformula.sampling.clusters import ClusterSample
from coxformula.sampling.design import SamplingDesign


def weight_type_in_use(design: Design, default: str) -> str | None:
    """Whether the weights are "frequency" or "sampling" weights; None if there are none.

    The ``default`` holds for whole numbers whose type the user did not give. Regression models
    take it from ``Specification.weight_type``, and curves from ``GroupedSample.weight_type``.
    """
    if "weights" not in design.formula.roles:
        return None
    if design.has_sampling_weights:
        return "sampling"
    return design.formula.weight_type or default


def sampling_design(
    design: Design,
    sample: Sample,
    weight_type: str | None,
    *,
    clusters: list[Array],
    subjects: Array | None,
) -> SamplingDesign:
    """The survey's design; or else that of the clusters, of the subjects, or of the rows."""
    if design.survey is not None:
        return design.survey.design_of(sample)
    if clusters:
        return ClusterSample(len(sample), clusters)
    frequency_weights = sample.weights if weight_type == "frequency" else None
    return ClusterSample.of_subjects(len(sample), subjects, frequency_weights)


def check_frequencies_of_subjects(design: Design, sample: Sample, subjects: Array | None) -> None:
    """Where subjects are the independent units, a declared frequency weight repeats a whole one."""
    formula = design.formula
    if formula.weight_type != "frequency" or subjects is None or sample.weights is None:
        return
    if not is_nested(subjects, sample.weights):
        raise DataError(
            f"The frequency weight {formula.roles['weights'].label!r} changes within a subject, "
            "and a robust variance needs the number of subjects that each history stands for. Give "
            "a subject one weight, or pass weight_type='sampling'."
        )


def likelihood_holds(design: Design, estimate: Estimate) -> bool:
    """Whether a frailty model's likelihood is that of the data, as its tests and intervals need.

    It is not under sampling weights, nor if the clusters are larger than the frailty's groups.
    Each group lies within one cluster, so that is where there are fewer clusters than groups.
    """
    if estimate.weight_type == "sampling":
        return False
    if not estimate.n_clusters:
        return True
    n_groups = [
        len(design.group_levels[term.label])
        if term.is_shared
        else design.n_subjects or design.n_rows
        for term in design.formula.frailties()
    ]
    return min(estimate.n_clusters) >= min(n_groups)


def note_on_weights(design: Design, weight_type: str | None) -> list[str]:
    """A sentence that says what the weights mean, if there are any."""
    if weight_type is None:
        return []
    return [f"The weights {design.formula.roles['weights'].label!r} are {weight_type} weights."]
