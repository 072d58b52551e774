"""Example data: public surveys, and simulated ones whose true answers are known.

Each function's docstring gives the data's producer, credit and terms.
"""

from svycausal.datasets.public import api, card, nhanes, nhanes2, nhanes2017, path
from svycausal.datasets.simulated import simulated_cps, simulated_it_salaries, simulated_mortality

__all__ = [
    "api",
    "card",
    "nhanes",
    "nhanes2",
    "nhanes2017",
    "path",
    "simulated_cps",
    "simulated_it_salaries",
    "simulated_mortality",
]
