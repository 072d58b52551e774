"""Compare groups with complex survey data, with standard errors that follow the design.

The names listed here, and the documented methods of what they return, are the public interface.
"""

from svycausal import datasets
from svycausal.design.design import SurveyDesign
from svycausal.design.flow import Flow
from svycausal.display.report import Report
from svycausal.effects.balance.table import Balance
from svycausal.errors import SvyCausalError, SvyCausalWarning
from svycausal.inference.wald import WaldTest
from svycausal.io.read import read_survey
from svycausal.methods.concentration.method import ConcentrationResult, svy_concentration
from svycausal.methods.decomposition.dfl import DFLResult, svy_dfl
from svycausal.methods.decomposition.fairlie.method import FairlieResult, svy_fairlie
from svycausal.methods.decomposition.oaxaca import OaxacaResult, svy_oaxaca
from svycausal.methods.descriptive.chisq import ChisqResult, svy_chisq
from svycausal.methods.descriptive.means import DescriptiveResult, svy_mean, svy_total
from svycausal.methods.descriptive.proportions import ProportionResult, svy_prop
from svycausal.methods.descriptive.quantiles import QuantileResult, svy_quantile
from svycausal.methods.descriptive.ratios import RatioResult, svy_ratio
from svycausal.methods.descriptive.ttest import TTestResult, svy_ttest
from svycausal.methods.direct.method import DirectResult, svy_direct
from svycausal.methods.match.method import MatchResult, svy_match
from svycausal.methods.match.variants import MatchVariants, svy_match_variants
from svycausal.methods.matchbias.cps import cps_cells
from svycausal.methods.matchbias.hot_deck import donor_age, hot_deck
from svycausal.methods.matchbias.method import svy_matchbias
from svycausal.methods.matchbias.result import MatchBiasResult
from svycausal.methods.regression.categorical.result import CategoricalResult
from svycausal.methods.regression.discrimination import AUCResult
from svycausal.methods.regression.dose_response_result import DoseResponseResult
from svycausal.methods.regression.glm import GLMResult
from svycausal.methods.regression.margins import MarginsResult
from svycausal.methods.regression.method import svy_glm
from svycausal.methods.regression.regress import RegressResult, svy_regress
from svycausal.methods.regression.weight_test import WeightTestResult, svy_weight_test
from svycausal.methods.selection.heckman import HeckmanResult, svy_heckman
from svycausal.methods.subclass.method import SubclassResult, svy_subclass
from svycausal.methods.subgroups.method import svy_subgroups
from svycausal.methods.subgroups.table import SubgroupTable
from svycausal.methods.survival.cox import CoxResult, svy_cox
from svycausal.methods.survival.km import CurvesResult, svy_km
from svycausal.methods.table_one.method import svy_table_one
from svycausal.methods.weighting.ipw import IPWResult, svy_ipw
from svycausal.results.joint import JointResult, svy_joint
from svycausal.results.result import Result
from svycausal.results.results_table import ResultsTable, svy_table

__version__ = "0.3.0"

__all__ = [
    "AUCResult",
    "Balance",
    "CategoricalResult",
    "ChisqResult",
    "ConcentrationResult",
    "CoxResult",
    "CurvesResult",
    "DFLResult",
    "DescriptiveResult",
    "DirectResult",
    "DoseResponseResult",
    "FairlieResult",
    "Flow",
    "GLMResult",
    "HeckmanResult",
    "IPWResult",
    "JointResult",
    "MarginsResult",
    "MatchBiasResult",
    "MatchResult",
    "MatchVariants",
    "OaxacaResult",
    "ProportionResult",
    "QuantileResult",
    "RatioResult",
    "RegressResult",
    "Report",
    "Result",
    "ResultsTable",
    "SubclassResult",
    "SubgroupTable",
    "SurveyDesign",
    "SvyCausalError",
    "SvyCausalWarning",
    "TTestResult",
    "WaldTest",
    "WeightTestResult",
    "cps_cells",
    "datasets",
    "donor_age",
    "hot_deck",
    "read_survey",
    "svy_chisq",
    "svy_concentration",
    "svy_cox",
    "svy_dfl",
    "svy_direct",
    "svy_fairlie",
    "svy_glm",
    "svy_heckman",
    "svy_ipw",
    "svy_joint",
    "svy_km",
    "svy_match",
    "svy_match_variants",
    "svy_matchbias",
    "svy_mean",
    "svy_oaxaca",
    "svy_prop",
    "svy_quantile",
    "svy_ratio",
    "svy_regress",
    "svy_subclass",
    "svy_subgroups",
    "svy_table",
    "svy_table_one",
    "svy_total",
    "svy_ttest",
    "svy_weight_test",
]
