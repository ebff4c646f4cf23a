"""Hazard regression from a formula, in statsmodels' style.

The public interface is what ``__all__`` lists here and in ``datasets``, ``exceptions`` and
``hazreg``. The other modules are private, whatever their names.
"""

from coxformula import datasets, exceptions, hazreg
from coxformula.base.summary_col import summary_col
from coxformula.common.limits import limits
from coxformula.cox.model import CoxPHModel
from coxformula.cox.path import RegularizationPath
from coxformula.cox.penalized import PenalizedResults
from coxformula.cox.results import CoxPHResults
from coxformula.curves.states import StateCurves
from coxformula.curves.survival import SurvivalCurves
from coxformula.design.survey import SurveyDesign
from coxformula.discrete.model import DiscreteTimeModel
from coxformula.discrete.results import DiscreteTimeResults
from coxformula.episodes import merge_episodes, split_episodes
from coxformula.finegray.model import FineGrayModel
from coxformula.finegray.results import FineGrayResults
from coxformula.inference.estimate import ChiSquaredTest
from coxformula.lifetables.comparison import DeviationTest, LifeTableComparison, compare_life_table
from coxformula.lifetables.model import GraduationModel
from coxformula.lifetables.results import GraduationResults
from coxformula.multistate.estimators import aalen_johansen
from coxformula.multistate.gray import gray_test
from coxformula.multistate.model import CompetingRisksModel, MultiStateModel
from coxformula.multistate.results import CompetingRisksResults, MultiStateResults
from coxformula.nonparametric.estimators import kaplan_meier, nelson_aalen, risk_table, turnbull
from coxformula.nonparametric.logrank import LogrankTest, logrank_test
from coxformula.parametric.comparison import compare_distributions
from coxformula.parametric.model import AFTModel, ParametricPHModel
from coxformula.parametric.results import AFTResults, ParametricPHResults
from coxformula.postestimation.concordance import Concordance
from coxformula.postestimation.estimates import MarginalEffects, Prediction

__version__ = "0.2.0"

__all__ = [
    "AFTModel",
    "AFTResults",
    "ChiSquaredTest",
    "CompetingRisksModel",
    "CompetingRisksResults",
    "Concordance",
    "CoxPHModel",
    "CoxPHResults",
    "DeviationTest",
    "DiscreteTimeModel",
    "DiscreteTimeResults",
    "FineGrayModel",
    "FineGrayResults",
    "GraduationModel",
    "GraduationResults",
    "LifeTableComparison",
    "LogrankTest",
    "MarginalEffects",
    "MultiStateModel",
    "MultiStateResults",
    "ParametricPHModel",
    "ParametricPHResults",
    "PenalizedResults",
    "Prediction",
    "RegularizationPath",
    "StateCurves",
    "SurveyDesign",
    "SurvivalCurves",
    "aalen_johansen",
    "compare_distributions",
    "compare_life_table",
    "datasets",
    "exceptions",
    "gray_test",
    "hazreg",
    "kaplan_meier",
    "limits",
    "logrank_test",
    "merge_episodes",
    "nelson_aalen",
    "risk_table",
    "split_episodes",
    "summary_col",
    "turnbull",
]
