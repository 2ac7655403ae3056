import multiprocessing
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.errors import InferenceWarning
from dhm.inference import methods, mode, settings
from dhm.inference.mcmc import hyperparameters as gibbs
from tests.frames import close
from tests.inference.quadrature import Problem

ONE, PANEL = Problem(), Problem("abc", 8)
needs_fork = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
forks = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def test_an_unfinished_search_for_the_mode_names_a_parameter(monkeypatch):
    monkeypatch.setattr(mode, "MOST_ITERATIONS", 1)
    with pytest.warns(InferenceWarning, match=r"did not converge in (level|obs)\.sd"):
        ONE.model().fit(ONE.data.assign(y=lambda rows: 30 * rows.y), "map")


def test_a_stuck_coordinate_is_named(monkeypatch):
    def walk(chain, target, proposal):
        chain.offered = 0.0
        chain.point = chain.point._replace(x=np.array([chain.rng.normal(), chain.point.x[1]]))

    monkeypatch.setattr(gibbs, "jump", walk)
    monkeypatch.setattr(gibbs, "leap", lambda *_: 0.8)
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 0)
    with pytest.warns(InferenceWarning, match=r"did not converge: obs\.sd has R-hat"):
        fit = ONE.model().fit(ONE.data, "gibbs", seed=1)
    assert "did not converge" in repr(fit)


def awkward(name):
    data = PANEL.data.assign(x=lambda rows: np.sin(rows.t), twice=lambda rows: 2 * rows.x)
    one, levels = data[data.store == "a"], [dhm.Level(), dhm.Level(by="store")]
    return {
        "constant series": (one.assign(y=5.0), [dhm.Level()]),
        "zeros": (one.assign(y=0.0), [dhm.Level()]),
        "constant panel": (data.assign(y=5.0), levels),
        "constant group": (data.assign(y=data.y.where(data.store != "a", 5.0)), levels),
        "collinear": (one, [dhm.Level(), dhm.Regression("x", "twice")]),
        "single row": (one[:1], [dhm.Trend()]),
        "single row of a panel": (one[:1], levels),
    }[name]


@pytest.mark.quick("constant series", "collinear", "single row")
@pytest.mark.parametrize(
    "name",
    [
        "constant series",
        "zeros",
        "constant panel",
        "constant group",
        "collinear",
        "single row",
        "single row of a panel",
    ],
)
def test_awkward_data_forecast_their_constants_and_share_a_collinear_effect(name):
    data, terms = awkward(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        fit = dhm.Model("y", terms, time="t", series="store").fit(data, seed=1)
        later = fit.update(data[data.t == data.t.max()].assign(t=8))
    for each in (fit, later):
        summary, table = each.summary(), each.predict(data.assign(t=data.t + 9)).to_frame()
        assert np.isfinite(summary[["mean", "sd", "lower", "upper"]]).all(axis=None)
        assert np.isfinite(table[["mean", "sd", "upper"]]).all(axis=None)
        if name == "collinear":
            # Default priors follow a column's units, so each column carries half of the effect.
            once, twice = summary.loc[["regression.x", "regression.twice"], ["mean", "sd"]].to_numpy()
            close(once / 2, twice)
            continue
        constant = data.groupby("store").y.transform("nunique").to_numpy() == 1
        assert (abs(table["mean"] - data.y.to_numpy()) < 0.25 * table.sd)[constant].all()
        assert (table.sd < 1e-3).all() == (constant.all() and len(data) > 1)


def results(method="auto", executor=None, problem=ONE):
    fit = problem.model().fit(problem.data, method, seed=1, executor=executor, draws=400, warmup=10)
    return np.append(fit.draws, fit.forecast(2).sample(20, seed=2))


@pytest.mark.quick("laplace-problem0")
@pytest.mark.parametrize(("method", "problem"), [("laplace", PANEL), ("gibbs", ONE)])
def test_draws_do_not_depend_on_the_number_of_threads(method, problem, monkeypatch):
    monkeypatch.setattr(settings, "WORTH_A_THREAD", -1)
    found = []
    for threads in "12":
        monkeypatch.setenv("DHM_THREADS", threads)
        found.append(results(method, problem=problem))
    np.testing.assert_array_equal(*found)


@pytest.mark.quick("jumps")
@needs_fork
@forks
@pytest.mark.parametrize("moves", ["laplace", "jumps", "leaps"])
def test_draws_do_not_depend_on_the_executor(moves, monkeypatch):
    method = "laplace" if moves == "laplace" else "gibbs"
    # Short pieces, so that each chain's generator must travel to the workers and back.
    monkeypatch.setattr("dhm.sampling.driver.TASK_FLOPS", 40 * ONE.model(1, 1).fit(ONE.data)._history.obs.cost)
    if moves == "leaps":
        monkeypatch.setattr(methods, "JUMPS_SUFFICE", 2.0)
    expected = results(method)
    for make in (ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, multiprocessing.get_context("fork"))):
        with make(2) as executor:
            np.testing.assert_array_equal(results(method, executor), expected)


def test_the_global_generator_is_untouched():
    before = np.random.get_state()  # noqa: NPY002
    ONE.model().fit(ONE.data[:8]).update(ONE.data[8:]).forecast(2).sample(5)
    results("gibbs")
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_two_threads_can_fit_at_once():
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(results, ["laplace", "gibbs"]))
    np.testing.assert_equal(found, [results("laplace"), results("gibbs")])


@needs_fork
@forks
def test_forked_workers_can_fit_after_a_threaded_fit(monkeypatch):
    monkeypatch.setattr(settings, "WORTH_A_THREAD", -1)
    monkeypatch.setenv("DHM_THREADS", "2")
    model, data = ONE.model(), ONE.data
    expected = model.fit(data, "auto", 1).draws
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=lambda: sender.send(model.fit(data, "auto", 1).draws), daemon=True)
    worker.start()
    try:
        assert receiver.poll(120)
        pd.testing.assert_frame_equal(receiver.recv(), expected, check_exact=True)
    finally:
        worker.kill()
        worker.join()


LONG_FIT = """
import os, signal, sys
import numpy as np, pandas as pd
import dhm
from dhm.inference import settings
from dhm.inference.mcmc import hyperparameters as gibbs

def announce(*args):
    gibbs.jump = jump
    print("sampling", flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)
jump, gibbs.jump, settings.WORTH_A_THREAD, os.environ["DHM_THREADS"] = gibbs.jump, announce, -1, sys.argv[1]
data = pd.DataFrame({"t": range(30), "y": np.random.default_rng(1).normal(size=30).cumsum()})
dhm.Model("y", [dhm.Level()], time="t").fit(data, "gibbs", seed=1, warmup=10**8)
"""


@pytest.mark.quick("2")
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("threads", ["1", "2"])
def test_an_interrupt_stops_a_long_fit(threads):
    command, root = [sys.executable, "-c", LONG_FIT, threads], Path(dhm.__file__).parents[1]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "sampling" in process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()
