"""The description of a complex survey, and the reading of its columns.

The columns are read from all rows of the data, before any is left out: a variance depends on the
primary sampling units that the subpopulation misses. ``sampling.survey`` has the equations.
"""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import check_choice, format_values, warn
from coxformula.common.messages import rows as row_labels
from coxformula.common.types import Array
from coxformula.exceptions import DataError, DataWarning
from coxformula.frames import roles
from coxformula.frames.column import Column, cross_categories
from coxformula.frames.table import Table
from coxformula.numerics.ranking import unique_and_ranks
from coxformula.risksets.sample import Sample
from coxformula.sampling.survey import LONELY_PSU_RULES, ReplicateScheme, SurveyStrata
from coxformula.storage import Saved, storable

_METHODS = ("jk1", "jkn", "brr", "fay", "bootstrap", "sdr")


@storable("survey design")
@dataclass(frozen=True, eq=False)
class SurveyDesign(Saved):
    """How a survey's sample was drawn, for the argument ``survey=`` of any estimator.

    It names columns of the data: either the strata and primary sampling units (PSUs), or the
    replicate weights that came with the survey. Pass all rows of the survey to the estimator, and
    select a subpopulation with its ``subset=``. To drop rows first would give wrong standard
    errors.

    Parameters
    ----------
    psu : str, optional
        The units of the first stage. Their labels may repeat between strata. By default each row is
        one, or under ``id=`` each subject.
    strata : str or list of str, optional
        The strata of the design. They have nothing to do with those of a baseline hazard.
    weights : str, optional
        The sampling weights. By default all are equal, or are those that ``fpc`` implies.
    fpc : str, optional
        For the finite-population correction: the number of PSUs in the population of the row's
        stratum; or if no value is above 1, the fraction of them that was drawn.
    lonely_psu : {"raise", "remove", "adjust", "average"}, default "raise"
        What a stratum with one PSU adds to a variance: nothing ("remove"), the square of its total
        ("adjust"), or the average of the other strata ("average").
    replicates : list of str, optional
        The replicate weights. Each is a complete weight, which takes the place of ``weights``.
    method : {"jk1", "jkn", "brr", "fay", "bootstrap", "sdr"}, optional
        How the replicates were made. It is needed with ``replicates``.
    scale : float, optional
        The factor of the whole variance. For R replicates it is by default (R - 1) / R for "jk1",
        1 for "jkn", 1 / R for "brr", 1 / (R (1 - rho)^2) for "fay", 1 / (R - 1) for "bootstrap"
        and 4 / R for "sdr".
    rscales : float or list of float, optional
        A factor for each replicate, by default 1. "jkn" needs them: (n - 1) / n, for the n PSUs of
        the replicate's stratum.
    rho : float, default 0
        Fay's coefficient.
    mse : bool, default False
        Measure the replicates from the full sample's estimate, and not from their mean.

    Notes
    -----
    The standard errors are those of R's ``survey`` package (Binder 1992; Lumley 2004). As in Stata,
    confidence intervals use the t distribution on the design's degrees of freedom: the PSUs less
    the strata, among the rows in use; or the rank of the replicate weights less one.

    Examples
    --------
    >>> from coxformula import CoxPHModel, SurveyDesign, datasets
    >>> gehan = datasets.load_gehan().assign(weight=100.0)
    >>> design = SurveyDesign(psu="pair", weights="weight")
    >>> res = CoxPHModel.from_formula("Surv(time, cens) ~ treat", gehan, survey=design).fit()
    >>> res.cov_type, res.df_inference
    ('survey', 20)
    """

    psu: str | None = None
    strata: str | Sequence[str] | None = None
    weights: str | None = None
    fpc: str | None = None
    lonely_psu: str = "raise"
    _: KW_ONLY
    replicates: Sequence[str] | None = None
    method: str | None = None
    scale: float | None = None
    rscales: float | Sequence[float] | None = None
    rho: float = 0
    mse: bool = False

    def __post_init__(self) -> None:
        # Plain copies, so that no later edit of the user's lists reaches a fit.
        if not isinstance(self.strata, str | None):
            object.__setattr__(self, "strata", _column_names("strata", self.strata))
        if self.replicates is not None:
            object.__setattr__(self, "replicates", _column_names("replicates", self.replicates))
        if self.rscales is not None:
            object.__setattr__(self, "rscales", np.asarray(self.rscales, dtype=float).tolist())
        if self.method is not None:
            method = check_choice("method", str(self.method).lower(), _METHODS)
            object.__setattr__(self, "method", method)
        _check_arguments(self)


