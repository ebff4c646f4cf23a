"""The regularisation path of a Cox model: elastic-net fits for falling alpha, cross-validated."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.base.wrapper import wrapped
from coxformula.common.messages import format_values, holding_warnings, warn
from coxformula.common.types import Array, Values
from coxformula.cox.penalized import PenalizedResults
from coxformula.cox.penalty import (
    DEFAULT_MAXITER,
    DEFAULT_TOL,
    CoxLoss,
    ElasticNetPenalty,
    penalized_estimate,
)
from coxformula.cox.specification import CoxSpecification
from coxformula.exceptions import ConvergenceWarning, InferenceWarning
from coxformula.inference.elastic_net import ElasticNet
from coxformula.numerics.groups import is_nested
from coxformula.sampling.clusters import independent_units
from coxformula.storage import Saved, storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_DEFAULT_ALPHAS = 60


@storable("regularization path")
@dataclass(eq=False, repr=False)
class RegularizationPath(Saved):
    """Penalised Cox fits for falling values of alpha; from `CoxPHModel.regularization_path`.

    Attributes
    ----------
    alphas : ndarray
        The penalties, from the largest to the smallest.
    params : DataFrame
        The coefficients in the units of the data, with a row for each alpha.
    deviance : Series or None
        The cross-validated partial-likelihood deviance per event, for each alpha. None without
        ``cv``.
    deviance_se : Series or None
        The standard error of ``deviance``, from its variation between the folds.
    """

    params: pd.DataFrame
    _validated: Array | None  # the deviance and its standard error, shape (2, n_alphas)
    _model: SpecifiedModel
    _settings: dict[str, Any]  # the keywords of ``ElasticNetPenalty``

    def __post_init__(self) -> None:
        self.alphas = self.params.index.to_numpy()
        self.deviance: pd.Series | None = None
        self.deviance_se: pd.Series | None = None
        if self._validated is not None:
            deviance, se = self._validated
            self.deviance = pd.Series(deviance, index=self.params.index)
            self.deviance_se = pd.Series(se, index=self.params.index)

    def _deviance_and_se(self) -> tuple[Array, Array]:
        if self._validated is None:
            raise ValueError("This needs cross-validation. Pass cv=10 to regularization_path.")
        deviance, se = self._validated
        return deviance, se

    @property
    def alpha_min(self) -> float:
        """The alpha with the least cross-validated deviance."""
        deviance, _ = self._deviance_and_se()
        return float(self.alphas[deviance.argmin()])

    @property
    def alpha_1se(self) -> float:
        """The largest alpha whose deviance is within one standard error of the least."""
        deviance, se = self._deviance_and_se()
        best = deviance.argmin()
        is_within_one_se = deviance <= deviance[best] + se[best]
        return float(self.alphas[is_within_one_se].max())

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
        if alpha is None:
            alpha = self.alpha_min
        alpha = float(_checked_alphas([alpha])[0])
        with holding_warnings():  # the path has given them already
            penalty = ElasticNetPenalty(self._model.data.specification, **self._settings)

        nearest_on_path = np.abs(np.log(self.alphas / alpha)).argmin()
        start = self.params.to_numpy()[nearest_on_path]
        estimate = penalized_estimate(penalty, alpha, start)
        return wrapped(PenalizedResults(self._model, estimate))

    def plot(self, ax: Axes | Sequence[Axes] | None = None) -> Axes | Array:
        """Draw the coefficients against alpha; and beside them any cross-validated deviance.

        Parameters
        ----------
        ax : Axes or two Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        Axes, or an array of two
            Two if the path was cross-validated.
        """
        from coxformula.graphics.bands import draw_regularization_path

        if self.deviance is None:
            return draw_regularization_path(ax, self.params, scores=None, chosen={})
        marked_alphas = {"alpha_min": self.alpha_min, "alpha_1se": self.alpha_1se}
        return draw_regularization_path(ax, self.params, self._deviance_and_se(), marked_alphas)

    def __repr__(self) -> str:
        text = f"{len(self.alphas)} alphas from {self.alphas[0]:.4g} to {self.alphas[-1]:.4g}"
        if self.deviance is not None:
            text += f"; alpha_min {self.alpha_min:.4g}"
        return f"<RegularizationPath: {text}>"


def fit_regularization_path(
    model: SpecifiedModel,
    settings: dict[str, Any],
    alphas: ArrayLike | None,
    cv: Values,
    seed: int | np.random.Generator | None,
) -> RegularizationPath:
    """The path of a Cox model, with the arguments of `CoxPHModel.regularization_path`.

    ``settings`` holds the keywords of ``ElasticNetPenalty``. The path ends early at an alpha for
    which a fit does not converge, whether to all rows or in cross-validation.
    """
    if seed is not None and not isinstance(cv, numbers.Integral):
        raise ValueError("seed draws the folds, and has no effect unless cv is their number.")
    spec = cast(CoxSpecification, model.data.specification)
    penalty = ElasticNetPenalty(spec, **settings)
    folds = None if cv is None else _assign_folds(spec, cv, seed)
    if alphas is None:
        alphas = _default_alphas(penalty)
    alphas = _checked_alphas(alphas)

    coefficients = _fit_path(penalty, alphas, penalty.loss)
    n_alphas = len(coefficients)
    deviance_and_se = None
    if folds is not None:
        deviance_and_se = _cross_validate(penalty, alphas[:n_alphas], folds)
        n_alphas = deviance_and_se.shape[1]

    params = pd.DataFrame(
        coefficients[:n_alphas],
        index=pd.Index(alphas[:n_alphas], name="alpha"),
        columns=spec.names,
    )
    return RegularizationPath(params, deviance_and_se, model, settings)


def _default_alphas(penalty: ElasticNetPenalty) -> Array:
    """Penalties evenly spaced in their logarithm, from one that leaves a lasso empty."""
    spec = penalty.spec
    has_more_columns_than_events = len(spec.names) > spec.design.n_events
    smallest_ratio = 1e-2 if has_more_columns_than_events else 1e-3
    if penalty.is_nearly_ridge:  # which starts far higher
        smallest_ratio = smallest_ratio**2

    # Start just above the largest, so that rounding lets no coefficient in.
    return penalty.largest_alpha() * np.geomspace(1 + 1e-9, smallest_ratio, _N_DEFAULT_ALPHAS)


def _checked_alphas(alphas: ArrayLike) -> Array:
    """The distinct penalties, from the largest to the smallest. Each must be positive."""
    values = np.atleast_1d(np.asarray(alphas, dtype=float))
    is_in_range = np.all((values > 0) & (values < np.inf))
    if values.ndim > 1 or len(values) == 0 or not is_in_range:
        raise ValueError(
            f"Each alpha of a path must be a positive number; got {format_values(values.ravel())}."
        )
    return np.unique(values)[::-1]


def _fit_path(penalty: ElasticNetPenalty, alphas: Array, loss: CoxLoss) -> Array:
    """The coefficients at each alpha until a fit fails to converge, shape (n_fitted, n_params).

    Each fit starts from the one before.
    """
    solver = ElasticNet(
        loss, start=np.zeros(len(loss.sd)), tol=DEFAULT_TOL, maxiter=DEFAULT_MAXITER
    )
    coefficients = []
    for alpha in alphas:
        beta = penalty.solve(solver, alpha, loss)
        if not solver.converged:
            warn(
                f"The path ends before alpha = {alpha:.4g}, where the fit did not converge.",
                ConvergenceWarning,
            )
            break
        coefficients.append(beta)

    if not coefficients:
        raise ValueError("No fit converged. The terms without a penalty may separate the data.")
    return np.array(coefficients)


def _assign_folds(
    spec: CoxSpecification,
    cv: Values,
    seed: int | np.random.Generator | None,
) -> Array:
    """Each row's fold, counted from 0, shape (n_rows,). Clusters and subjects stay whole.

    ``cv`` is the number of random folds, or the user's label of each row's fold.
    """
    sample = spec.sample
    units = independent_units(sample.units(), len(sample))

    if not isinstance(cv, numbers.Integral):
        folds = spec.frame.label_codes(cv, "cv")
        if not folds.any() or not is_nested(units, folds):
            raise ValueError(
                "cv needs two or more folds, each with its clusters and subjects whole."
            )
        return folds

    if sample.start is not None and not sample.units():
        warn(
            "Start-stop rows are assigned to folds independently. If a subject has several, name "
            "it with id=.",
            InferenceWarning,
        )
    n_folds = int(cv)
    n_units = units.max() + 1
    if not 2 <= n_folds <= n_units:
        raise ValueError(f"cv must be from 2 to the {n_units:,} rows or clusters; got {cv!r}.")
    fold_of_unit = np.random.default_rng(seed).permutation(n_units) % n_folds
    return np.asarray(fold_of_unit[units])


def _cross_validate(penalty: ElasticNetPenalty, alphas: Array, folds: Array) -> Array:
    """The cross-validated deviance per event, above its standard error; shape (2, n_fitted).

    Let dev_k be the deviance of fold k, and d_k its weighted number of events. Then

        deviance = sum(dev_k) / sum(d_k)
        se^2     = sum(d_k (dev_k / d_k - deviance)^2) / sum(d_k) / (K - 1),

    where the second line is over the K folds that have events. The result covers the first
    n_fitted alphas, at which every fold's fit converged.
    """
    sample = penalty.spec.sample
    fold_events = np.bincount(folds, weights=sample.case_weights() * sample.event)
    if np.count_nonzero(fold_events) < 2:
        raise ValueError("One fold holds every event. Use other folds.")

    by_fold = [_fold_deviances(penalty, alphas, folds == fold) for fold in range(len(fold_events))]
    n_fitted = min(len(deviances) for deviances in by_fold)
    fold_deviances = np.array([deviances[:n_fitted] for deviances in by_fold])
    total_events = fold_events.sum()
    deviance = fold_deviances.sum(axis=0) / total_events

    has_events = fold_events > 0
    deviances_per_event = fold_deviances[has_events] / fold_events[has_events, None]
    sum_of_squares = fold_events[has_events] @ (deviances_per_event - deviance) ** 2
    se = np.sqrt(sum_of_squares / total_events / (has_events.sum() - 1))
    return np.array([deviance, se])


def _fold_deviances(penalty: ElasticNetPenalty, alphas: Array, is_held_out: Array) -> list[float]:
    """One fold's deviance at each alpha, as in Verweij and van Houwelingen (1993).

    For beta fitted to the rows outside the fold, it is -2 times what the fold adds to their log
    partial likelihood: -2 [loglike of all rows - loglike of the training rows].
    """
    spec = penalty.spec
    training_sample = spec.sample.take(np.flatnonzero(~is_held_out))
    training_loss = CoxLoss(training_sample, spec.ties, spec.design.formula.time_tol)
    return [
        2 * (training_loss.loglike(beta) - penalty.loss.loglike(beta))
        for beta in _fit_path(penalty, alphas, training_loss)
    ]
