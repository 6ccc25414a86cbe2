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
# # Bounds across a change of basis, and the score function estimator
#
# This notebook extends [Zhang and Chan's paper](../zhang_chan_lp_ipa.ipynb), so read the notebook
# on that paper first. It uses only public names of fluidlib. You can copy it, and change any cell.
#
# **What the paper asked.** The paper's error bound for a finite difference assumes that the basis
# stays the same. Its section 4 notes that two independent paths can lie in different critical
# regions, and asks for an analysis of that case. We also ask how the paper's estimator, LP-IPA,
# compares with the other classical gradient estimator, the *score function* or likelihood ratio
# estimator.
#
# **What we found**
#
# - The dual values of any two paths give a lower and an upper bound on the difference of their mean
#   waits, whatever their bases are. With common random numbers, the two bounds converge to each
#   other as the step decreases.
# - For independent paths the bounds are valid, but too wide to be useful. The error of such a
#   forward difference decreases only as $n^{-1/4}$, whereas the error of LP-IPA decreases as
#   $n^{-1/2}$.
# - For the mean wait, the score function estimator has a larger variance than LP-IPA. It also works
#   for the probability of a long wait, for which IPA gives 0. But for that probability it is no
#   more precise than a finite difference.
#
# Here ± is the half-width of a 95% confidence interval. The text describes the default parameters.

# %% tags=["parameters"]
seed = 0
interarrival = "Exponential(1)"
service = "Exponential(0.5)"  # the parameter θ is its mean, treated as a scale parameter
customers = 50_000  # per replication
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
    """The interarrival times, the service times and the waits of one replication."""
    table = gg1.sample_path(queue, customers=count, seed=seed, replication=replication)
    return table[["interarrival", "service", "wait"]].to_numpy().T


# %% [markdown]
# ## Bounds from the dual
#
# Write $b_i = s_{i-1} - a_i$ for the right-hand sides of a path's linear program, and $\bar W$ for
# the path's mean wait. The dual program gives
#
# $$\bar W = \max_V \frac{1}{n} \sum_i V_i\,b_i,$$
#
# where the constraints on $V$ do not involve $b$. So the dual values of one path are *feasible* for
# every other path of $n$ customers, even when they are not optimal there.
#
# Take two paths $b$ and $b'$, with the optimal dual values $V$ and $V'$. The objective at a
# feasible point cannot exceed the maximum, so $\bar W' \ge V \cdot b' / n$. Subtract
# $\bar W = V \cdot b / n$, and then repeat the argument with the two paths exchanged:
#
# $$\frac{V \cdot (b' - b)}{n} \;\le\; \bar W' - \bar W \;\le\; \frac{V' \cdot (b' - b)}{n}.$$
#
# This holds for any two paths, and assumes nothing about the basis or about the parameter.
#
# Now use common random numbers, and let $\theta$ be a scale or location parameter of the service
# times. Then $b' - b$ is exactly the step $\Delta$ times the slopes. After division by $\Delta$,
# both bounds are values of LP-IPA:
#
# $$Z(\theta) \;\le\; \frac{\bar W' - \bar W}{\Delta} \;\le\; Z(\theta + \Delta).$$
#
# In other words, the mean wait of a path is convex in $\theta$. The lower bound needs only the
# first path: slower service increases the mean wait by *at least* the amount that the dual values
# predict.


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
# We try many step sizes, with common and with independent random numbers. The waits are computed by
# Lindley's recursion, so they are an independent check of the bounds.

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
# Two independent paths differ at every customer, however small the step. The two bounds therefore
# stay apart, and division by a small $\Delta$ increases the distance between them.
#
# The difference quotient of independent paths is also a poor estimator. Its bias is about
# $k \Delta$, where $k$ is half the second derivative of the mean wait. If the mean wait of one path
# has the variance $\sigma^2 / n$, the quotient has the mean squared error
#
# $$k^2 \Delta^2 + \frac{2 \sigma^2}{n\,\Delta^2}.$$
#
# This is smallest when $\Delta$ is proportional to $n^{-1/4}$, and the root mean squared error is
# then also proportional to $n^{-1/4}$. So halving the error takes 16 times as many customers,
# whereas LP-IPA needs 4 times as many. A central difference has a bias of order $\Delta^2$ and
# converges as $n^{-1/3}$, which is still slower than LP-IPA. We test the forward difference. To
# make the comparison fair, we choose the best of several steps for each $n$.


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
    print(
        f"{name}: the error decreases as n^{np.polyfit(np.log(lengths), np.log(error), 1)[0]:.2f}"
    )

