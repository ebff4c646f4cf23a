"""What the results of duration models and graduations share: a law, and its parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coxformula.base.results import RegressionResults
from coxformula.base.summary import Description
from coxformula.common.messages import critical_value, few
from coxformula.common.types import Array
from coxformula.design.newdata import NewRows
from coxformula.numerics.arrays import row_products
from coxformula.parametric.curves import Links, SmoothCurves
from coxformula.parametric.specification import DurationSpecification, LawSpecification
from coxformula.risksets.sample import Sample
from coxformula.rowwise.frailty import mixing_of

if TYPE_CHECKING:
    pass


def _follow_up(sample: Sample) -> list[tuple[float, float]]:
    return [(sample.stop[sample.stop > 0].min(initial=np.inf), sample.stop.max())]


class LawResults(RegressionResults):
    """What duration models and graduations share: a law, and its textbook parameters."""

    _spec: LawSpecification
    _own_frailty: Callable[[NewRows], Array]
    _keeps = {"follow-up": "_follow_up"}

    @property
    def at_bound(self) -> list[str]:
        """The parameters that lie at their bound of zero, and so have no standard error."""
        return [name for name, held in zip(self._spec.names, self._estimate.at_bound) if held]

    @cached_property
    def _follow_up(self) -> tuple[float, float]:
        first, last = np.transpose(self._spec.frame.total(_follow_up))
        return float(first.min()), float(last.max())

    def _describe(self, alpha: float) -> Description:
        facts = [("Distribution:", self._spec.law.title)]
        tables, notes = self._textbook_table(alpha), self._bound_notes()
        about = super()._describe(alpha)
        return replace(
            about,
            facts=facts + about.facts,
            tables=tables | about.tables,
            notes=notes + about.notes,
        )

    def _bound_notes(self) -> list[str]:
        if not (held := [name for name in self.at_bound if name.startswith("makeham")]):
            falls = self._spec.law.bounded and np.any(
                self._textbook(self._baseline_rows())["alpha"] < 0
            )
            note = "With a negative alpha this law can have several maxima. Try other start_params."
            return [note] if falls else []
        return [
            f"The Makeham constant is at its bound of zero ({few(held)}): the fit is the "
            "Gompertz law's, and the other errors hold the constant fixed."
        ]

    def _check_nested(self, restricted: LawResults) -> None:
        if not isinstance(restricted, LawResults) or isinstance(
            restricted._spec, DurationSpecification
        ) != isinstance(self._spec, DurationSpecification):
            raise ValueError(
                "The two fits have different kinds of likelihood, and cannot be compared."
            )
        mine, theirs = self._spec.law_name[1], restricted._spec.law_name[1]
        if self._spec.mixing_name != restricted._spec.mixing_name:
            raise ValueError(
                "The fits differ in frailty or cure, where this test does not hold. Use "
                "frailty_test, or compare their AIC."
            )
        own, other = self._spec.law_name[2:], restricted._spec.law_name[2:]
        is_within = own[1:] == other[1:] and set(np.ravel(other[:1])) <= set(np.ravel(own[:1]))
        if theirs == mine and own and not (is_within and other):
            raise ValueError(
                "The fits have scales, breaks or knots that are not nested. Compare their AIC."
            )
        if theirs != mine and theirs not in self._spec.law.contains:
            raise ValueError(
                f"The {theirs} law is not a special case of the {mine} law. Call compare_lr_test "
                "on the larger model, or compare their AIC."
            )

    def _parts_not_nested(self, restricted: Any) -> list[str]:
        """An offset or a stratum means one thing on the hazard, and another on time."""
        parts = super()._parts_not_nested(restricted)
        other = restricted.model.data.specification
        if other.law_name[0] != self._spec.law_name[0]:
            if other.design.plan.offsets:
                parts.append("offset")
            if other.design.n_strata > 1 and other.law.shapes and "strata" not in parts:
                parts.append("strata")
        return parts

    def _smooth_curves(self, new: NewRows, counts: Any = None) -> SmoothCurves:
        found, design, (law, option, has_cure) = (
            self._estimate,
            self._spec.design,
            self._spec.mixing_name,
        )
        width, strata, one = new.exog.shape[1], new.stratum_codes(), np.ones((len(new.exog), 1))
        exog = new.exog @ found.to_reported[:width, :width]
        eta = row_products(exog, found.params[:width]) + (0 if new.offset is None else new.offset)
        places = [width + design.n_strata * k + strata for k in range(len(self._spec.law.shapes))]
        first = width + design.n_strata * len(places)
        if new.frailty == "marginal":
            places += [
                0 * strata + first + k for k in range(len(mixing_of(self._spec.mixing_name).names))
            ]
        else:
            law, option = "known" if new.frailty == "own" else "none", None
        # For each variable: its value, its columns, and the parameter of the first of those.
        variables = [(eta, exog, 0 * strata), *((found.params[own], one, own) for own in places)]
        if law == "known":
            variables.append((self._own_frailty(new), 0 * one, 0 * strata))
        if new.cure_exog is not None:
            first = len(found.params) - new.cure_exog.shape[1]
            variables.append(
                (new.cure_exog @ found.params[first:], new.cure_exog, 0 * strata + first)
            )
        values, exogs, firsts = zip(*variables)
        links = Links([new.spread(part) for part in exogs], np.column_stack(firsts), found.cov)
        if new.known is not None:  # an incomplete row is NaN, whichever parameters it points to
            links.firsts = np.where(
                new.spread(one) == 1, new.spread(links.firsts, 0), links.firsts[:1].sum(axis=0)
            )
        cov = links.cov_of_variables()
        cov[
            new.spread(
                found.diverges(np.pad(new.exog, ((0, 0), (0, len(found.params) - width)))), False
            )
        ] = np.nan
        return SmoothCurves(
            new.index,
            self._spec.law_name,
            new.spread(np.column_stack(values)),
            cov,
            new.spread(strata, 0),
            self._follow_up,
            counts,
            design.time_notes(),
            self._spec.law.origin,
            (law, option, has_cure),
            links,
        )

    def _baseline_rows(self) -> NewRows:
        new = super()._baseline_rows()
        design = self._spec.design
        if design.cure_coding is not None:
            new.cure_exog = np.tile(
                [1.0 * (name == "Intercept") for name in design.cure_coding.names],
                (len(new.exog), 1),
            )
        if design.plan.formula is None:  # the array's own constant
            is_level = np.array(design.coding.terms) == self._spec.level_term
            new.exog[:, ~self._estimate.is_slope[: len(is_level)] & ~is_level] = 1
        return new

    def _textbook(self, new: NewRows) -> pd.DataFrame:
        curves = self._smooth_curves(new)
        every = np.arange(len(curves))
        columns: dict[str, Array] = {}
        with np.errstate(all="ignore"):
            for name, jet in self._spec.law.textbook(
                *curves.variables(every, True)[: 1 + len(self._spec.law.shapes)]
            ).items():
                se = curves.standard_error(every, jet.gradient(curves.values.shape[1]))
                columns |= {name: jet.value, f"{name}_se": np.where(se > 0, se, np.nan)}
        return pd.DataFrame(columns, curves.labels)

    def _textbook_table(self, alpha: float) -> dict[str, Any]:
        table, z = self._textbook(self._baseline_rows()), critical_value(alpha)
        rows = {}
        for stratum, values in table.iterrows():
            for name in table.columns[::2]:
                value, se = values[name], values[f"{name}_se"]
                steps = np.array([-z, z]) * se
                with np.errstate(all="ignore"):
                    limits = (
                        value + steps
                        if name.startswith(("mu", "alpha", "Q", "gamma"))
                        else value * np.exp(steps / value)
                    )
                rows[name if len(table) == 1 else f"{name}[{stratum}]"] = [value, se, *limits]
        heading = "At covariates zero" if self.df_model else "Distribution"
        return {heading: pd.DataFrame.from_dict(rows, orient="index")}
