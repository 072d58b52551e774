"""Simulated surveys. No row describes a real person."""

import numpy as np
import pandas as pd
from scipy.special import expit

from svycausal.errors import whole_number

OCCUPATIONS = ("analyst", "programmer", "engineer", "scientist")
DEGREES = ("bachelor", "master", "doctorate")
SECTORS = ("services", "retail", "industry", "public")


def simulated_it_salaries(n: int = 6000, *, gap: float = 3500.0, seed: int = 0) -> pd.DataFrame:
    """Make a SIMULATED survey of IT workers, in which men earn `gap` dollars more than like women.

    Men also have more experience, hours and supervisory work, so the raw gap is wider. Women
    and holders of doctorates are oversampled. The design is in stratum, psu and weight.

    Examples
    --------
    >>> from svycausal import datasets
    >>> datasets.simulated_it_salaries(100).shape
    (100, 10)
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    size = 8 * whole_number("n", n)  # of the population, from which n are drawn
    psu = rng.integers(120, size=size)
    occupation = rng.choice(4, size, p=[0.3, 0.2, 0.35, 0.15])
    degree = rng.choice(3, size, p=[0.68, 0.27, 0.05])
    experience = np.minimum(rng.gamma(3, 4, size), 40).round()
    hours = (rng.normal(44, 5, size) + rng.normal(0, 1, 120)[psu]).clip(35, 70).round()
    supervisor = rng.random(size) < expit(-2 + 0.08 * experience)
    is_engineer = occupation == OCCUPATIONS.index("engineer")
    log_odds_male = (
        0.3 + 0.05 * experience + 0.06 * (hours - 44) + 0.3 * supervisor + 0.4 * is_engineer
    )
    male = rng.random(size) < expit(log_odds_male)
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
    stratum = psu // 6
    sampling_rate = (
        np.where(male, 1.0, 1.6) * np.array([1, 1.3, 3])[degree] * (1 + 0.25 * (stratum % 3))
    )
    drawn = np.flatnonzero(rng.random(size) < sampling_rate / sampling_rate.max())[:n]
    population = pd.DataFrame(
        {
            "salary": salary.round(-2),
            "male": male.astype(int),
            "occupation": pd.Categorical.from_codes(occupation, OCCUPATIONS),
            "degree": pd.Categorical.from_codes(degree, DEGREES),
            "experience": experience,
            "hours": hours,
            "supervisor": supervisor.astype(int),
            "stratum": stratum + 1,
            "psu": psu % 6 + 1,
            "weight": (250 / sampling_rate).round(2),
        }
    )
    sample = population.take(drawn).reset_index(drop=True)
    sample.attrs["simulated"] = True
    return sample


def simulated_cps(n: int = 20_000, *, seed: int = 0) -> pd.DataFrame:
    """Make SIMULATED earnings like the CPS's, with 29% of `lnwage` copied from a donor.

    The donor is a random respondent with the same female, age6 and educ3; `imputed` marks the
    rows, and `true_lnwage` is what they earn. True log wages rise 0.2 with union, 0.09 for each
    year of educ and 0.05 * age - 0.0005 * age^2, and fall 0.2 with female and 0.12 with foreign.

    Examples
    --------
    >>> from svycausal import datasets
    >>> datasets.simulated_cps(500).shape
    (500, 13)
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    n = whole_number("n", n)
    age = rng.integers(18, 70, n)
    female = rng.integers(2, size=n)
    educ = rng.normal(13.5, 2.7, n).round().clip(8, 20).astype(int)
    sector = rng.choice(4, n, p=[0.45, 0.2, 0.2, 0.15])
    is_public = sector == SECTORS.index("public")
    is_industry = sector == SECTORS.index("industry")
    union = rng.random(n) < expit(-2.3 + 0.015 * (age - 40) + 1.5 * is_public + 0.6 * is_industry)
    foreign = rng.random(n) < expit(-1.8 - 0.1 * (educ - 13))
    log_wage = (
        0.4
        + 0.09 * educ
        + 0.05 * age
        - 0.0005 * age**2
        + 0.2 * (union.astype(int) - female)
        - 0.12 * foreign
    )
    log_wage += np.array([0, -0.15, 0.12, 0.05])[sector] + rng.normal(0, 0.42, n)
    age6 = np.digitize(age, [18, 25, 35, 55, 65]) + 1
    educ3 = np.digitize(educ, [12, 16]) + 1
    log_odds_nonresponse = -0.95 + 0.04 * (educ - 13) + 0.01 * (age - 43) + 0.2 * foreign
    is_nonrespondent = rng.random(n) < expit(log_odds_nonresponse)
    # A hot deck: each nonrespondent takes the wage of a respondent in the same cell, if it has one.
    cell = female + 2 * age6 + 14 * educ3
    reported = log_wage.copy()
    imputed = np.zeros(n, dtype=int)
    for code in np.intersect1d(cell[is_nonrespondent], cell[~is_nonrespondent]):
        recipients = is_nonrespondent & (cell == code)
        donors = ~is_nonrespondent & (cell == code)
        reported[recipients] = rng.choice(log_wage[donors], recipients.sum())
        imputed[recipients] = 1
    sample = pd.DataFrame(
        {
            "lnwage": reported.round(4),
            "imputed": imputed,
            "union": union.astype(int),
            "foreign": foreign.astype(int),
            "female": female,
            "age": age,
            "educ": educ,
            "sector": pd.Categorical.from_codes(sector, SECTORS),
            "age6": age6,
            "educ3": educ3,
            "month": np.sort(rng.integers(1, 25, n)),
            "weight": rng.gamma(6, 400, n).round(1),
            "true_lnwage": log_wage.round(4),
        }
    )
    sample.attrs["simulated"] = True
    return sample


