"""The sampling designs, a line each: what is independent, and what a weight means."""

from dataclasses import dataclass, field

import coxformula as cf


@dataclass
class Design:
    """How the rows were drawn, in the arguments that say so.

    Attributes
    ----------
    options : dict
        The estimator's.
    cov_type : str, optional
        Only a model takes one.
    term : str
        The formula's, with a slot for the case's column of clusters.
    """

    options: dict = field(default_factory=dict)
    cov_type: str | None = None
    term: str = ""


DESIGNS = {
    "model-based": Design(),
    "robust rows": Design(cov_type="robust"),
    "clusters": Design(term="cluster({cluster})"),
    "sampling weights": Design({"weights": "w", "weight_type": "sampling"}),
    "frequency weights": Design({"weights": "k"}),
    "declared frequencies": Design({"weights": "k", "weight_type": "frequency"}),
    "robust frequencies": Design({"weights": "k", "weight_type": "frequency"}, cov_type="robust"),
    "clustered frequencies": Design({"weights": "k"}, term="cluster({cluster})"),
    "survey": Design({"survey": cf.SurveyDesign(psu="psu", strata="region", weights="w")}),
    "jackknife": Design(cov_type="jackknife", term="cluster(psu)"),
}
