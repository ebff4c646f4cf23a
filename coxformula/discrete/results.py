"""The results of a discrete-time fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from coxformula.base.predictions import ProportionalHazards
from coxformula.base.statsmodels_internals import SpecifiedModel
from coxformula.base.summary import Description
from coxformula.common.limits import check_size
from coxformula.common.messages import few
from coxformula.common.types import Array
from coxformula.cox.baseline import GroupEffects
from coxformula.curves.steps import StepCurves
from coxformula.curves.steptable import StepTable
from coxformula.design.newdata import NewRows
from coxformula.discrete.absorbed import AbsorbedLikelihood
from coxformula.discrete.specification import PeriodSpecification
from coxformula.distributed.entry import map_partitions
from coxformula.inference.estimate import Estimate
from coxformula.numerics.arrays import chunks
from coxformula.numerics.jet import Jet, log_sum_exp
from coxformula.parametric.heterogeneity import MixedResults
from coxformula.parametric.mixing import MassPoints, mixing_of
from coxformula.risksets.timegrid import TimeGrid
from coxformula.storage import storable


@storable("discrete-time results")
class DiscreteTimeResults(ProportionalHazards, MixedResults):
    """The results of `DiscreteTimeModel.fit`. They have the attributes and tests of `CoxPHResults`.

    ``params`` holds the coefficients, then the baseline, then any frailty. Curves step at the end
    of each period, and ``cumhaz`` is minus their logarithm.
    """

    _spec: PeriodSpecification
    _title = "Discrete-Time Hazard Regression"
    _rows_at_once = 2000
    _keeps = {"effects": "_effects"}
    _for_curves = ("effects", "posterior")
    _map_partitions = staticmethod(map_partitions)

    def __init__(self, model: SpecifiedModel, estimate: Estimate) -> None:
        super().__init__(model, estimate)
        self._ratio_name = "odds ratio" if self._spec.link == "logit" else "hazard ratio"
        self._predictions = ("linear", self._ratio_name.replace(" ", "_"), "survival", "cumhaz")

    @cached_property
    def _effects(self) -> GroupEffects | None:
        terms = self._spec.design.plan.groupings
        if not terms or self._spec.frailty:
            return None
        return cast(AbsorbedLikelihood, self._spec.likelihood).effects(
            self._estimate.params, [term.label for term in terms]
        )

    def _describe(self, alpha: float) -> Description:
        about, baseline = super()._describe(alpha), self._spec.baseline
        about.facts[:0] = [("Link:", self._spec.link), ("Baseline:", baseline.title)]
        if len(always := baseline.periods[(baseline.certain > 0).any(axis=1)]):
            about.notes.append(
                f"All who are at risk fail in period {few(always)}: its hazard is 1, with no "
                f"parameter."
            )
        if (baseline.certain < 0).any() or np.any(np.diff(baseline.periods) > 1):
            about.notes.append("Where no one fails the hazard is 0, with no parameter.")
        if self._effects is not None:
            about.notes.append(
                f"Absorbed: {few([term.name for term in self._spec.design.plan.groupings])}."
            )
        return about

    def _check_nested(self, restricted: DiscreteTimeResults) -> None:
        if not isinstance(restricted, DiscreteTimeResults) or (
            self._spec.link,
            self._spec.mixing_name,
        ) != (restricted._spec.link, restricted._spec.mixing_name):
            raise ValueError(
                "This test needs two discrete-time fits with one link and one frailty. Compare "
                "their AIC."
            )

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The exponentials of the coefficients, under ``link="logit"``.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            A row a covariate: ``estimate``, ``lower``, ``upper`` and ``pvalue``.
        """
        if self._spec.link != "logit":
            raise ValueError("Under link='cloglog' the ratios are of hazards. Use hazard_ratios.")
        return self._ratios(alpha)

    def fixed_effects(self) -> pd.DataFrame:
        """The absorbed effects, on the scale of the link.

        Returns
        -------
        DataFrame
            ``term``, ``level`` and ``estimate``. The baseline is that of the levels at zero.
        """
        if self._effects is None:
            raise ValueError("The formula has no absorb() term.")
        design, estimates = self._spec.design, self._effects.estimates
        columns = (
            {
                "term": t.name,
                "level": design.group_levels[t.label].to_flat_index(),
                "estimate": estimates[t.label],
            }
            for t in design.plan.groupings
        )
        return pd.concat(map(pd.DataFrame, columns), ignore_index=True)

    def baseline_hazard(self) -> pd.DataFrame:
        """The probability of failing in each period, at covariates, offset and log frailty zero.

        Returns
        -------
        DataFrame
            ``time``, ``hazard`` and ``survival``, and ``stratum`` if any.
        """
        new, periods, design = self._baseline_rows(), self._spec.baseline.periods, self._spec.design
        every = np.arange(periods[0], periods[-1] + 1)
        jumps = np.zeros((len(new.index), len(every)))
        jumps[:, periods - periods[0]] = self._jumps(self._by_period(new)(self._point))
        table = pd.DataFrame(
            {
                "time": np.tile(every, len(jumps)),
                "hazard": -np.expm1(-jumps).ravel(),
                "survival": np.exp(-jumps.cumsum(axis=1)).ravel(),
            }
        )
        return (
            table
            if design.strata_levels is None
            else table.assign(stratum=new.index.repeat(len(every)))
        )

    def _linear(self, new: NewRows) -> Array:
        return super()._linear(new) + (
            0 if self._effects is None else self._effects.log_hazard(new)
        )

    @property
    def _point(self) -> Array:
        """The parameters; and last, in standard units, the error of a row's absorbed effects."""
        return np.append(self._estimate.params, 0)

    def _by_period(self, new: NewRows) -> Callable[[Array], Array]:
        """The link of each row's hazard in each period, as a function of the parameters."""
        found, width, baseline = self._estimate, new.exog.shape[1], self._spec.baseline
        slopes, effects = (
            np.pad(new.exog, ((0, 0), (0, len(found.params) + 1 - width))),
            self._effects,
        )
        if effects is not None and effects.slopes is not None:
            for label, codes in new.groups.items():
                slopes[:, :-1] -= effects.slopes[label][codes]
                slopes[:, -1] = np.sqrt(slopes[:, -1] ** 2 + effects.variances[label][codes])
        linear = self._linear(new)

        def link(point: Array) -> Array:
            own = (found.to_reported @ point[:-1])[width : width + len(baseline.names)]
            return np.asarray(
                (linear + slopes @ (point - self._point))[:, None]
                + baseline.values(own).T[new.stratum_codes()]
            )

        return link

    def _jumps(self, link: Array) -> Array:
        """Minus the log probability of surviving each period."""
        with np.errstate(over="ignore"):
            return np.logaddexp(0, link) if self._spec.link == "logit" else np.exp(link)

    def _cumhaz(self, link: Array, point: Array, frailty: str) -> Array:
        total = self._jumps(link).cumsum(axis=1)
        if frailty != "marginal":
            return total
        mixing, params = (
            mixing_of(self._spec.mixing_name),
            Jet.variables(list(point[self._mixing_places]), False),
        )
        with np.errstate(all="ignore"):
            if isinstance(mixing, MassPoints):
                logs = log_sum_exp(
                    [
                        share - self._jumps(link + u.value).cumsum(axis=1)
                        for u, share in mixing.points(params)
                    ]
                )
            else:
                logs = mixing.log_moment(np.array(0), Jet(total), params)
        return np.where(np.isinf(total) | (total == 0), total, -logs.value)

    def _step_curves(
        self, link: Callable[[Array], Array], labels: pd.Index, frailty: str, last: Array
    ) -> StepCurves:
        """A stratum for each curve. The gradients of its log jumps are central differences."""
        periods, point, size = self._spec.baseline.periods, self._point, len(labels)
        check_size(
            "table_cells",
            size * len(periods) * len(point),
            "Cells in the curves",
            "Pass fewer rows at a time.",
        )

        def log_jumps(at: Array) -> Array:
            return np.log(np.diff(self._cumhaz(link(at), at, frailty), prepend=0))

        with np.errstate(all="ignore"):
            values = log_jumps(point)
            owner, period = np.nonzero(values > -np.inf)
            steps = np.diag(1e-5 / np.append(self._estimate.spans, 1))
            means = np.column_stack(
                [
                    (log_jumps(point - h) - log_jumps(point + h))[owner, period] / (2 * h.sum())
                    for h in steps
                ]
            )
        grid = TimeGrid.of(1.0 * periods[period], owner, size, 0.0)
        table = StepTable(
            grid,
            values[owner, period],
            np.full(len(owner), -np.inf),
            np.nan_to_num(means, posinf=0, neginf=0),
            block_diag(self._estimate.cov, 1),
            last,
        )
        log_risk, notes = (
            np.where(np.isnan(values[:, 0]), np.nan, 0),
            self._spec.design.time_notes(),
        )
        return StepCurves(
            labels,
            table,
            np.arange(size),
            log_risk,
            np.zeros((size, len(point))),
            None,
            "Discrete-time survival",
            notes,
        )

    def _curves(self, new: NewRows) -> StepCurves:
        link, baseline = self._by_period(new), self._spec.baseline
        if self._spec.link == "logit" or new.frailty == "marginal" or self._effects:
            return self._step_curves(
                lambda at: new.spread(link(at)),
                new.index,
                new.frailty,
                np.full(len(new.index), 1.0 * baseline.periods[-1]),
            )
        # All rows share the baseline's jumps, as in a Cox model.
        found, width = self._estimate, new.exog.shape[1]
        strata, period = np.nonzero(baseline.certain.T >= 0)
        means = np.zeros((len(strata), len(found.params)))
        means[:, width : width + len(baseline.names)] = -baseline.basis[period, strata]
        log_jump = baseline.values(np.asarray(self.params)[width:][: len(baseline.names)])[
            period, strata
        ]
        size, cov, means = baseline.certain.shape[1], found.cov, means @ found.to_reported
        grid = TimeGrid.of(1.0 * baseline.periods[period], strata, size, 0.0)
        table = StepTable(
            grid,
            log_jump,
            np.full(len(strata), -np.inf),
            means,
            cov,
            np.full(size, 1.0 * baseline.periods[-1]),
        )
        rows = (
            new.spread(new.stratum_codes(), 0),
            new.spread(self._linear(new)),
            new.spread(np.pad(new.exog, ((0, 0), (0, len(cov) - width)))),
        )
        return StepCurves(
            new.index,
            table,
            *rows,
            self._risk_counts(),
            "Discrete-time survival",
            self._spec.design.time_notes(),
        )

    def _at_risk(self, new: NewRows, start: Array | None) -> Array:
        periods = self._spec.baseline.periods
        return np.asarray(
            (periods <= cast(Array, new.stop)[:, None])
            & (periods > (0 if start is None else start[:, None]))
        )

    def _along_paths(self, new: NewRows, subjects: Array, labels: pd.Index) -> StepCurves:
        link, (rows, periods), last = (
            self._by_period(new),
            np.nonzero(self._at_risk(new, new.start)),
            np.zeros(len(labels)),
        )
        np.maximum.at(last, subjects, cast(Array, new.stop))

        def joined(point: Array) -> Array:
            out = np.full((len(labels), len(self._spec.baseline.periods)), -np.inf)
            out[subjects[rows], periods] = link(point)[rows, periods]
            return out

        return replace(
            self._step_curves(joined, labels, new.frailty, last), ends_with_follow_up=True
        )

    def _in_chunks(
        self, new: NewRows, start: Array | None, total: Callable[[Array], Array]
    ) -> Array:
        """Of each row's links in its own periods."""
        out = np.empty(len(new.exog))
        for rows in chunks(len(out), len(self._spec.baseline.periods), 1_000_000):
            part = new.take(rows)
            at_risk = self._at_risk(part, None if start is None else start[rows])
            out[rows] = total(np.where(at_risk, self._by_period(part)(self._point), -np.inf))
        return out

    def _cumhaz_between(self, new: NewRows, start: Array | None) -> Array:
        return self._in_chunks(
            new, start, lambda link: self._cumhaz(link, self._point, new.frailty)[:, -1]
        )

    @cached_property
    def _expected(self) -> Array:
        """The sum of each row's probabilities of failing."""
        term = self._spec.frailty
        if term is not None and term.expression is None:
            raise NotImplementedError(
                "These residuals need each row's frailty. Name its group, as in frailty(id)."
            )
        new = self._new_rows(None, {}, frailty="own" if term else "none")
        return self._in_chunks(
            new, new.start, lambda link: -np.expm1(-self._jumps(link)).sum(axis=1)
        )
