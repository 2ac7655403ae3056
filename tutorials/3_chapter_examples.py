# %% [markdown]
# # How do I write the chapter's models in dhm?
#
# Paez and Gamerman's chapter *Hierarchical Dynamic Models* has three examples, all of this form:
#
#     y[t]  = X1 β1[t]  + N(0, V1)      level 0, the observations
#     β1[t] = X2 β2[t]  + N(0, V2)      level 1, drawn anew each period
#     β2[t] = G β2[t-1] + N(0, W)       level 2, which evolves from N(m0, C0)
#
# We write each twice: as those matrices, with `dhm.DHM`, and as terms on a data frame. Do the two agree? The examples
# are hypothetical, so **all the data are simulated**, with numbers of our choosing. Every variance is known.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dhm
from dhm.families import Gaussian
from dhm.priors import Normal

QUICK = bool(os.environ.get("QUICK"))
YEARS, WEEKS = (4, 8) if QUICK else (12, 30)

rng, gaps = np.random.default_rng(1), {}


def evolve(start, G, W, periods):
    """A path of the top level, (periods, p). W is given by its diagonal."""
    path = [np.array(start, float)]
    for _ in range(periods):
        path.append(G @ path[-1] + rng.normal(0, np.sqrt(W)))
    return np.array(path[1:])


def compare(run, fit, term):
    """The largest differences between the two forms. The term's states are the first of the top level."""
    gap = {"loglik": abs(run.loglik - fit.loglik)}
    for kind, moments in {"prior": run.prior(), "filtered": run.posterior(), "smoothed": run.smooth()}.items():
        table = fit.states(term, kind)[["mean", "sd"]].to_numpy().reshape(len(moments.mean), -1, 2)
        gap[kind] = np.abs(table - np.dstack([moments.mean, np.sqrt(moments.var)])[:, : table.shape[1]]).max()
    return gap


def draw(axis, run, fit, term, truth, component=0):
    """One smoothed state: the arrays as a line and band, and the terms as circles and bars."""
    t = np.arange(1, len(truth) + 1)
    mean, half = run.smooth().mean[:, component], 1.645 * np.sqrt(run.smooth().var[:, component])
    axis.fill_between(t, mean - half, mean + half, color="#0072B2", alpha=0.2, lw=0)
    axis.plot(t, mean, color="#0072B2", label="arrays, with 90% interval")
    states = fit.states(term)
    rows = states[states["component"] == states["component"].unique()[component]]
    bars = rows["upper"] - rows["mean"]
    axis.errorbar(t, rows["mean"], bars, fmt="o", color="#D55E00", mfc="none", lw=0.8, label="terms, with 90% interval")
    axis.plot(t, truth[:, component], "k--", lw=1, label="truth")


# %% [markdown]
# ## Example 1: pupils in schools
#
# The same pupils sit a maths test each year. A score depends on the pupil's age and gender, and on the school's
# intercept. That depends on the teacher's experience, the classes a week and a tutor, on a national level that drifts,
# and on luck.
#
# β1 has an intercept and two slopes for each of J schools. β2 has the national level and five constant coefficients.
# So X2 is 3J × 6, and only the intercepts have variance in V2. This follows the chapter's equations (1)-(3), with which
# its stated sizes disagree.

# %%
J, PUPILS = 8, 15
n, school = J * PUPILS, np.arange(J).repeat(PUPILS)
pupil = np.c_[rng.normal(0, 0.5, n), rng.integers(0, 2, n)]  # age less the average, and gender
teaching = rng.integers([0, 3, 0], [20, 7, 2], (YEARS, J, 3))  # experience, classes and tutor

X1 = np.zeros((n, J, 3))
X1[np.arange(n), school] = np.c_[np.ones(n), pupil]
X1 = X1.reshape(n, 3 * J)
X2 = np.zeros((YEARS, J, 3, 6))
X2[:, :, :, :3], X2[:, :, 0, 3:] = np.eye(3), teaching
X2 = X2.reshape(YEARS, 3 * J, 6)  # a matrix that varies has a leading time axis
V2, G, W = np.tile([2.0**2, 0, 0], J), np.eye(6), np.array([1.5**2, 0, 0, 0, 0, 0])  # a vector is a diagonal

truth = evolve([50, 2, 0, 0.3, 1.5, 4], G, W, YEARS)
beta1 = np.einsum("tij,tj->ti", X2, truth) + rng.normal(0, np.sqrt(V2), (YEARS, 3 * J))
y = rng.normal(beta1 @ X1.T, 8)

core = dhm.DHM(designs=[X1, X2], variances=[8.0**2, V2], G=G, W=W, m0=[50, 0, 0, 0, 0, 0], C0=10.0**2)
run = core.filter(y)

# %% [markdown]
# In terms, substitute level 1 into level 0. The level that drifts is a `Level`, the constant coefficients are a
# `Regression`, and V2 is a `Noise` with a copy for each school. Terms take sds where the matrices hold variances.

# %%
columns = ["age", "gender", "experience", "classes", "tutor"]
data = pd.DataFrame({"year": np.arange(1, YEARS + 1).repeat(n), "school": np.tile(school, YEARS), "score": y.ravel()})
data[columns] = np.c_[np.tile(pupil, (YEARS, 1)), teaching[:, school].reshape(-1, 3)]
terms = [
    dhm.Level(sd=1.5, initial=Normal(50, 10)),
    dhm.Regression(*columns, initial=Normal(0, 10)),
    dhm.Noise(by="school", sd=2),
]
fit = dhm.Model("score", terms, time="year", family=Gaussian(sd=8)).fit(data)
gaps["schools"] = compare(run, fit, "level")

