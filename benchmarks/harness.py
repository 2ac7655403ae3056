"""What the benchmarks share: arguments, timing, tables and the simulated panel."""

import argparse
import os
import platform
import statistics
import time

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