def _column_names(argument: str, names: Sequence[str] | None) -> list[str]:
    is_list = isinstance(names, list | tuple | pd.Index | np.ndarray)
    if names is None or not is_list or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a list of the names of columns in the data.")
    return [str(name) for name in names]


def _check_arguments(survey: SurveyDesign) -> None:
    for argument in ("psu", "weights", "fpc"):
        if not isinstance(getattr(survey, argument), str | None):
            hint = " Of several stages, name only the first." if argument == "psu" else ""
            raise TypeError(f"{argument} must be the name of one column in the data.{hint}")
    check_choice("lonely_psu", survey.lonely_psu, LONELY_PSU_RULES)

    if survey.replicates is None:
        of_replicates = [survey.method, survey.scale, survey.rscales]
        if any(value is not None for value in of_replicates) or survey.rho or survey.mse:
            raise ValueError(
                "method, scale, rscales, rho and mse have no effect without replicates."
            )
        return

    of_strata = [survey.psu, survey.strata, survey.fpc]
    if any(value is not None for value in of_strata) or survey.lonely_psu != "raise":
        raise ValueError(
            "Replicate weights stand for the whole design, so psu, strata, fpc and lonely_psu have "
            "no effect beside them. Give one description or the other."
        )
    _replicate_factors(survey)


def _replicate_factors(survey: SurveyDesign) -> Array:
    """``scale * rscales``, shape (n_replicates,). It refuses arguments that give none."""
    assert survey.replicates is not None
    n = len(survey.replicates)
    if n < 2 or len(set(survey.replicates)) < n:
        raise ValueError("replicates must name two or more columns, each once.")
    if survey.method is None:
        raise ValueError(
            f"Replicate weights need a method: {format_values(_METHODS, len(_METHODS))}. The "
            "survey's documentation says which."
        )
    _check_rho(survey)
    if survey.method == "jkn" and survey.rscales is None:
        raise ValueError(
            "method='jkn' needs rscales: for each replicate, (n - 1) / n for the n primary "
            "sampling units of its stratum."
        )

    default_scales = {
        "jk1": (n - 1) / n,
        "jkn": 1.0,
        "brr": 1 / n,
        "fay": 1 / (n * (1 - survey.rho) ** 2),
        "bootstrap": 1 / (n - 1),
        "sdr": 4 / n,
    }
    scale = default_scales[survey.method] if survey.scale is None else survey.scale
    if not isinstance(scale, numbers.Real) or not 0 < scale < np.inf:
        raise ValueError(f"scale must be a positive number; got {scale!r}.")

    rscales = np.asarray(1.0 if survey.rscales is None else survey.rscales)
    are_valid = np.isfinite(rscales).all() and np.all(rscales >= 0) and rscales.any()
    if rscales.shape not in ((), (n,)) or not are_valid:
        raise ValueError(f"rscales needs a number, 0 or more, for each of the {n} replicates.")
    return np.asarray(scale * rscales * np.ones(n))


def _check_rho(survey: SurveyDesign) -> None:
    if survey.method != "fay":
        if survey.rho:
            raise ValueError("rho has no effect unless method='fay'.")
    elif survey.scale is not None:
        if survey.rho:
            raise ValueError("rho only sets the scale, so give one of them.")
    elif not 0 < survey.rho < 1:
        raise ValueError(
            f"method='fay' needs rho, strictly between 0 and 1; got {survey.rho!r}. With rho=0 "
            "it is method='brr'."
        )


