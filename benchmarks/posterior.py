"""Effective draws a second of the worst of three unknown sds, on 100 groups × 100 periods, beside NumPyro's NUTS.

dhm's time is its whole fit, from the frame. NumPyro's leaves out its compilation and its warm-up.
"""

import os

import numpy as np
from arviz_stats.base import array_stats

from benchmarks import harness
from benchmarks.harness import duration, run, timed, walks, walks_model
from dhm.priors import HalfNormal

NAMES = ["level.sd", "level[group].sd", "obs.sd"]
MODEL = walks_model(*[HalfNormal(1.0)] * 3)


def ours(data, method):
    """Seconds, and each sd's mean, sd and effective sample size."""
    MODEL.fit(data[data.group < 10], method=method, seed=0, progress=False)  # loads the kernels
    seconds, fit = timed(lambda: MODEL.fit(data, method=method, seed=1, progress=False))
    return seconds, *fit.summary().loc[NAMES, ["mean", "sd", "ess"]].to_numpy().T


def nuts(y, centred, draws):
    """As `ours`, from one chain."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro.distributions import HalfNormal, Normal
    from numpyro.infer import MCMC, NUTS, init_to_median

    seen = ~np.isnan(y)

    def walk(name, sd, start, shape):
        steps = jnp.full((shape[0], 1), sd).at[0].set(jnp.hypot(sd, start))
        if not centred:
            return jnp.cumsum(steps * numpyro.sample(name, Normal().expand(shape)), axis=0)
        path = numpyro.sample(name, Normal().expand(shape).mask(False))
        numpyro.factor(f"{name} steps", Normal(0, steps).log_prob(jnp.diff(path, axis=0, prepend=0.0)).sum())
        return path

    def model():
        shared, group, noise = (numpyro.sample(name, HalfNormal(1.0)) for name in NAMES)
        mean = walk("shared", shared, harness.INITIAL_SD, (len(y), 1)) + walk("own", group, harness.SPREAD, y.shape)
        numpyro.sample("y", Normal(mean, noise).mask(seen), obs=np.nan_to_num(y))

    chain = MCMC(NUTS(model, init_strategy=init_to_median), num_warmup=draws, num_samples=draws, progress_bar=False)
    chain.warmup(jax.random.key(0))

    def sample():
        chain.run(jax.random.key(1))
        return np.array([chain.get_samples()[name] for name in NAMES], float)

    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * event.endswith("backend_compile_duration"))
    )
    seconds, found = timed(sample)
    ess = np.array([float(array_stats.ess(row[None], chain_axis=0, draw_axis=1)) for row in found])
    return seconds - sum(compiling), found.mean(axis=1), found.std(axis=1), ess


def samplers(options):
    y, data = walks(*((8, 20) if options.quick else (100, 100)))
    results = {f"dhm {method}": ours(data, method) for method in ("laplace", "gibbs")}
    # XLA sizes its thread pool by the cores that the process may use.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    peers = {f"NumPyro {'non-' * (not centred)}centred": nuts(y, centred, 300) for centred in (True, False)}
    rate = max(ess.min() / seconds for seconds, _, _, ess in peers.values())
    _, reference, sd, size = results["dhm laplace"]
    for name, (seconds, mean, _, ess) in (results | peers).items():
        speed, means = ess.min() / seconds, ", ".join(f"{value:.3f}" for value in mean)
        yield name, duration(seconds), means, f"{ess.min():.0f}", f"{speed:.1f}", f"{speed / rate:.2f}×"
        assert (abs(mean - reference) < 5 * sd * np.sqrt(1 / ess + 1 / size)).all(), f"{name} disagrees"


def thousand(options):
    groups = 30 if options.quick else 1000
    seconds, mean, _, ess = ours(walks(groups, 100)[1], "auto")
    means = ", ".join(f"{value:.3f}" for value in mean)
    yield f"dhm auto, {groups:,} groups", duration(seconds), means, f"{ess.min():.0f}", f"{ess.min() / seconds:.1f}", ""


if __name__ == "__main__":
    run(__doc__, [samplers, thousand], ["sampler", "time", "means", "least ESS", "ESS/s", "over the better NUTS"])
