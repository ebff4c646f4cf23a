"""A path of penalised fits, with cross-validation."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from coxformula.base.results import wrapped
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.common.messages import few, holding_warnings, warn
from coxformula.common.types import Array, Values
from coxformula.cox.penalized import PenalizedResults
from coxformula.cox.penalty import (
    MOST_STEPS,
    TOLERANCE,
    CoxLoss,
    ElasticNetPenalty,
    penalized_estimate,
)
from coxformula.cox.specification import CoxSpecification
from coxformula.exceptions import ConvergenceWarning, InferenceWarning
from coxformula.inference.elastic_net import ElasticNet
from coxformula.inference.group_design import is_nested
from coxformula.inference.sandwich import linked_units
from coxformula.storage import Saved, storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@storable("regularization path")
@dataclass(eq=False, repr=False)
class RegularizationPath(Saved):
    """Penalised Cox fits for falling values of alpha; from `CoxPHModel.regularization_path`.

    Attributes
    ----------
    alphas : ndarray
    params : DataFrame
        A row an alpha, in the units of the data.
    deviance, deviance_se : Series or None
        With ``cv``: the cross-validated deviance for an event, and its error between the folds.
    """

    params: pd.DataFrame
    _validated: Array | None
    _model: Any
    _settings: dict[str, Any]

    def __post_init__(self) -> None:
        self.alphas, scores = self.params.index.to_numpy(), self._validated
        self.deviance, self.deviance_se = (
            None if scores is None else pd.Series(scores[k], self.params.index) for k in (0, 1)
        )

    def _scores(self) -> tuple[Array, Array]:
        if self._validated is None:
            raise ValueError("This needs cross-validation. Pass cv=10 to regularization_path.")
        return self._validated[0], self._validated[1]

    @property
    def alpha_min(self) -> float:
        """The alpha with the least cross-validated deviance."""
        return float(self.alphas[self._scores()[0].argmin()])

    @property
    def alpha_1se(self) -> float:
        """The largest alpha whose deviance is within one standard error of the least."""
        deviance, se = self._scores()
        return float(self.alphas[deviance <= (deviance + se)[deviance.argmin()]].max())

    def results(self, alpha: float | None = None) -> PenalizedResults:
        """The fit at one penalty.

        Parameters
        ----------
        alpha : float, optional
            Any positive value, on the path or not. By default ``alpha_min``.

        Returns
        -------
        PenalizedResults
        """
        alpha = float(_checked_alphas([self.alpha_min if alpha is None else alpha])[0])
        with holding_warnings():  # the path has given them already
            penalty = ElasticNetPenalty(self._model.data.specification, **self._settings)
        start = self.params.to_numpy()[np.abs(np.log(self.alphas / alpha)).argmin()]
        return wrapped(PenalizedResults(self._model, penalized_estimate(penalty, alpha, start)))

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes | Array:
        """Draw the coefficients against alpha; and beside them any cross-validated deviance.

        Parameters
        ----------
        ax : Axes or two Axes, optional

        Returns
        -------
        Axes, or an array of two
        """
        from coxformula.graphics.bands import draw_path

        chosen = (
            {}
            if self.deviance is None
            else {"alpha_min": self.alpha_min, "alpha_1se": self.alpha_1se}
        )
        return draw_path(ax, self.params, self._scores() if chosen else None, chosen)

    def __repr__(self) -> str:
        best = "" if self.deviance is None else f"; alpha_min {self.alpha_min:.4g}"
        span = f"from {self.alphas[0]:.4g} to {self.alphas[-1]:.4g}"
        return f"<RegularizationPath: {len(self.alphas)} alphas {span}{best}>"


def _checked_alphas(alphas: Any) -> Array:
    values = np.atleast_1d(np.asarray(alphas, dtype=float))
    if values.ndim > 1 or not len(values) or not np.all((values > 0) & (values < np.inf)):
        raise ValueError(
            f"Each alpha of a path must be a positive number; got {few(values.ravel())}."
        )
    return np.unique(values)[::-1]


def _walk(penalty: ElasticNetPenalty, alphas: Array, loss: CoxLoss) -> Array:
    solver, found = ElasticNet(loss, np.zeros(len(loss.sd)), TOLERANCE, MOST_STEPS), []
    for alpha in alphas:
        params = penalty.solve(solver, alpha, loss)
        if not solver.converged:
            warn(
                f"The path ends before alpha = {alpha:.4g}, where the fit did not converge.",
                ConvergenceWarning,
            )
            break
        found.append(params)
    if not found:
        raise ValueError("No fit converged. The terms without a penalty may separate the data.")
    return np.array(found)


def _folds(spec: CoxSpecification, cv: Values, seed: Any) -> Array:
    sample = spec.sample
    units = linked_units(sample.units(), len(sample))
    if not isinstance(cv, numbers.Integral):
        folds = spec.frame.labels_of(cv, "cv")
        if not folds.any() or not is_nested(units, folds):
            raise ValueError(
                "cv needs two or more folds, each with its clusters and subjects whole."
            )
        return folds
    if sample.start is not None and not sample.units():
        warn(
            "Each start-stop row is drawn into a fold alone. If a subject has several, name it "
            "with id=.",
            InferenceWarning,
        )
    if not 2 <= int(cv) <= units.max() + 1:
        raise ValueError(
            f"cv must be from 2 to the {units.max() + 1:,} rows or clusters; got {cv!r}."
        )
    return np.asarray(np.random.default_rng(seed).permutation(units.max() + 1)[units] % int(cv))


def _cross_validate(penalty: ElasticNetPenalty, alphas: Array, folds: Array) -> Array:
    """Verweij and van Houwelingen: what each fold adds to the likelihood of the others' fit."""
    spec, deviances = penalty.spec, []
    events = np.bincount(folds, spec.sample.case_weights() * spec.sample.event)
    if np.count_nonzero(events) < 2:
        raise ValueError("One fold holds every event. Use other folds.")
    for fold in range(len(events)):
        loss = CoxLoss(
            spec.sample.take(np.flatnonzero(folds != fold)), spec.ties, spec.design.plan.time_tol
        )
        deviances.append(
            [2 * (loss.loglike(b) - penalty.loss.loglike(b)) for b in _walk(penalty, alphas, loss)]
        )
    table = np.array([own[: min(map(len, deviances))] for own in deviances])
    mean, has_events = table.sum(axis=0) / events.sum(), events > 0
    squares = events[has_events] @ (table[has_events] / events[has_events, None] - mean) ** 2
    return np.array([mean, np.sqrt(squares / events.sum() / (has_events.sum() - 1))])


def path_of(
    model: SpecifiedModel, settings: dict[str, Any], alphas: Any, cv: Values, seed: Any
) -> RegularizationPath:
    spec = cast(CoxSpecification, model.data.specification)
    if seed is not None and not isinstance(cv, numbers.Integral):
        raise ValueError("seed draws the folds, and has no effect unless cv is their number.")
    penalty, folds = (
        ElasticNetPenalty(spec, **settings),
        None if cv is None else _folds(spec, cv, seed),
    )
    if alphas is None:
        share = 1e-2 if len(spec.names) > spec.design.n_events else 1e-3
        alphas = penalty.largest_alpha() * np.geomspace(
            1 + 1e-9, share**2 if penalty.L1_wt < 1e-3 else share, 60
        )
    alphas = _checked_alphas(alphas)
    params = _walk(penalty, alphas, penalty.loss)
    scores = None if folds is None else _cross_validate(penalty, alphas[: len(params)], folds)
    size = len(params) if scores is None else scores.shape[1]
    table = pd.DataFrame(params[:size], pd.Index(alphas[:size], name="alpha"), spec.names)
    return RegularizationPath(table, scores, model, settings)