def _strata_names(survey: SurveyDesign) -> list[str]:
    if survey.strata is None:
        return []
    return [survey.strata] if isinstance(survey.strata, str) else list(survey.strata)


def survey_columns(survey: SurveyDesign) -> list[str]:
    """The names of all the columns that the design reads."""
    single = [name for name in (survey.psu, survey.weights, survey.fpc) if name is not None]
    return [*single, *_strata_names(survey), *(survey.replicates or [])]


def describe_survey(survey: SurveyDesign) -> str:
    """A phrase for a note, such as "primary sampling units 'psu' within strata of 'region'"."""
    if survey.replicates is not None:
        return f"{len(survey.replicates)} replicate weights ({survey.method})"
    phrase = "no clusters"
    if survey.psu is not None:
        phrase = f"primary sampling units {survey.psu!r}"
    if survey.strata:
        phrase += f" within strata of {format_values(_strata_names(survey))}"
    if survey.fpc is not None:
        phrase += ", and a finite-population correction"
    if survey.lonely_psu != "raise":
        phrase += f", with lonely_psu={survey.lonely_psu!r}"
    return phrase


class SurveyColumns(NamedTuple):
    """What was read of a survey. The arrays cover all rows of the data, as in ``Sample``."""

    structure: SurveyStrata | ReplicateScheme
    psus: Array | None = None
    strata: Array | None = None
    replicate_multipliers: Array | None = None

    def implied_weights(self) -> Array:
        """The inverse of each row's sampling fraction."""
        assert isinstance(self.structure, SurveyStrata)
        return 1 / self.structure.sampling_fractions[self.strata]

    def added_to(self, sample: Sample) -> Sample:
        """The sample with the survey's values for its rows."""

        def in_use(values: Array | None) -> Array | None:
            if values is None or sample.positions is None:
                return values
            return values[sample.positions]

        return replace(
            sample,
            psus=in_use(self.psus),
            survey_strata=in_use(self.strata),
            replicate_multipliers=in_use(self.replicate_multipliers),
        )