coefficients = fit.summary().loc[[f"regression.{column}" for column in columns], ["mean", "sd"]]
print(coefficients.assign(arrays=run.posterior().mean[-1, 1:], truth=truth[-1, 1:]).round(3))

# %% [markdown]
# Level 1 is what pooling gives each school. In arrays it is `smooth(1)`. In terms it is the expected score of a pupil
# whose own covariates are zero.

# %%
intercepts = data.drop_duplicates(["year", "school"]).assign(age=0, gender=0)
pooled = fit.predict(intercepts, noise=False).to_frame()["mean"]
print(f"The schools' intercepts differ by at most {np.abs(pooled - run.smooth(1).mean[:, ::3].ravel()).max():.0e}.")

figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
draw(axis, run, fit, "level", truth)
axis.set(title="Example 1, simulated: the national level", xlabel="year", ylabel="score (points)")
figure.legend(loc="outside lower center", ncols=3)

# %% [markdown]
# ## Example 2: patients under treatment
#
# A new sample of patients is weighed each week, and the population's mean is a random walk. The samples differ in size,
# so `y` and the designs are lists. Each patient is one entry of β1.

# %%
sizes = rng.integers(5, 20, WEEKS)
week = np.arange(1, WEEKS + 1).repeat(sizes)


def weigh(truth, sd):
    """Weekly samples, as a list of arrays and as a frame, and their designs. The scales have an sd of 0.5 kg."""
    y = [rng.normal(rng.normal(mean, sd, size), 0.5) for mean, size in zip(truth[:, 0], sizes, strict=True)]
    frame = pd.DataFrame({"week": week, "person": range(week.size), "weight": np.concatenate(y)})
    X1, X2 = [np.eye(size) for size in sizes], [np.eye(1, truth.shape[1]).repeat(size, axis=0) for size in sizes]
    return y, frame, [X1, X2]


G, W = np.eye(1), np.array([0.6**2])
truth = evolve([80], G, W, WEEKS)
y, data, designs = weigh(truth, sd=4)
run = dhm.DHM(designs=designs, variances=[0.5**2, 4.0**2], G=G, W=W, m0=[80], C0=5.0**2).filter(y)

level = dhm.Level(sd=0.6, initial=Normal(80, 5))
fit = dhm.Model("weight", [level, dhm.Noise(by="person", sd=4)], time="week", family=Gaussian(sd=0.5)).fit(data)
gaps["patients"] = compare(run, fit, "level")

figure, axis = plt.subplots(figsize=(8, 4), layout="constrained")
axis.plot(data.groupby("week")["weight"].mean(), "x", color="0.4", label="sample mean")
draw(axis, run, fit, "level", truth)
axis.set(title="Example 2, simulated: the patients' mean", xlabel="week", ylabel="weight (kg)")
figure.legend(loc="outside lower center", ncols=2)

# %% [markdown]
# Nobody is weighed twice, so the data cannot tell the scales' error from the differences between people. A model with
# only the sum of those variances has the same likelihood. If they were unknown, that is the model to fit.

# %%
summed = dhm.Model("weight", [level], time="week", family=Gaussian(variance=0.5**2 + 4**2)).fit(data)
print(f"Log-likelihood with two variances {fit.loglik:.6f}, and with their sum {summed.loglik:.6f}.")

# %% [markdown]
# ## Example 3: children on a diet
#
# The children gain weight, so the top level is a mean and its growth, and G = [[ρ1, ρ1], [0, ρ2]]. We take ρ1 = 1 and
# ρ2 = 0.95. `Trend` damps the growth before adding it, which is not quite this G. `Dynamic` takes any.

# %%
G, W = np.array([[1, 1], [0, 0.95]]), np.array([0.05, 0.02]) ** 2
truth = evolve([12, 0.25], G, W, WEEKS)
y, data, designs = weigh(truth, sd=1.5)
run = dhm.DHM(designs=designs, variances=[0.5**2, 1.5**2], G=G, W=W, m0=[12, 0], C0=[2.0**2, 0.3**2]).filter(y)

growth = dhm.Dynamic([1, 0], G, sd=[0.05, 0.02], initial=Normal([12, 0], [2, 0.3]))
fit = dhm.Model("weight", [growth, dhm.Noise(by="person", sd=1.5)], time="week", family=Gaussian(sd=0.5)).fit(data)
gaps["children"] = compare(run, fit, "dynamic")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.plot(data.groupby("week")["weight"].mean(), "x", color="0.4", label="sample mean")
draw(left, run, fit, "dynamic", truth)
draw(right, run, fit, "dynamic", truth, component=1)
left.set(title="Example 3, simulated: the children's mean", xlabel="week", ylabel="weight (kg)")
right.set(title="Its growth", xlabel="week", ylabel="gain (kg a week)")
figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4)

# %% [markdown]
# ## The answer
#
# They agree to rounding error, in the likelihood and in the states' means and sds. Use arrays to follow a paper, or for
# matrices that no term gives. Use terms for the rest: they build the designs, and learn any sd that you leave out.

# %%
gaps = pd.DataFrame(gaps).T
print("Largest difference between arrays and terms", gaps.to_string(float_format="{:.0e}".format), sep="\n")
assert (gaps < 1e-6).all(axis=None)
plt.show()
