"""How time and memory grow with groups, periods, rows and cores. dhm is compared with itself."""

import multiprocessing
import os
import resource
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import sparse

import dhm
from benchmarks.harness import best, consecutive, duration, run, timed, versus, walks, walks_model


def peak(function):
    """The most megabytes that a call holds, as traced by Python's allocator hooks."""
    tracemalloc.start()
    function()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size / 1e6


def growth(label, *shapes):
    calls = [lambda data=walks(*shape)[1]: walks_model().fit(data).loglik for shape in shapes]  # noqa: B008
    yield versus(f"likelihood time, {label}", *(best(call)[0] for call in calls))
    small, large = map(peak, calls)
    yield f"likelihood memory, {label}", f"{small:.1f} MB", f"{large:.1f} MB", f"{large / small:.2f}×"


def groups(options):
    for n in (50,) if options.quick else (500, 5000):
        yield from growth(f"{n:,} then {10 * n:,} groups, T = 100", (n, 100), (10 * n, 100))


def periods(options):
    T = 50 if options.quick else 1000
    yield from growth(f"T = {T:,} then {10 * T:,}, 100 groups", (100, T), (100, 10 * T))


def update(options):
    def after(T):
        data = walks(100, T + 50)[1]
        rows = [data[data.t == t] for t in range(T, T + 50)]
        return consecutive(lambda fit, new: fit.update(new), walks_model().fit(data[data.t < T]), rows)[0]

    T = 30 if options.quick else 300
    yield versus(f"update after {T:,} then {10 * T:,} periods, 100 groups", after(T), after(10 * T))


def schools(options):
    """Each year, each school draws an intercept and a slope about a drifting pair."""
    T, count, pupils = (10, 20, 10) if options.quick else (20, 1000, 50)
    rng, n = np.random.default_rng(0), count * pupils
    school, x = np.arange(n) // pupils, rng.normal(size=n)
    beta = rng.normal(0, 0.1, (T, 1, 2)).cumsum(axis=0) + rng.normal(0, 0.5, (T, count, 2))
    y = beta[:, school, 0] + beta[:, school, 1] * x + rng.normal(size=(T, n))
    data = pd.DataFrame({"t": np.arange(T).repeat(n), "school": np.tile(school, T), "x": np.tile(x, T), "y": y.ravel()})
    terms = [
        dhm.Regression("x", intercept=True, dynamic=True, sd=0.1, initial=dhm.priors.Normal(0, 10)),
        dhm.Noise("x", intercept=True, by="school", sd=0.5),
    ]
    model = dhm.Model("y", terms, time="t", family=dhm.families.Gaussian(sd=1.0))
    X1 = sparse.csr_array((np.r_[np.ones(n), x], (np.tile(np.arange(n), 2), np.r_[2 * school, 2 * school + 1])))
    X2 = sparse.csr_array(np.tile(np.eye(2), (count, 1)))
    core = dhm.DHM(designs=[X1, X2], variances=[1.0, 0.25], G=np.eye(2), W=0.01, m0=np.zeros(2), C0=100.0)
    (first, found), (second, expected) = best(lambda: model.fit(data).loglik), best(lambda: core.filter(y).loglik)
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    yield versus(f"schools likelihood, {y.size:,} rows: as terms, then as a sparse DHM", first, second)


def fit_and_forecast(series, threads):
    """Seconds, peak resident gigabytes (the data included) and the totals. It runs in a process of its own."""

    def job(data):
        forecast = walks_model(None, None, None).fit(data, method="map", progress=False).forecast(12)
        return forecast.to_frame(), forecast.aggregate().to_frame()

    os.environ["DHM_THREADS"] = str(threads)
    job(walks(50, 100)[1])
    data = walks(series, 100)[1]
    seconds, (each, totals) = timed(lambda: job(data))
    np.testing.assert_allclose(each.groupby("t")["mean"].sum(), totals["mean"], rtol=1e-6)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def huge(options):
    series = 500 if options.quick else 100_000
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, gigabytes = pool.submit(fit_and_forecast, series, 2).result()
    task = f"{series:,} series × 100: `map`, 12 steps and totals, two threads"
    yield task, duration(seconds), f"{gigabytes:.2f} GB resident at peak", ""


def cores(options):
    series = 500 if options.quick else 20_000
    data, model = walks(series, 100)[1], walks_model(None, None, None)
    tasks = {"likelihood": lambda: walks_model().fit(data).loglik, "`map`": lambda: model.fit(data, "map").loglik}
    for name, task in tasks.items():
        results = []
        for threads in ("2", "1"):
            os.environ["DHM_THREADS"] = threads
            results.append(best(task))
        np.testing.assert_allclose(results[0][1], results[1][1], rtol=1e-7)
        yield versus(f"{name}, {series:,} groups: two threads, then one", results[0][0], results[1][0])


if __name__ == "__main__":
    run(__doc__, [groups, periods, update, schools, huge, cores], ["task", "first", "second", "second / first"])
