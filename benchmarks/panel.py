"""A shared walk, a walk for each group and noise, over 100 periods with 20% missing, beside statsmodels.

dhm starts from the long frame, with integer labels. statsmodels gets its model ready made, unless its set-up (a pivot
and the model) is counted. It smooths only states and their covariances, by the quicker of its two filters.
"""

import numpy as np

from benchmarks import harness
from benchmarks.harness import best, consecutive, run, statsmodels_extend, timed, versus

PERIODS, STEPS = 100, 10


def dense(y, univariate):
    n = y.shape[1]
    F = np.hstack([np.ones((n, 1)), np.eye(n)])
    W = np.diag([harness.SHARED_SD] + [harness.GROUP_SD] * n) ** 2
    C0 = np.diag([harness.INITIAL_SD] + [harness.SPREAD] * n) ** 2
    model = harness.Peer(y, F, np.eye(n + 1), W, C0, harness.NOISE_SD**2 * np.eye(n), univariate)
    model.ssm.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
    return model


def compare(groups, setup):
    y, frame = harness.walks(groups, PERIODS + STEPS)
    past, data, model = y[:PERIODS], frame[frame.t < PERIODS], harness.walks_model()
    univariate = min((False, True), key=lambda choice: best(dense(y[:5], choice).ssm.loglike, 3)[0])
    ready, label = dense(past, univariate), f"{groups} groups{', set-up counted' * setup}"

    def peer():
        return (
            dense(data.pivot(index="t", columns="group", values="y").to_numpy(), univariate) if setup else ready
        ).ssm

    def smooth():
        fit = model.fit(data)
        return fit.states("level"), fit.states("level[group]")

    (ours, found), (theirs, expected) = best(lambda: model.fit(data).loglik), best(lambda: peer().loglike())
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    yield versus(f"likelihood, {label}", ours, theirs)

    (ours, found), (theirs, result) = best(smooth), best(lambda: peer().smooth())
    np.testing.assert_allclose(found[0]["mean"], result.smoothed_state[0], atol=1e-6)
    np.testing.assert_allclose(found[1]["mean"], result.smoothed_state[1:].T.ravel(), atol=1e-6)
    yield versus(f"smoothed states, {label}", ours, theirs)

    rows, later = [frame[frame.t == t] for t in range(PERIODS, len(y))], y[PERIODS:, None]
    model.fit(data).update(rows[0]).update(rows[1])  # loads the kernels
    first = min(timed(lambda fit=fit: fit.update(rows[0]))[0] for fit in [model.fit(data) for _ in range(3)])
    ours, fit = consecutive(lambda fit, new: fit.update(new), model.fit(data), rows)
    theirs, result = consecutive(statsmodels_extend, ready.filter([], cov_type="none"), later)
    state = result.predicted_state[:, -1]
    np.testing.assert_allclose(fit.forecast(1).to_frame()["mean"], state[0] + state[1:], atol=1e-5)
    yield versus(f"update, median of {STEPS} in a row, {groups} groups", ours, theirs)
    yield versus(f"first update after a fit, {groups} groups", first, theirs)


def large(options):
    yield from compare(40 if options.quick else 500, False)


def small(options):
    yield from compare(20, True)


if __name__ == "__main__":
    run(__doc__, [large, small], ["task", "dhm", "statsmodels", "speed-up"])
