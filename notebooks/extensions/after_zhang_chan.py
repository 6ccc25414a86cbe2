# ---
# jupyter:
#   jupytext:
#     cell_metadata_filter: tags,-all
#     formats: ipynb,py:percent
#     notebook_metadata_filter: -jupytext.text_representation
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Bounds across a change of basis, and a rival estimator
#
# This notebook goes on from [Zhang and Chan's paper](../zhang_chan_lp_ipa.ipynb), so read that one
# first. It uses only public names of fluidlib. You can copy it, and change any cell.
#
# **What the paper asked.** Its bound on a finite step holds while the basis stays the same. Its
# section 4 notes that two independent paths can lie in different critical regions, and asks for an
# analysis of that case. We also ask how its estimator, LP-IPA, compares with the other classical
# one, the *score function* or likelihood ratio estimator.
#
# **What we found**
#
# - The dual values of any two paths bound the difference of their mean waits from both sides,
#   whatever their bases are. On common random numbers the bounds close as the step shrinks.
# - On independent paths the bounds are valid but of no use. The error of such a forward difference
#   falls only as $n^{-1/4}$, where that of LP-IPA falls as $n^{-1/2}$.
# - The score estimator loses to LP-IPA on the mean wait. It also works for the probability of a
#   long wait, where IPA gives 0. But there it is no more precise than a plain difference.
#
# Here ± is half the width of a 95% confidence interval. The text describes the default parameters.

# %% tags=["parameters"]
seed = 0
interarrival = "Exponential(1)"
service = "Exponential(0.5)"  # the parameter θ is its mean, and stretches all service times
customers = 50_000  # of one replication
replications = 400
long_wait = 2.0

# %%
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from numba import njit

from fluidlib import estimates, gg1, laws
from fluidlib.errors import NoExactSolution
from fluidlib.estimates import Estimate


def check(name, found, expected):
    """Fail if an estimate is more than about five standard errors from an independent value."""
    print(f"{name}: {found}, against {expected:{'' if isinstance(expected, Estimate) else '.4g'}}")
    gap = found - expected
    assert abs(gap.mean) <= 2.5 * gap.half_width + 1e-9, f"{name}: the two disagree"


queue = gg1.Queue(laws.parse("interarrival", interarrival), laws.parse("service", service))
theta = queue.service.mean
room = queue.interarrival.mean - theta  # the queue is unstable if θ grows by this much
if not (queue.service.has_density and queue.service.support == (0, np.inf)):
    raise ValueError(f"service = {service!r}: the score needs a density on all positive numbers")
if replications < 20:
    raise ValueError("use at least 20 replications")
if customers < (least := 2000 * (queue.interarrival.mean / room) ** 2):
    raise ValueError(f"customers must be at least {np.ceil(least):,.0f} at this load")
if customers * replications > 2 * 10**8:
    raise ValueError("customers times replications is too large: the limit is 200,000,000")
customers = int(customers)
replications = int(replications)


def path(count, replication, queue=queue):
    """The gaps, the service times and the waits of one replication."""
    table = gg1.sample_path(queue, customers=count, seed=seed, replication=replication)
    return table[["interarrival", "service", "wait"]].to_numpy().T


# %% [markdown]
# ## Bounds from the dual
#
# Write $b_i = s_{i-1} - a_i$ for the right-hand sides of a path's linear program, and $\bar W$ for
# its mean wait. By the dual program,
#
# $$\bar W = \max_V \frac{1}{n} \sum_i V_i\,b_i,$$
#
# where the constraints on $V$ do not involve $b$. So the dual values of one path are *feasible* for
# every other path of $n$ customers, even when they are not optimal there.
#
# Take two paths $b$ and $b'$, with the optimal dual values $V$ and $V'$. A feasible value cannot
# exceed the maximum, so $\bar W' \ge V \cdot b' / n$. Subtract $\bar W = V \cdot b / n$, and then
# do the same with the two paths exchanged:
#
# $$\frac{V \cdot (b' - b)}{n} \;\le\; \bar W' - \bar W \;\le\; \frac{V' \cdot (b' - b)}{n}.$$
#
# This holds for any two paths, and assumes nothing about the basis or about the parameter.
#
# Now use common random numbers, and let $\theta$ stretch or shift the service times. Then $b' - b$
# is exactly the step $\Delta$ times the slopes. Dividing by $\Delta$ leaves LP-IPA on both sides:
#
# $$Z(\theta) \;\le\; \frac{\bar W' - \bar W}{\Delta} \;\le\; Z(\theta + \Delta).$$
#
# In other words, the mean wait of a path is convex in $\theta$. The lower bound needs only the
# first path: slower service costs *at least* what its dual values say.