def simulated_mortality(n: int = 6000, *, seed: int = 0) -> pd.DataFrame:
    """Make a SIMULATED health survey linked to deaths, in which smoking doubles the hazard.

    Smokers are younger and poorer, so the raw curves understate that. Follow-up lasts 132 to 204
    `months`, and the old are oversampled. The design is in stratum, psu and weight. `risk0` and
    `risk1` are each person's true risks of death within 120 months, if not smoking and if smoking.

    Examples
    --------
    >>> from svycausal import datasets
    >>> datasets.simulated_mortality(100).shape
    (100, 11)
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    n = whole_number("n", n)
    psu = rng.integers(60, size=n)
    is_old = rng.random(n) < 0.5
    age = np.where(is_old, rng.integers(60, 80, n), rng.integers(40, 60, n))
    female = rng.integers(2, size=n)
    income = (rng.normal(3, 1.2, n) + rng.normal(0, 0.4, 60)[psu]).clip(0, 5).round(2)
    smoker = rng.random(n) < expit(-1.1 - 0.045 * (age - 55) - 0.4 * (income - 3) - 0.3 * female)
    log_relative_hazard = (
        0.085 * (age - 55) - 0.15 * (income - 3) - 0.35 * female + rng.normal(0, 0.15, 60)[psu]
    )
    # Gompertz's law: the hazard grows by 8.5% a year, in follow-up as with age.
    # With h(t) = h(0) exp(growth t), the cumulative hazard is h(0) (exp(growth t) - 1) / growth,
    # and death comes when that reaches a standard exponential draw.
    growth = 0.085 / 12  # a month
    initial_hazard = 0.0005 * np.exp(log_relative_hazard)  # if not smoking
    hazard_ratio = np.where(smoker, 2.0, 1.0)
    hazard_at_death = rng.exponential(size=n)
    death_month = np.log1p(growth * hazard_at_death / (initial_hazard * hazard_ratio)) / growth
    last_month = rng.integers(132, 205, n)
    hazard_by_120 = initial_hazard * np.expm1(120 * growth) / growth
    sample = pd.DataFrame(
        {
            "months": np.minimum(np.ceil(death_month), last_month).astype(int),
            "died": (death_month <= last_month).astype(int),
            "smoker": smoker.astype(int),
            "age": age,
            "female": female,
            "income": income,
            "stratum": psu // 2 + 1,
            "psu": psu % 2 + 1,
            "weight": (np.where(is_old, 1, 2) * rng.gamma(8, 2000, n)).round(1),
            "risk0": -np.expm1(-hazard_by_120),
            "risk1": -np.expm1(-2 * hazard_by_120),
        }
    )
    sample.attrs["simulated"] = True
    return sample
