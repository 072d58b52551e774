import io
import sys

import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import svycausal as sc
from svycausal import parallel, svy_fairlie, svy_glm, svy_ipw, svy_mean
from svycausal.parallel import in_threads
from tests.helpers import BINARY, FORMULA, assert_same_result


def analyses(design, n_jobs):
    resampled = design.as_replicates("bootstrap", replicates=30)
    holes = design.assign(x1=design.data.x1.mask(design.data.index % 7 == 0))
    imputed = holes.impute("~ y + t + x1 + f", m=3, n_jobs=n_jobs)
    return [
        svy_ipw("y ~ t | x1 + f", imputed, n_jobs=n_jobs),
        svy_ipw(FORMULA, design, learners="boosting", folds=2, n_jobs=n_jobs),
        svy_glm("yb ~ x1 + f", resampled, "binomial", n_jobs=n_jobs),
        svy_mean("~y + f", resampled, by="t", n_jobs=n_jobs),
        svy_ipw(FORMULA, resampled, adjust=True, n_jobs=n_jobs),
        svy_fairlie(BINARY, design, draws=30, order="random", n_jobs=n_jobs),
    ]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_any_count_of_workers_gives_the_same_numbers(backend, design):
    with joblib.parallel_config(backend):
        spread = analyses(design, 2)
    for pair in zip(spread, analyses(design, 1)):
        assert_same_result(*pair, rtol=1e-12)


def test_a_dask_cluster_does_the_work(design):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        spread = analyses(design, -1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    for pair in zip(spread, analyses(design, 1)):
        assert_same_result(*pair, rtol=1e-12)


@pytest.mark.parametrize(
    ("terminal", "delay", "shown"), [(True, 0, True), (True, 60, False), (False, 0, False)]
)
def test_progress_shows_on_a_terminal_when_work_lasts(terminal, delay, shown, design, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(parallel, "SECONDS_BEFORE_BAR", delay)
    sc.svy_mean("y", design.as_replicates())
    assert ("replicates" in stream.getvalue()) == shown


def test_margins_go_to_the_workers_too(design):
    replicated = design.as_replicates()
    one, two = (
        sc.svy_glm("yb ~ t + x1", replicated, "binomial", n_jobs=n_jobs).margins("t")
        for n_jobs in (1, 2)
    )
    assert_allclose(two.se(), one.se(), rtol=1e-6)


def test_threads_leave_the_matrix_library_as_they_found_it():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        first, second = (in_threads(abs, range(3), 2) for _ in range(2))
        assert (next(first), next(second)) == (0, 0)
        assert list(first) == list(second) == [1, 2]
        assert threadpool_info() == before


def test_subclasses_fitted_in_threads_give_the_same_result(design, monkeypatch):
    alone = sc.svy_subclass("y ~ t | x1 + f", design)
    monkeypatch.setattr("svycausal.design.sample.Sample.threads", 3)
    threaded = sc.svy_subclass("y ~ t | x1 + f", design)
    np.testing.assert_allclose(threaded.tidy(), alone.tidy(), rtol=1e-10)
