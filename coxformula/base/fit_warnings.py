"""What a reader of the estimates must know, for both the warnings and the summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from coxformula.common.messages import count, few, show
from coxformula.common.types import Array
from coxformula.design.coding import Coding
from coxformula.exceptions import InferenceWarning, SeparationWarning
from coxformula.inference.estimate import Estimate
from coxformula.inference.sandwich import few_clusters

_MIXING = ("cure_", "log_frailty[", "log_odds[")


class Failure(NamedTuple):
    """Why a fit that Newton's method took for converged is no proper maximum."""

    message: str
    is_separation: bool = False


def fit_warnings(
    found: Estimate, names: Sequence[str], coding: Coding
) -> list[tuple[str, type[Warning]]]:
    messages: list[tuple[str, type[Warning]]] = []
    messages += [(text, InferenceWarning) for text in found.settings.get("cautions", ())]
    mixing = [
        name for name, sign in zip(names, found.divergence) if sign and name.startswith(_MIXING)
    ]
    if mixing and not set(mixing) & set(coding.names):
        message = (
            f"The fit is on a boundary: {few(mixing)} runs to infinity, as when no one is cured, "
            "or one type never fails. It has no standard error. Fit the simpler model that this "
            "implies."
        )
        messages.append((message, SeparationWarning))
    elif found.divergence.any():
        message = (
            f"The data separate: {_cause(found.divergence, names, coding)}. An infinite "
            "coefficient has no standard error or Wald test. Use lr_test or "
            "conf_int(method='profile'), merge the level with another, or in a Cox model "
            "fit(firth=True)."
        )
        messages.append((message, SeparationWarning))
    elif "failure" in found.settings:
        message, is_separation = found.settings["failure"]
        messages.append((message, SeparationWarning if is_separation else ConvergenceWarning))
    elif not found.retvals["converged"]:
        message = (
            f"The fit did not converge in {count(found.retvals['iterations'], 'iteration')}, so "
            "these are not the maximum-likelihood estimates. Raise maxiter, try other "
            "start_params, or simplify the model."
        )
        messages.append((message, ConvergenceWarning))
    if negative := [name for name, variance in zip(names, found.cov.diagonal()) if variance < 0]:
        message = (
            f"The two-way clustered variance of {few(negative)} is negative, as can happen with "
            "few clusters. Cluster by one variable."
        )
        messages.append((message, InferenceWarning))
    elif found.n_clusters and min(found.n_clusters) <= len(names):
        message = (
            f"With {min(found.n_clusters)} clusters for {count(len(names), 'parameter')}, the "
            "clustered covariance is unreliable, and joint tests may be undefined."
        )
        messages.append((message, InferenceWarning))
    elif found.n_clusters and (message := few_clusters(min(found.n_clusters))):
        messages.append((message, InferenceWarning))
    return messages


def _cause(signs: Array, names: Sequence[str], coding: Coding) -> str:
    for term, levels in coding.levels.items() if list(names[:1]) == coding.names[:1] else ():
        own = signs[: len(coding.terms)][np.array(coding.terms, dtype=object) == term]
        if len(own) == len(levels) - 1 > 1 and abs(own.sum()) == len(own):
            reference = coding.reference_level(term)
            if reference is not None:
                return (
                    f"every coefficient of {term!r} runs to infinity, as when its reference level "
                    f"{show(reference)} has no event"
                )
    runs = [
        f"{name!r} to {'+' if sign > 0 else '-'}inf" for name, sign in zip(names, signs) if sign
    ]
    more = f" and {len(runs) - 3:,} more" * (len(runs) > 3)
    return (
        f"a coefficient runs to infinity ({', '.join(runs[:3])}{more}), as when a level has no "
        "event, or a covariate orders the times"
    )
