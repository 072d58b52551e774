"""Simulated surveys. No row describes a real person."""

import numpy as np
import pandas as pd
from scipy.special import expit

from svycausal.errors import whole_number

OCCUPATIONS = ("analyst", "programmer", "engineer", "scientist")
DEGREES = ("bachelor", "master", "doctorate")


def simulated_it_salaries(n: int = 6000, *, gap: float = 3500.0, seed: int = 0) -> pd.DataFrame:
    """A SIMULATED survey of IT workers, in which men earn `gap` dollars more than like women.

    Men also have more experience, hours and supervisory work, so the raw gap is wider. Women
    and holders of doctorates are oversampled. The design is in stratum, psu and weight.

    Examples
    --------
    >>> from svycausal import datasets
    >>> datasets.simulated_it_salaries(100).shape
    (100, 10)
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    size = 8 * whole_number("n", n)
    psu = rng.integers(120, size=size)
    occupation = rng.choice(4, size, p=[0.3, 0.2, 0.35, 0.15])
    degree = rng.choice(3, size, p=[0.68, 0.27, 0.05])
    experience = np.minimum(rng.gamma(3, 4, size), 40).round()
    hours = (rng.normal(44, 5, size) + rng.normal(0, 1, 120)[psu]).clip(35, 70).round()
    supervisor = rng.random(size) < expit(-2 + 0.08 * experience)
    maleness = (
        0.3 + 0.05 * experience + 0.06 * (hours - 44) + 0.3 * supervisor + 0.4 * (occupation == 2)
    )
    male = rng.random(size) < expit(maleness)
    salary = (
        np.array([42_000, 41_000, 50_000, 43_000])[occupation]
        + np.array([0, 8_000, 15_000])[degree]
        + 1_300 * experience
        - 20 * experience**2
        + 350 * (hours - 44)
        + 5_000 * supervisor
        + gap * male
        + rng.normal(0, 2_000, 120)[psu]
        + rng.normal(0, 9_000, size)
    )
    rate = np.where(male, 1.0, 1.6) * np.array([1, 1.3, 3])[degree] * (1 + 0.25 * (psu // 6 % 3))
    drawn = np.flatnonzero(rng.random(size) < rate / rate.max())[:n]
    population = pd.DataFrame(
        {
            "salary": salary.round(-2),
            "male": male.astype(int),
            "occupation": pd.Categorical.from_codes(occupation, OCCUPATIONS),
            "degree": pd.Categorical.from_codes(degree, DEGREES),
            "experience": experience,
            "hours": hours,
            "supervisor": supervisor.astype(int),
            "stratum": psu // 6 + 1,
            "psu": psu % 6 + 1,
            "weight": (250 / rate).round(2),
        }
    )
    sample = population.take(drawn).reset_index(drop=True)
    sample.attrs["simulated"] = True
    return sample