# %%
def bounds(one, other):
    """The lower bound, the difference of the mean waits, and the upper bound."""
    before = gg1.solve(*one[:2])
    after = gg1.solve(*other[:2])
    gaps, services = other[:2] - one[:2]
    change = services[:-1] - gaps[1:]
    lower, upper = (found.duals[1:] @ change / len(gaps) for found in (before, after))
    return np.array([lower, after.wait - before.wait, upper])


def slower(step):
    return replace(queue, service=queue.service.scaled(1 + step / theta))


# %% [markdown]
# We try steps of many sizes, on common and on independent random numbers. The waits come from
# Lindley's recursion, which knows nothing of the bounds.

# %% tags=["check"]
n = 2000
steps = room * np.geomspace(1e-5, 0.4, 30)
nominal = path(n, 0)
common = np.array([bounds(nominal, path(n, 0, slower(step))) / step for step in steps])
independent = np.array([bounds(nominal, path(n, 1, slower(step))) / step for step in steps])

for name, rows in (("common", common), ("independent", independent)):
    assert (np.diff(rows) >= -1e-7 * abs(rows).max(axis=1, keepdims=True)).all(), "a bound fails"
    for k in (-10, -1):
        lower, quotient, upper = rows[k]
        print(f"{name:<12} step {steps[k]:<7.2g} {lower:9.3f} ≤ {quotient:7.3f} ≤ {upper:.3f}")

last_theta = gg1.solve(*nominal[:2], theta=theta).basis_range[1]
print(f"The basis of this path changes at the step {last_theta - theta:.2g}")

# %% [markdown]
# ### Independent paths
#
# Two independent paths differ at every customer, however small the step. Their bounds therefore
# stay apart, and dividing by $\Delta$ makes that worse.
#
# Their difference quotient is poor too. Its bias is about $k \Delta$, where $k$ is half the second
# derivative of the mean wait. If a mean wait has the variance $\sigma^2 / n$, the quotient has the
# mean squared error
#
# $$k^2 \Delta^2 + \frac{2 \sigma^2}{n\,\Delta^2}.$$
#
# That is least when $\Delta$ is proportional to $n^{-1/4}$, and its root is then proportional to
# $n^{-1/4}$ as well. So half the error takes 16 times the customers, where LP-IPA takes 4 times. A
# central difference has a bias in $\Delta^2$, and reaches $n^{-1/3}$, which is still slower than
# LP-IPA. We try the forward one. To be fair, we give it the best of several steps at each $n$.


# %%
def simulate(queue, count, label):
    """100 replications. Each label has its own random numbers."""
    return gg1.estimate(
        queue, customers=count, replications=100, seed=10 * seed + label, progress=False
    )


try:
    exact = gg1.exact(queue).gradient
except NoExactSolution:
    exact = None
reference = simulate(queue, 10 * customers, 1).gradient.mean if exact is None else exact

lengths = (customers * np.array([1 / 16, 1 / 4, 1, 4])).astype(int)
errors = {"independent paths": [], "LP-IPA": []}
for count in lengths:
    here = simulate(queue, count, 2)
    quotients = [
        (simulate(slower(step), count, 3).wait.values - here.wait.values) / step
        for step in min(room, theta) * np.geomspace(0.025, 0.3, 6)
    ]
    errors["independent paths"].append(
        np.mean((np.array(quotients) - reference) ** 2, 1).min() ** 0.5
    )
    errors["LP-IPA"].append(np.mean((here.gradient.values - reference) ** 2) ** 0.5)

for name, error in errors.items():
    print(f"{name}: the error falls as n^{np.polyfit(np.log(lengths), np.log(error), 1)[0]:.2f}")

# %% [markdown]
# ## The score estimator
#
# LP-IPA keeps the random numbers, and lets $\theta$ move the service times. The score estimator
# keeps the service times, and lets $\theta$ change their probability. If $f$ is their density,
#
# $$\frac{d}{d\theta} \int g(s)\,f(s)\,ds = \int g(s)\,\frac{\partial \log f(s)}{\partial \theta}\,
# f(s)\,ds.$$
#
# The factor $\partial \log f / \partial \theta$ is the *score* of a service time, and the score of
# several is their sum. The function $g$ is never differentiated, so it may have jumps.
#
# A sum over a whole run would have a variance that grows with its length. But a wait depends only
# on the earlier services of its own busy period. Let $S_i$ be the sum of *their* scores. The
# long-run mean $\bar g$ of $g(W_i)$ is a ratio over one busy period of $B$ customers:
#
# $$\bar g = \frac{E \sum_{i=1}^B g(W_i)}{E \sum_{i=1}^B 1}.$$
#
# Differentiating either sum multiplies its $i$-th term by $S_i$. The quotient rule then gives
#
# $$\frac{d \bar g}{d\theta} = \frac{E \sum_{i=1}^B (g(W_i) - \bar g)\,S_i}{E[B]},$$
#
# which is the long-run mean of $(g(W_i) - \bar g)\,S_i$.


