"""Compare groups with complex survey data, with standard errors that follow the design.

The names listed here, and the documented methods of what they return, are the public interface.
"""

from svycausal import datasets
from svycausal.design.design import SurveyDesign
from svycausal.errors import SvyCausalError, SvyCausalWarning
from svycausal.io.read import read_survey
from svycausal.methods.decomposition.dfl import svy_dfl
from svycausal.methods.decomposition.fairlie.method import svy_fairlie
from svycausal.methods.decomposition.oaxaca import svy_oaxaca
from svycausal.methods.descriptive.chisq import svy_chisq
from svycausal.methods.descriptive.means import svy_mean, svy_total
from svycausal.methods.descriptive.proportions import svy_prop
from svycausal.methods.descriptive.quantiles import svy_quantile
from svycausal.methods.descriptive.ratios import svy_ratio
from svycausal.methods.descriptive.ttest import svy_ttest
from svycausal.methods.direct.method import svy_direct
from svycausal.methods.match.method import svy_match
from svycausal.methods.match.variants import svy_match_variants
from svycausal.methods.matchbias.cps import cps_cells
from svycausal.methods.matchbias.hot_deck import donor_age, hot_deck
from svycausal.methods.matchbias.method import svy_matchbias
from svycausal.methods.regression.glm import svy_glm
from svycausal.methods.regression.regress import svy_regress
from svycausal.methods.regression.weight_test import svy_weight_test
from svycausal.methods.subclass.method import svy_subclass
from svycausal.methods.survival.cox import svy_cox
from svycausal.methods.survival.km import svy_km
from svycausal.methods.table_one.method import svy_table_one
from svycausal.methods.weighting.ipw import svy_ipw
from svycausal.results.joint import svy_joint
from svycausal.results.result import Result
from svycausal.results.results_table import svy_table

__version__ = "0.2.0"

__all__ = [
    "Result",
    "SurveyDesign",
    "SvyCausalError",
    "SvyCausalWarning",
    "cps_cells",
    "datasets",
    "donor_age",
    "hot_deck",
    "read_survey",
    "svy_chisq",
    "svy_cox",
    "svy_dfl",
    "svy_direct",
    "svy_fairlie",
    "svy_glm",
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
    "svy_table",
    "svy_table_one",
    "svy_total",
    "svy_ttest",
    "svy_weight_test",
]
