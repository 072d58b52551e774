"""Simulated surveys with known answers, for the studies in this folder."""

import numpy as np
import pandas as pd
from scipy.special import expit

COVARIATES = " + ".join(f"x{k}" for k in range(1, 7))
CENSUS_COVARIATES = " + ".join(
    [*(f"x{k}" for k in range(1, 11)), "region", "industry", "education"]
)

_TREATMENT_SLOPES = np.array([0.1, 0.25, 0.4, 0.55, 0.7, 0.9])
_OUTCOME_SLOPES = np.array([2.0, -1.8, 1.6, -1.4, 1.2, 1.0])


def cluster_sample(
    rng: np.random.Generator,
    strata: int = 10,
    psus: int = 5,
    size: int = 2500,
    stratum_effect: float = 1.0,
    oversampling: float = 1.0,
) -> pd.DataFrame:
    """Strata of equal population, sampled at rates that fall threefold from first to last.

    Six covariates vary by stratum (SD 0.35), PSU (0.25) and row (1). About 13% are treated. The
    effect on y rises with three covariates and, by `stratum_effect`, across the strata.

    Rows whose y is low for their covariates are drawn `oversampling` times as often as the rest,
    as NHANES oversamples on race and income, which an analyst's model may leave out.
    """
    size = round(size * 2 / (1 + 1 / oversampling))
    per_psu = np.round(np.linspace(1.5, 0.5, strata) * size / (strata * psus)).astype(int)
    psu = np.repeat(np.arange(strata * psus), np.repeat(per_psu, psus))
    stratum, rows = psu // psus, len(psu)
    centres = 0.5 * np.sin(np.outer(np.arange(1, strata + 1), [1.1, 2.3, 3.7, 4.1, 5.3, 0.7]))
    x = centres[stratum] + rng.normal(0, 0.25, (strata * psus, 6))[psu] + rng.normal(size=(rows, 6))
    treated = rng.random(rows) < expit(x @ _TREATMENT_SLOPES - 2.5)
    effect = 1 + x[:, :3] @ [0.4, -0.3, 0.3] + stratum_effect * np.linspace(-1, 1, strata)[stratum]
    prognosis = x @ _OUTCOME_SLOPES + rng.normal(0, 0.5, strata * psus)[psu]
    frame = pd.DataFrame(x, columns=COVARIATES.split(" + "))
    noise = rng.normal(size=rows)
    frame = frame.assign(
        t=treated.astype(int),
        y=prognosis + treated * effect + noise,
        yb=(rng.random(rows) < expit(0.3 * prognosis + 0.4 * treated - 0.4)).astype(int),
        responded=(rng.random(rows) < expit(0.8 + 0.5 * x[:, 0] - 0.4 * x[:, 3])).astype(int),
        effect=effect,
        stratum=stratum,
        psu=psu,
        w=1000 / per_psu[stratum],
    )
    if oversampling == 1:
        return frame
    rate = np.where(noise < 0, 1, 1 / oversampling)
    return frame.assign(w=frame.w / rate)[rng.random(rows) < rate].reset_index(drop=True)


def true_effect(population: pd.DataFrame, estimand: str = "ATT") -> float:
    rows = population if estimand == "ATE" else population[population.t == (estimand == "ATT")]
    return float(np.average(rows.effect, weights=rows.w))


def census(rows: int, replicates: int = 0) -> pd.DataFrame:
    """A large file for timing: 400 PSUs in 100 strata, 40 model columns, a fifth treated."""
    rng = np.random.default_rng(0)
    columns = {f"x{k}": rng.standard_normal(rows) for k in range(1, 11)}
    index = sum(0.06 * (k - 5.5) * columns[f"x{k}"] for k in range(1, 11))
    for name, levels in {"region": 10, "industry": 12, "education": 10}.items():
        codes = rng.integers(levels, size=rows, dtype=np.int8)
        index += 0.4 * (codes / levels - 0.5)
        columns[name] = pd.Categorical.from_codes(
            codes, [f"{name[0]}{k:02}" for k in range(levels)]
        )
    treated, weight = rng.random(rows) < expit(index - 1.45), rng.gamma(3, 60, rows)
    columns |= {
        "t": treated.astype(int),
        "y": treated + index + columns["x1"] + rng.standard_normal(rows),
        "yb": (rng.random(rows) < expit(index + treated / 2)).astype(int),
        "stratum": rng.integers(100, size=rows),
        "psu": rng.integers(4, size=rows),
        "w": weight,
    }
    swings = np.array([-1, 0, 0, 1]) * 0.5**0.5
    columns |= {f"r{k}": weight * (1 + rng.choice(swings, rows)) for k in range(replicates)}
    return pd.DataFrame(columns, copy=False)


def judged(rows: pd.DataFrame, truth: float) -> dict[str, str]:
    """From many samples' rows of `tidy()`."""
    bias, sd = rows.estimate.mean() - truth, rows.estimate.std()
    return {
        "Bias": f"{bias:+.3f}",
        "Bias in SDs": f"{bias / sd:+.2f}",
        "SE/SD": f"{rows.se.mean() / sd:.2f}",
        "Coverage": f"{((rows.lower <= truth) & (truth <= rows.upper)).mean():.1%}",
    }