def read_survey(survey: SurveyDesign, table: Table, subject_column: str | None) -> SurveyColumns:
    """Read and check the design's columns, in all rows of the table's frame."""
    whole = table.at(None)
    for name in survey_columns(survey):
        _require_complete(whole, name, is_weight=name == survey.weights)
    if survey.replicates is not None:
        scheme = ReplicateScheme(_replicate_factors(survey), bool(survey.mse))
        return SurveyColumns(scheme, replicate_multipliers=_multipliers(survey, whole))

    labels, strata = _read_strata(survey, whole)
    psu_column = survey.psu or subject_column
    if psu_column is not None and psu_column not in table.names and table.positions is not None:
        raise DataError(
            "Without psu=, the subjects are the survey's units, and must be known outside the "
            "subset too. Pass id as the name of a column."
        )
    if psu_column is None:
        psus = np.arange(len(whole))
        n_psus = np.bincount(strata)
    else:
        _require_complete(whole, psu_column, is_weight=False)
        units = _read_labels(whole, psu_column)
        keys, psus = unique_and_ranks(strata * len(units.levels) + units.values)
        n_psus = np.bincount(keys // len(units.levels))

    fractions = np.zeros(len(labels))
    if survey.fpc is not None:
        fractions = _sampling_fractions(whole, survey.fpc, labels, strata, n_psus)
        if np.all(fractions == 1):
            raise DataError(
                f"fpc={survey.fpc!r} says that the whole population was drawn, so every standard "
                "error would be 0. Give the population's number of primary sampling units, or "
                "leave out fpc."
            )
    return SurveyColumns(SurveyStrata(labels, n_psus, fractions, survey.lonely_psu), psus, strata)


def _require_complete(table: Table, name: str, is_weight: bool) -> None:
    is_missing = table.missing(name)
    if is_missing is None or not is_missing.any():
        return
    remedy = "Fill it, or drop the rows that are no part of the survey's sample."
    if is_weight:
        remedy = "Fill it, with 0 for the rows that are no part of this sample."
    raise DataError(
        f"The survey's column {name.removesuffix('=')!r} is missing in "
        f"{row_labels(table.index, is_missing)}. Every row counts in the design, also those that "
        f"are not analysed. {remedy}"
    )


def _read_labels(table: Table, name: str) -> Column:
    column = table.column(name).as_category()
    roles.check_spellings(name, column.levels)
    return column


def _read_strata(survey: SurveyDesign, table: Table) -> tuple[pd.Index, Array]:
    """The strata's labels, and each row's code."""
    columns: list[Column] = [_read_labels(table, name) for name in _strata_names(survey)]
    if not columns:
        return pd.Index(["all"]), np.zeros(len(table), dtype=np.intp)
    combinations = cross_categories(columns)
    levels_in_use, codes = unique_and_ranks(combinations.values)
    return combinations.levels[levels_in_use].to_flat_index(), codes


def _sampling_fractions(
    table: Table, name: str, labels: pd.Index, strata: Array, n_psus: Array
) -> Array:
    """Each stratum's fraction of PSUs that were drawn, from the column for the correction."""
    values = table.numbers(name, "a population's size")
    by_stratum = np.empty(len(labels))
    by_stratum[strata] = values
    varies = np.unique(strata[by_stratum[strata] != values])
    if len(varies):
        raise DataError(
            f"fpc={name!r} must be the same in all rows of a stratum, and varies in "
            f"{format_values(labels[varies])}. Give the number of primary sampling units in the "
            "stratum's population."
        )

    are_fractions = by_stratum.max() <= 1
    is_impossible = by_stratum <= 0 if are_fractions else by_stratum < n_psus
    if is_impossible.any():
        raise DataError(
            f"fpc={name!r} is {format_values(by_stratum[is_impossible])} in the stratum "
            f"{format_values(labels[is_impossible])}. Give the number of primary sampling units "
            "in the population, which is no less than that in the sample; or in all strata, the "
            "fraction that was drawn."
        )
    return by_stratum if are_fractions else n_psus / by_stratum


def _multipliers(survey: SurveyDesign, table: Table) -> Array:
    """Each replicate's weight over the row's own, shape (n_rows, n_replicates)."""
    assert survey.replicates is not None
    weights = np.ones(len(table))
    if survey.weights is not None:
        weights = _read_weights(table, survey.weights)
    replicates = np.column_stack([_read_weights(table, name) for name in survey.replicates])

    has_only_replicate_weight = (weights == 0) & replicates.any(axis=1)
    if has_only_replicate_weight.any():
        raise DataError(
            f"The weight {survey.weights!r} is 0 in "
            f"{row_labels(table.index, has_only_replicate_weight)}, where a replicate weight is "
            "not. Check that the replicates belong to that weight."
        )
    _check_replicates_are_complete_weights(survey, replicates.mean(), weights.mean())
    return np.asarray(replicates / np.where(weights > 0, weights, 1)[:, None])


def _read_weights(table: Table, name: str) -> Array:
    weights = table.numbers(name, "a weight")
    if weights.min() < 0:
        raise DataError(
            f"The survey's weight {name!r} is negative in {row_labels(table.index, weights < 0)}. "
            "A hazard model needs weights of 0 or more. Use the survey's strata and primary "
            "sampling units, or another set of its replicate weights."
        )
    return weights


def _check_replicates_are_complete_weights(
    survey: SurveyDesign, mean_replicate: float, mean_weight: float
) -> None:
    """Under every method, a row's replicate weights average about its own weight."""
    if 0.8 < mean_replicate / mean_weight < 1.25:
        return
    if survey.weights is None:
        raise DataError(
            f"The replicate weights average {mean_replicate:.4g}, so the rows are weighted. Name "
            "the full sample's weights with weights= in SurveyDesign."
        )
    warn(
        f"The replicate weights average {mean_replicate:.4g}, and the weight {survey.weights!r} "
        f"{mean_weight:.4g}. Each replicate must be a complete weight. If they are only factors, "
        "multiply them by that weight.",
        DataWarning,
    )