# %% [markdown]
# ## The score function estimator
#
# LP-IPA keeps the random numbers fixed, and lets $\theta$ change the service times. The score
# function estimator keeps the service times fixed, and lets $\theta$ change their likelihood. If
# $f$ is the density of a service time,
#
# $$\frac{d}{d\theta} \int g(s)\,f(s)\,ds = \int g(s)\,\frac{\partial \log f(s)}{\partial \theta}\,
# f(s)\,ds.$$
#
# The factor $\partial \log f / \partial \theta$ is the *score* of a service time. The score of
# several service times is the sum of their scores. The function $g$ is never differentiated, so it
# may be discontinuous.
#
# The sum of the scores over a whole run would have a variance that grows with the run length. But
# the wait $W_i$ depends only on the earlier service times of its own busy period. Let $S_i$ be the
# sum of the scores of *those* service times. The long-run mean $\bar g$ of $g(W_i)$ is a ratio of
# expectations over one busy period of $B$ customers:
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
# `estimates.compare` runs both estimators on the same paths. You can add your own estimator to the
# comparison in the same way.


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
    print(f"Variance, score / LP-IPA: {table.variance['score'] / table.variance['LP-IPA']:.1f}")
table[["mean", "mean_half_width", "bias", "variance", "work", "coverage"]]

# %% [markdown]
# Neither estimator shows a bias. `coverage` is the fraction of 20 confidence intervals, each from
# 20 replications, that contain the exact value. With so few intervals, two or three can miss it by
# chance.
#
# LP-IPA has a much smaller variance. Its advantage in `work`, which is the variance multiplied by
# the computing time in seconds, is larger still. But one reason is that the library's LP-IPA is
# fully compiled, and this notebook's score function estimator is not.
#
# ### The probability of a long wait
#
# Now let $g(W)$ be 1 if $W > w$, and 0 otherwise. On one path, the mean of $g$ is a step function
# of $\theta$, so IPA gives 0. The score function estimator needs no change. For the M/M/1 queue
# with a mean interarrival time of 1, $P(W > w) = \theta\,e^{-w\,(1 / \theta - 1)}$. The derivative
# is this probability multiplied by $1 / \theta + w / \theta^2$. For your queue, we compare with a
# central difference that uses common random numbers.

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
# The two estimates are about equally precise. The score function estimator needs one path instead
# of two, and no step size.
#
# ## The picture

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.fill_between(steps, common[:, 0], common[:, 2], color="0.85", label="between the bounds")
left.semilogx(steps, common[:, 1], "o-", markersize=3, label="difference quotient")
left.axvline(last_theta - theta, color="k", linestyle=":", label="first change of basis")
left.set(xlabel=r"step $\Delta$, common random numbers", ylabel="slope of one path's mean wait")
left.legend()

for (name, error), marker in zip(errors.items(), "so", strict=True):
    right.loglog(lengths, error, marker=marker, label=name)
right.set(xlabel="customers $n$", ylabel="root mean squared error of the derivative")
right.legend()
plt.show()

# %% [markdown]
# In the left panel, the difference quotient equals both bounds until the basis changes, and the
# three stay close for much larger steps. In the right panel, the error with independent paths
# decreases more slowly than that of LP-IPA.
#
# ## Limits
#
# - The bounds hold for any change of a path. They are values of LP-IPA only for a scale or location
#   parameter, and the upper bound needs the second path.
# - The bounds are for the difference between two given paths. They are not a confidence interval
#   for the long-run derivative.
# - The score function estimator needs a density whose support does not depend on $\theta$. So this
#   notebook rejects uniform and deterministic service times, which LP-IPA can handle.
# - The less variable the service times are, the larger the variance of the score function estimator
#   is, relative to that of LP-IPA. For exponential service times the ratio is about four or five,
#   at the loads 0.5 and 0.85. For `Erlang(8, 0.5)` it is eight.
