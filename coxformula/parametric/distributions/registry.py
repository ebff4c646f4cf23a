"""The distributions by the names that users type. A new one joins ``DISTRIBUTIONS``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from coxformula.common.messages import check_choice, format_values
from coxformula.design.frame import ModelFrame
from coxformula.parametric.distributions.base import Arguments, Distribution
from coxformula.parametric.distributions.exponential import ExponentialAFT, ExponentialPH
from coxformula.parametric.distributions.gengamma import GeneralizedGamma
from coxformula.parametric.distributions.gompertz import Gompertz, GompertzMakeham
from coxformula.parametric.distributions.logistic import Logistic, LogLogistic
from coxformula.parametric.distributions.normal import Gaussian, LogNormal
from coxformula.parametric.distributions.piecewise import Piecewise
from coxformula.parametric.distributions.spline import Spline
from coxformula.parametric.distributions.weibull import WeibullAFT, WeibullPH
from coxformula.postestimation.ratios import RatioKind
from coxformula.storage import storable

# By the model's form, and then by name. Saved fits refer to these names.
DISTRIBUTIONS: dict[str, dict[str, type[Distribution]]] = {
    "aft": {
        "exponential": ExponentialAFT,
        "weibull": WeibullAFT,
        "lognormal": LogNormal,
        "loglogistic": LogLogistic,
        "gaussian": Gaussian,
        "logistic": Logistic,
        "gengamma": GeneralizedGamma,
    },
    "ph": {
        "exponential": ExponentialPH,
        "weibull": WeibullPH,
        "gompertz": Gompertz,
        "gompertz-makeham": GompertzMakeham,
        "piecewise": Piecewise,
        "spline": Spline,
    },
}
_MODEL_NAMES = {"aft": "AFTModel", "ph": "ParametricPHModel"}


@storable("distribution key")
@dataclass(frozen=True)
class DistributionKey:
    """All that is needed to build a distribution, as plain data that can be saved."""

    form: str  # "aft" or "ph"
    name: str
    arguments: Arguments = ()

    @property
    def distribution_class(self) -> type[Distribution]:
        return DISTRIBUTIONS[self.form][self.name]

    @cached_property
    def distribution(self) -> Distribution:
        distribution = self.distribution_class.build(*self.arguments)
        has_time_ratios = distribution.ratio is RatioKind.TIME
        if distribution.ratio is not None and has_time_ratios != (self.form == "aft"):
            raise TypeError(
                f"{self.distribution_class.__name__} is listed under {self.form!r}, but has "
                f"ratio={distribution.ratio}. Those under 'aft', and no others, have time ratios."
            )
        return distribution


def checked_name(form: str, dist: str) -> str:
    """The user's ``dist`` in lower case, if a model of this form has it."""
    return check_choice("dist", dist, DISTRIBUTIONS[form])


def names_that_take(option: str) -> dict[str, list[str]]:
    """The names of the distributions that take an option, for each form that has some."""
    names = {}
    for form, distributions in DISTRIBUTIONS.items():
        of_form = [name for name in distributions if option in distributions[name].options]
        if of_form:
            names[form] = of_form
    return names


def check_options_exist(options: Iterable[str], caller: str) -> None:
    for option in options:
        if not names_that_take(option):
            raise TypeError(f"{caller} got an unexpected keyword argument {option!r}.")


def arguments_of(form: str, name: str, frame: ModelFrame, options: Mapping[str, Any]) -> Arguments:
    """A distribution's arguments, from the user's options. One that is None was not given."""
    distribution_class = DISTRIBUTIONS[form][name]
    given_options = {option: value for option, value in options.items() if value is not None}
    for option in given_options:
        if option not in distribution_class.options:
            owners = [
                f"dist={format_values(names, len(names))} in {_MODEL_NAMES[owner_form]}"
                for owner_form, names in names_that_take(option).items()
            ]
            raise ValueError(
                f"{option} has no effect on dist={name!r}; it goes with {', or '.join(owners)}."
            )
    return distribution_class.arguments_from(frame, given_options)