# %%
@njit
def sums_of_scores(waits, scores):
    S = np.zeros(len(waits))
    for i in range(1, len(waits)):
        if waits[i] > 0:
            S[i] = S[i - 1] + scores[i - 1]
    return S


def score_estimate(g, replication, queue=queue):
    """The derivative of the mean of g(W), from the customers that `gg1.estimate` counts."""
    warm_up = min(customers, 1000 + customers // 32)
    _, services, waits = path(warm_up + customers, replication, queue)
    law = queue.service
    up, down = (law.scaled(factor).log_density(services) for factor in (1 + 1e-5, 1 - 1e-5))
    S = sums_of_scores(waits, (up - down) / (2e-5 * law.mean))
    values = g(waits[warm_up:])
    return np.mean((values - values.mean()) * S[warm_up:])


# %% [markdown]
# ### The mean wait
#
# `estimates.compare` runs both estimators on the same paths. Put your own estimator beside them in
# the same way.


# %% tags=["check"]
def lp_ipa(n):
    options = {"customers": customers, "seed": seed, "workers": 1, "progress": False}
    return gg1.estimate(queue, replications=n, **options).gradient


def score(n):
    return [score_estimate(lambda W: W, r) for r in range(n)]


table = estimates.compare(
    {"LP-IPA": lp_ipa, "score": score}, replications=replications, exact=exact
)
gap, half_width = table.loc["score", ["difference", "difference_half_width"]]
assert abs(gap) <= 2.5 * half_width + 1e-9, "the score estimator and LP-IPA disagree"

with np.errstate(divide="ignore", invalid="ignore"):
    print(
        f"The score has {table.variance['score'] / table.variance['LP-IPA']:.1f} times the variance"
    )
table[["mean", "mean_half_width", "bias", "variance", "work", "coverage"]]

# %% [markdown]
# Neither estimator shows a bias. `coverage` is the fraction of 20 confidence intervals, each from
# 20 replications, that contain the exact value. With so few intervals, two or three misses can be
# chance.
#
# LP-IPA has much less variance. Its lead in `work`, which is variance times seconds, is larger
# still. But part of that is because it is compiled throughout, and ours is not.
#
# ### The probability of a long wait
#
# Now let $g(W)$ be 1 if $W > w$, and otherwise 0. On one path its mean is a step function of
# $\theta$, so IPA gives 0. The score estimator needs no change. For the M/M/1 queue with mean gap
# 1, $P(W > w) = \theta\,e^{-w\,(1 / \theta - 1)}$, whose derivative is that times
# $1 / \theta + w / \theta^2$. For your queue we compare with a central difference on common random
# numbers.

# %% tags=["check"]
mm1 = gg1.Queue(laws.Exponential(1), laws.Exponential(0.5))
found = Estimate.of([score_estimate(lambda W: W > 2, r, mm1) for r in range(40)])
check("M/M/1, the derivative of P(W > 2)", found, 0.5 * np.exp(-2) * (1 / 0.5 + 2 / 0.5**2))

step = 0.02 * min(room, theta)
runs = []
for r in range(40):
    low, high = (np.mean(path(customers, r, slower(h))[2] > long_wait) for h in (-step, step))
    runs.append([score_estimate(lambda W: long_wait < W, r), (high - low) / (2 * step)])
by_score, by_difference = Estimate.of(runs)
check(f"your queue, the derivative of P(W > {long_wait:g})", by_score, by_difference)

# %% [markdown]
# The two are about equally precise. The score needs one path in place of two, and no step.
#
# ## The picture

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.fill_between(steps, common[:, 0], common[:, 2], color="0.85", label="between the bounds")
left.semilogx(steps, common[:, 1], "o-", markersize=3, label="difference quotient")
left.axvline(last_theta - theta, color="k", linestyle=":", label="first change of basis")
left.set(xlabel=r"step $\Delta$, on common random numbers", ylabel="slope of one path's mean wait")
left.legend()

for (name, error), marker in zip(errors.items(), "so", strict=True):
    right.loglog(lengths, error, marker=marker, label=name)
right.set(xlabel="customers $n$", ylabel="root mean squared error of the derivative")
right.legend()
plt.show()

# %% [markdown]
# On the left, the three values are equal while the basis holds, and stay close long after it has
# changed. On the right, independent paths fall further behind as the run grows.
#
# ## Limits
#
# - The bounds hold for any change of a path. They are values of LP-IPA only for a parameter that
#   stretches or shifts, and the upper one needs the second path.
# - They bound one path's difference. They are no confidence interval for the long-run derivative.
# - The score needs a density whose support does not move with $\theta$. So we refuse uniform and
#   deterministic service times, which LP-IPA takes.
# - The score's variance grows with the regularity of the service times. It is about four or five
#   times that of LP-IPA for exponential ones, at the loads 0.5 and 0.85. For `Erlang(8, 0.5)` it is
#   eight times.
