"""Hazard regression from a formula, in statsmodels' style.

The public interface is what ``__all__`` lists here and in ``datasets``, ``exceptions`` and
``hazreg``. The other modules are private, whatever their names.
"""

from coxformula import datasets, exceptions, hazreg
from coxformula.common.limits import limits
from coxformula.common.tables import summary_col
from coxformula.cox.concordance import Concordance
from coxformula.cox.model import CoxPHModel
from coxformula.cox.results import CoxPHResults
from coxformula.curves.survival import SurvivalCurves
from coxformula.episodes import split_episodes
from coxformula.inference.estimate import ChiSquaredTest
from coxformula.nonparametric.estimators import kaplan_meier, nelson_aalen, risk_table
from coxformula.nonparametric.logrank import LogrankTest, logrank_test
from coxformula.parametric.graduation import GraduationModel, GraduationResults
from coxformula.parametric.lifetable import DeviationTest, LifeTableComparison, compare_life_table
from coxformula.parametric.models import AFTModel, ParametricPHModel, compare_distributions
from coxformula.parametric.results import AFTResults, ParametricPHResults

__version__ = "0.1.0"

__all__ = [
    "AFTModel",
    "AFTResults",
    "ChiSquaredTest",
    "Concordance",
    "CoxPHModel",
    "CoxPHResults",
    "DeviationTest",
    "GraduationModel",
    "GraduationResults",
    "LifeTableComparison",
    "LogrankTest",
    "ParametricPHModel",
    "ParametricPHResults",
    "SurvivalCurves",
    "compare_distributions",
    "compare_life_table",
    "datasets",
    "exceptions",
    "hazreg",
    "kaplan_meier",
    "limits",
    "logrank_test",
    "nelson_aalen",
    "risk_table",
    "split_episodes",
    "summary_col",
]
