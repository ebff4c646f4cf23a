"""What the parametric models supply to a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from coxformula.base.nesting import NamedPart, Predictors
from coxformula.common.limits import check_size
from coxformula.common.messages import choice, rows
from coxformula.common.types import Array
from coxformula.design.design import Layout
from coxformula.design.frame import ModelFrame
from coxformula.exceptions import DataError, FormulaError
from coxformula.frames import roles
from coxformula.inference.estimate import Estimate
from coxformula.numerics.jet import Jet
from coxformula.parametric.flexible import DISTS, LawName, Spline, law_of
from coxformula.parametric.laws import Law
from coxformula.parametric.likelihood import DurationLikelihood
from coxformula.risksets.sample import Sample
from coxformula.rowwise.frailty import NO_MIXING
from coxformula.rowwise.likelihood import rows_in_a_chunk
from coxformula.rowwise.specification import FRAILTY_LAWS, MixedSpecification


class LawSpecification(MixedSpecification):
    """The parameters end with the shapes of a law, for each stratum."""

    law_name: LawName
    has_level_for_each_stratum = False

    @property
    def law(self) -> Law:
        return law_of(self.law_name)

    @property
    def short_name(self) -> str:  # type: ignore[override]
        return f"{self.law.title.partition(',')[0]} {self.law_name[0].upper()}"

    @property
    def level_term(self) -> str | None:
        strata = self.design.plan.roles.get("strata")
        return None if strata is None else strata.label

    def extra_names(self) -> list[str]:
        strata = (
            [""]
            if self.design.n_strata == 1
            else [f"[{label}]" for label in self.design.strata_labels()]
        )
        return [
            name + stratum for name in self.law.shapes for stratum in strata
        ] + self.mixing_names()

    def extra_terms(self) -> list[str]:
        return [
            name for name in self.law.shapes for _ in range(self.design.n_strata)
        ] + self.mixing_terms()

    def predictors(self) -> dict[str, Predictors]:
        parts = super().predictors()
        sample = self.sample
        if self.law.shapes:
            parts["strata"] = Predictors(np.zeros((len(sample), 0)), [sample.stratum_codes()])
        if sample.cure_exog is not None:
            parts["cure"] = Predictors(sample.cure_exog, [], has_level=False)
        return parts

    def named_parts(self) -> set[NamedPart]:
        return super().named_parts() | {
            NamedPart(frozenset([name])) for name in self.mixing_names()
        }


class DurationSpecification(LawSpecification):
    family: str
    layout: Layout

    def __init__(self, frame: ModelFrame, dist: str, law: tuple[Any, ...] = ()) -> None:
        self.dist = choice("dist", dist, DISTS[self.family])
        self.law_name, names = (self.family, self.dist, *law), frame.design.plan.strata_names
        if names and not self.law.shapes and not self.layout.stratum_levels:
            raise FormulaError(
                f"The {self.law.title.lower()} law has no scale for strata() to vary. Use "
                f"dist='weibull', or make {names[0]!r} a covariate."
            )
        check_size(
            "design_columns",
            frame.design.n_strata * len(self.law.shapes),
            f"Shapes for the strata of {', '.join(names)!r}",
            "Use fewer strata, or CoxPHModel.",
        )
        n_shapes = len(self.law.shapes)
        check_size(  # the derivatives hold about 16 arrays of a chunk's rows for each piece
            "table_cells",
            16 * n_shapes * min(frame.design.n_rows, rows_in_a_chunk(n_shapes)),
            f"Cells for the derivatives in {n_shapes:,} pieces of the baseline",
            "Use fewer breaks, or CoxPHModel.",
        )
        super().__init__(frame, dist=self.dist, **{"law": law} if law else {})
        if self.law.is_signed and self.mixing_name != NO_MIXING:
            raise FormulaError(
                f"The {dist} law takes no frailty or cure. Use its form in log time."
            )
        if (frame.sample is not None or frame.is_partitioned) and not self.law.is_signed:
            labels = {role: e.label for role, e in self.design.plan.roles.items()}
            if not frame.total(_count_positive_times, labels, self.dist, self.law.in_log_time):
                raise DataError(f"{labels['stop']!r} is 0 in every row: there is no time at risk.")

    def build_likelihood(self) -> DurationLikelihood:
        is_level = np.array([term == self.level_term for term in self.design.coding.terms], bool)
        return self.mixed(
            DurationLikelihood(self.frame, self.law, is_level, -1 if self.family == "aft" else 1)
        )

    def _is_cut_from_zero(self) -> bool:
        """Some rows start at 0 and the others later. All at 0 would be a truncated regression."""
        n_negative, n_zero, n_positive = self.frame.total(_signs_of_starts)
        return bool(n_negative == 0 and n_zero > 0 and n_positive > 0)

    def collinear_by_construction(self) -> list[slice]:
        blocks = super().collinear_by_construction()
        if isinstance(self.law, Spline):
            first = len(self.coefficient_names())
            blocks.append(slice(first, first + len(self.law.shapes) * self.design.n_strata))
        return blocks

    def cautions(self, found: Estimate) -> list[str]:
        messages, law, width = super().cautions(found), self.law, len(self.design.coding.names)
        shapes = found.params[width:][: len(law.shapes) * self.design.n_strata].reshape(
            -1, self.design.n_strata
        )
        if law.is_signed and "start" in self.design.plan.roles and self._is_cut_from_zero():
            messages.append(
                f"The {self.dist} distribution reaches below 0, so a start of 0 truncates it "
                "there, and rows that were cut give another fit than whole ones. If those rows "
                "have no delayed entry, start them far below the data, as with "
                "split_episodes(origin=-1e9)."
            )
        if isinstance(law, Spline) and len(times := np.concatenate([*map(law.falls_at, shapes.T)])):
            messages.append(
                f"The fitted hazard is negative between times {times.min():.4g} and "
                f"{times.max():.4g}. Lower df, or move the knots."
            )
        if self.design.cure_coding is not None and not found.divergence.any():
            likelihood = cast(DurationLikelihood, self.likelihood)
            jets = Jet.variables(
                [v.value for v in likelihood.variables(found.params, slice(None))[0]], False
            )
            susceptible = law_of(self.law_name, (*self.mixing_name[:2], False))
            with np.errstate(all="ignore"):
                left = np.exp(
                    -susceptible.between(None, self.sample.stop.max(), *jets[:-1]).value
                ).mean()
            if left > 0.1:
                messages.append(
                    f"Follow-up ends before a plateau: {left:.0%} of the uncured have yet to "
                    "fail. So the data hardly identify the cured share, and it rests on the "
                    "law's tail."
                )
        return messages


def _signs_of_starts(sample: Sample) -> Array:
    """The numbers of starts below, at and above 0."""
    assert sample.start is not None
    return np.bincount(np.sign(sample.start).astype(int) + 1, minlength=3)


def _count_positive_times(
    sample: Sample, labels: dict[str, str], dist: str, in_log_time: bool
) -> int:
    """And refuse the times that the law cannot fit."""
    if sample.start is not None:
        role = "a start in a parametric model, whose clock begins at 0,"
        roles.check_not_negative(sample.start, labels["start"], role, sample.index)
    at_zero = sample.event & (sample.stop == 0)
    if sample.lower is not None and np.any(at_zero & (sample.lower < 0)):
        raise DataError(
            f"{labels['stop']!r} is left-censored at 0 in {rows(sample.index, at_zero)}. For "
            f"a Tobit model, use dist='gaussian'."
        )
    if in_log_time and at_zero.any():
        raise DataError(
            f"{labels['stop']!r} is 0 at an event in {rows(sample.index, at_zero)}, which the "
            f"{dist} law, being in log time, cannot fit. Give those rows a small positive "
            "time, such as half a unit; or drop them; or use CoxPHModel or a Gompertz law."
        )
    return int(np.count_nonzero(sample.stop))


class AFTSpecification(DurationSpecification):
    family = "aft"
    layout = Layout(
        intercept=True, group_laws=FRAILTY_LAWS, takes_intervals=True, has_smooth_hazard=True
    )


class PHSpecification(DurationSpecification):
    family = "ph"
    layout = replace(AFTSpecification.layout, stratum_levels=True)
