"""A model matrix with each kind of block."""

import numpy as np

from svycausal.numerics.matrix import ModelMatrix

N = 300


def mixed(rng, cells=5):
    plain = ModelMatrix.lookup(rng.integers(cells, size=N), rng.normal(size=(cells, 3)))
    scaled = ModelMatrix.lookup(rng.integers(4, size=N), np.eye(4)).times(rng.normal(size=N))
    return plain.beside(ModelMatrix.of(rng.normal(size=(N, 2)))).beside(scaled)
