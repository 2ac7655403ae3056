"""Chains, origins, separate fits and the pooled panel, on threads, on processes and on a real Dask cluster."""

import itertools
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.errors import warn
from dhm.inference import mode
from dhm.runtime.executors import mapped
from tests.cluster.panels import assert_same, known, learned, sales, split

DATA = sales()
ONE = DATA[(DATA.store == "s0") & (DATA.item == 0)]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    # Without a dashboard the scheduler still serves its health, by default on a fixed port.
    with (
        distributed.LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(params=["threads", "processes", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


def lattice():
    x, y, t = np.indices((2, 2, 5)).reshape(3, -1)
    rows = pd.DataFrame({"x": x + 0.5, "y": y + 0.5, "t": t, "z": np.random.default_rng(0).normal(size=t.size)})
    grid = dhm.Grid("x", "y", step=1, bounds=[(0, 2), (0, 2)])
    return dhm.Model("z", [dhm.Intercept(), dhm.VAR(grid), dhm.Noise(by=grid)], time="t"), rows, "gibbs"


LEVEL = dhm.Model("y", [dhm.Level()], time="quarter")
SAMPLERS = {
    "importance": (LEVEL, ONE, "laplace"),
    "chains": (LEVEL, ONE, "gibbs"),
    "counts": (replace(LEVEL, family=dhm.families.Poisson()), ONE.assign(y=ONE.y.round()), "gibbs"),
    "lattice": lattice(),
}


@pytest.mark.quick("chains")
@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
@pytest.mark.parametrize("name", SAMPLERS)
def test_draws_are_the_serial_ones(name, threads, processes, client, monkeypatch):
    # Short chains show a difference as surely as converged ones.
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 20)
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 1)
    model, rows, method = SAMPLERS[name]
    expected, *others = (
        model.fit(rows, method, 1, executor=executor, draws=20, warmup=4, chains=2).draws
        for executor in (None, threads, processes, client)
    )
    for found in others:
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.quick("threads-False", "processes-True", "client-False")
@pytest.mark.parametrize("refit", [False, True])
def test_a_backtest_is_the_serial_one(executor, refit):
    options = {"horizon": 2, "origins": 2, "levels": ["region"], "refit": refit, "method": "map"}
    found, expected = (dhm.backtest(learned(), DATA, executor=each, **options) for each in (executor, None))
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_separate_fits_are_those_of_a_loop(executor):
    fits = learned().fit_each(DATA, "region", "map", executor=executor)
    assert list(fits) == ["east", "north"]
    for region, rows in DATA.groupby("region"):
        found, expected = (fit.forecast(2).to_frame() for fit in (fits[region], learned().fit(rows, "map")))
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_several_columns_give_tuples_as_keys():
    fits = known().fit_each(DATA.set_index("region"), ["region", "item"])
    assert list(fits) == list(itertools.product(["east", "north"], [0, 1]))


def test_a_separate_fit_that_fails_is_named(executor):
    with pytest.raises(dhm.DataError, match="For region 'north': column 'y' has no values"):
        known().fit_each(DATA.assign(y=DATA.y.mask(DATA.region == "north")), "region", executor=executor)


def test_a_separate_fit_that_warns_is_named(threads, monkeypatch):
    monkeypatch.setattr(mode, "MOST_ITERATIONS", 1)
    with pytest.warns(dhm.InferenceWarning, match="For store 's0': The search for the mode"):
        LEVEL.fit_each(ONE, "store", "map", executor=threads)


def test_warnings_come_back_from_the_workers(executor):
    with pytest.warns(dhm.InferenceWarning, match="far away"):
        assert list(mapped(executor, warn, ["far away"])) == [None]


@pytest.mark.parametrize("wrong", [4, ThreadPoolExecutor])
def test_anything_else_is_refused(wrong):
    with pytest.raises(dhm.ModelError, match="Executor, or a Dask Client"):
        dhm.backtest(known(), DATA, horizon=1, refit=True, executor=wrong)


def test_dask_is_imported_only_on_use(processes):
    known().fit_each(DATA, "region", executor=processes)
    assert not processes.submit(eval, "'dask' in __import__('sys').modules").result()


def test_a_pooled_panel_runs_on_threads_too(threads):
    assert known().fit(split(DATA), executor=threads).loglik == pytest.approx(known().fit(DATA).loglik, rel=1e-10)


def test_a_worker_may_be_killed_in_the_middle_of_a_pooled_fit(client, monkeypatch):
    from dhm.cluster.engine import DistributedObservations

    rounds, sums, killed = itertools.count(), DistributedObservations.sums, []

    def interrupted(table, system):
        if next(rounds) == 3:
            (holder, *_), *_ = client.who_has(client.futures_of(table.parts.values)).values()
            killed.append(client.run(os.getpid, workers=[holder])[holder])
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        return sums(table, system)

    monkeypatch.setattr(DistributedObservations, "sums", interrupted)
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 60)
    model, options = learned(family=dhm.families.Gaussian(sd=0.6)), {"seed": 1, "draws": 60, "chains": 2}
    past, later = DATA[DATA.quarter < "2022Q4"], DATA[DATA.quarter == "2022Q4"]
    pooled = model.fit(split(past, 2), executor=client, **options).update(split(later))
    serial = model.fit(past, **options).update(later, learn=False)
    assert killed and killed[0] not in client.run(os.getpid).values()
    assert pooled.method == "laplace"
    pd.testing.assert_frame_equal(pooled.draws, serial.draws, rtol=1e-6)
    found, expected = pooled.forecast(2), serial.forecast(2)
    assert_same(client.compute(found.to_frame()).result(), expected.to_frame(), 1e-6)
    assert_same(found.aggregate("item").to_frame(), expected.aggregate("item").to_frame(), 1e-6)
