"""What the benchmarks share: arguments, timing, tables and the simulated panel."""

import argparse
import functools
import os
import platform
import resource
import statistics
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)
from statsmodels.tsa.statespace.mlemodel import MLEModel
from threadpoolctl import threadpool_info, threadpool_limits

import dhm

SHARED_SD, GROUP_SD, NOISE_SD, INITIAL_SD, SPREAD = 0.5, 0.2, 1.0, 10.0, 2.0


def run(description, sections, columns, parser=None):
    """Print one Markdown table from the chosen sections, each a generator of rows. All start on one thread."""
    parser = parser or argparse.ArgumentParser()
    parser.description, known = description, {section.__name__: section for section in sections}
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(known)}; by default, all")
    parser.add_argument("--quick", action="store_true", help="small sizes, only to check that it runs")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(known):
        parser.error(f"there is no section {unknown.pop()!r}")
    os.environ["DHM_THREADS"] = "1"
    kernels = {f"{pool['internal_api']} {pool.get('architecture', '')}".strip() for pool in threadpool_info()}
    print(f"{platform.machine()}, {os.cpu_count()} cores, {', '.join(sorted(kernels))}, ", end="")
    print(f"Python {platform.python_version()}. One thread unless stated.{' Reduced sizes.' * options.quick}\n")
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    with threadpool_limits(1):
        for name in options.sections or known:
            for row in known[name](options):
                print(f"| {' | '.join(map(str, row))} |", flush=True)


def timed(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best(function, repeats=300, budget=3.0):
    """The least seconds over repeats, and the result. The first call may compile, so is outside the budget."""
    times = []
    while len(times) < 2 or (len(times) < repeats and sum(times[1:]) < budget):
        seconds, result = timed(function)
        times.append(seconds)
    return min(times), result


def consecutive(step, state, items):
    """The median seconds of `state = step(state, item)` along the items, and the last state."""
    times = []
    for item in items:
        start = time.perf_counter()
        state = step(state, item)
        times.append(time.perf_counter() - start)
    return statistics.median(times), state


def duration(seconds):
    """Seconds, in a readable unit."""
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * factor:.3g} {unit}"


def versus(task, first, second):
    """A row of two times, and the second over the first."""
    return task, duration(first), duration(second), f"{second / first:.2f}×"


def walks(groups, periods, missing=0.2, seed=0):
    """A shared walk, a walk for each group, and noise: as (periods, groups), and as a long frame."""
    rng = np.random.default_rng(seed)
    y = rng.normal(0, SHARED_SD, (periods, 1)).cumsum(axis=0) + rng.normal(0, SPREAD, groups)
    y += rng.normal(0, GROUP_SD, y.shape).cumsum(axis=0) + rng.normal(0, NOISE_SD, y.shape)
    y[rng.random(y.shape) < missing] = np.nan
    t, group = np.indices(y.shape).reshape(2, -1)
    return y, pd.DataFrame({"t": t, "group": group, "y": y.ravel()})


def walks_model(shared=SHARED_SD, group=GROUP_SD, noise=NOISE_SD):
    """The model of `walks`. Each sd is a number, a prior, or None for the default prior."""
    terms = [
        dhm.Level(sd=shared, initial=dhm.priors.Normal(0, INITIAL_SD)),
        dhm.Level(by="group", sd=group, spread=SPREAD),
    ]
    return dhm.Model("y", terms, time="t", series="group", family=dhm.families.Gaussian(sd=noise))


class Peer(MLEModel):
    """The same system in statsmodels, whose initial state is one period later than ours."""

    def __init__(self, y, F, G, W, C0, V, univariate=False):
        super().__init__(y, k_states=len(G))
        self.system = F, G, W, C0, V, univariate
        self["design"], self["obs_cov"], self["transition"] = F, V, G
        self["selection"], self["state_cov"] = np.eye(len(G)), W
        self.ssm.initialize_known(np.zeros(len(G)), G @ C0 @ G.T + W)
        self.ssm.filter_univariate = univariate

    def clone(self, endog, exog=None, **_):
        return Peer(endog, *self.system)

    @property
    def start_params(self):
        return np.zeros(0)


def statsmodels_model(*system):
    """The peer's bare filter and smoother, without its results wrapper."""
    return Peer(*system).ssm


def statsmodels_extend(result, y):
    """The peer's own way to take in new rows."""
    return result.extend(y)


def with_reference(description, sections):
    """Run sections that give (task, result) rows. Those marked `needs_reference` are skipped without their folder."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--reference", type=Path, help="the folder of reference data, which do not ship")
    run(description, sections, ["task", "result"], parser)


def needs_reference(section):
    """Mark a section that reads the reference data."""

    @functools.wraps(section)
    def guarded(options):
        yield from section(options) if options.reference else [(section.__name__, "skipped: give --reference")]

    return guarded


def reference(options, name, sites=None):
    """One of the reference files, with its sites' columns."""
    data = pd.read_csv(options.reference / name, dtype={"site": str})
    return data if sites is None else data.merge(pd.read_csv(options.reference / sites, dtype={"site": str}))


def fitted(model, data, method="auto", **options):
    """A fit on two threads, and a phrase for its time, its convergence and any warning."""
    os.environ["DHM_THREADS"], start = "2", time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, fit = timed(lambda: model.fit(data, method, seed=1, progress=False, **options))
    phrase = f"`{fit.method}`, {duration(seconds)} ({duration(time.process_time() - start)} of CPU)"
    if fit.method in ("laplace", "gibbs", "mcmc"):
        table = fit.summary()
        phrase += f", R-hat ≤ {table.rhat.max():.3f}, ESS ≥ {table.ess.min():.0f}"
    return fit, phrase + "".join(f"; warns: {warning.message}" for warning in caught)


def recovered(fit, truth):
    """How far the posterior is from the values that made the data."""
    table = fit.summary().loc[list(truth)]
    values = np.array(list(truth.values()))
    z, inside = (table["mean"] - values) / table.sd, (table.lower <= values) & (values <= table.upper)
    worst = z.abs().idxmax()
    return f"{inside.sum()} of {len(truth)} in their 90% intervals; furthest `{worst}`, {abs(z[worst]):.1f} sds off"


def scored(scores):
    """The averages of `Forecast.score`."""
    rmse = np.sqrt((scores.error**2).mean())
    return f"CRPS {scores.crps.mean():.4g}, RMSE {rmse:.4g}, cover {scores.covered.mean():.1%}"


def some_sites(data, share=0.2, seed=0):
    """Whether each row is of a station in a random share of them."""
    sites = np.sort(data.site.unique())
    return data.site.isin(np.random.default_rng(seed).choice(sites, round(share * sites.size), replace=False))


def peak_gigabytes():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if platform.system() == "Darwin" else 1e6)
