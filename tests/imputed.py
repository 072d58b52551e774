"""Imputed versions of the data, and Rubin's rules by hand."""

import numpy as np
import pandas as pd

from tests.helpers import clustered


def versions(data, columns=("x1",), count=3):
    rng = np.random.default_rng(1)
    noisy = (
        {c: data[c] + (data.index % 4 == 0) * rng.normal(size=len(data)) for c in columns}
        for _ in range(count)
    )
    return [data.assign(**each) for each in noisy]


def long(frames, start=1):
    return pd.concat([f.assign(m=k) for k, f in enumerate(frames, start)], ignore_index=True)


def rubin(results):
    estimates = np.array([r.coef() for r in results])
    between = (1 + 1 / len(results)) * np.atleast_2d(np.cov(estimates.T))
    return estimates.mean(axis=0), np.mean([r.vcov() for r in results], axis=0), between


DESIGNS = {
    "clusters": clustered,
    "replicates": lambda data: clustered(data).as_replicates(),
    "imputations": lambda data: clustered(versions(data)),
}
