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
# # Group replacement with a standard clock
#
# This notebook extends [Fu, Hu and Shi's paper](../fu_hu_shi_replacement.ipynb), so read the
# notebook on that paper first. It uses only public names of fluidlib. You can copy it, and change
# any cell.
#
# **What the paper asked.** In section 4, the authors conclude that smoothed perturbation analysis
# (SPA) does not appear efficient for this problem, except for two parts or a threshold of 0. They
# suggest that the *standard clock* method might be more successful, and cite Vakili (1991). We try
# that method.
#
# **What we found**
#
# - The authors were right. For the same precision, their SPA needs less computing time than the
#   standard clock with two parts, and more time with three or more. Our form of SPA is competitive
#   up to about five parts. With eight parts it takes several times as long as the standard clock.
# - But the gain comes from taking a finite difference, and not from the standard clock itself. Two
#   ordinary runs with common random numbers are about as efficient, for every number of parts.
# - One run of the standard clock gives the cost at many thresholds at once.
#
# Here ± is the half-width of a 95% confidence interval. The text describes the default parameters.
# Computing times depend on the machine, so yours will differ a little.

# %% tags=["parameters"]
seed = 0
components = [2, 3, 5, 8, 12, 20]  # the numbers of parts to compare
lifetime = "Weibull(2, 1)"  # its hazard rate must not decrease
threshold = 0.4
intervention_cost = 5.0
replacement_cost = 1.0
step = 0.02  # a central difference is taken between threshold - step and threshold + step
epochs = 4000  # in one replication
replications = 100
curve_components = 8  # the number of parts for the curve of costs

# %%
from ast import literal_eval
from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from numba import njit

from fluidlib import estimates, laws, replacement, streams
from fluidlib.estimates import Estimate
from fluidlib.laws import kernels


def as_list(value):
    """Convert a parameter to a list. Papermill's option -p passes a list as text."""
    return np.atleast_1d(literal_eval(value) if isinstance(value, str) else value).tolist()


def check(name, found, expected):
    """Fail if an estimate is more than about five standard errors from an independent value."""
    print(f"{name}: {found}, against {expected:{'' if isinstance(expected, Estimate) else '.4g'}}")
    gap = found - expected
    assert abs(gap.mean) <= 2.5 * gap.half_width + 1e-9, f"{name}: the two disagree"


def group(parts):
    """Return the policy that the parameters describe, for this number of parts."""
    if parts > 50:
        raise ValueError(f"{parts} components are too many for this notebook: the limit is 50")
    return replacement.Policy(parts, life, threshold, intervention_cost, replacement_cost)


life = laws.parse("lifetime", lifetime)
policies = [group(parts) for parts in sorted(set(as_list(components)))]
curve_policy = group(curve_components)
ages = life.quantile(np.linspace(0.001, 0.999, 500))
if not life.has_density or (np.diff(life.hazard(ages)) < -1e-9 / life.mean).any():
    raise ValueError(f"lifetime = {lifetime!r}: the clock needs a hazard that never decreases")
if not 0 < step < threshold < np.inf:
    raise ValueError("step must lie between 0 and the threshold, which must be finite")
if epochs < 1000 or replications < 20:
    raise ValueError("use at least 1,000 epochs and 20 replications")
if epochs * replications > 10**7:
    raise ValueError("epochs times replications is too large: the limit is 10,000,000")
epochs = int(epochs)
replications = int(replications)

# %% [markdown]
# ## The standard clock
#
# As in the paper, $N$ parts have independent lifetimes. When one fails, a crew replaces it, and
# also replaces every part that is older than the threshold $\theta_2$. That moment is an *epoch*.
# We want the mean cost $J$ of an epoch, the cost $C$ per unit of time, and their dependence on
# $\theta_2$.
#
# An ordinary simulation samples a lifetime for each new part. With two different thresholds, the
# parts are replaced at different times, so the two runs soon lose their synchronisation. The
# standard clock samples no lifetimes. It samples the *times of possible failures*, which all
# policies share.
#
# Let $h(a)$ be the *hazard rate*: a part of age $a$ fails within a short time $du$ with the
# probability $h(a)\,du$. Suppose that no part's hazard rate exceeds $H$. Then:
#
# 1. Let a clock tick as a Poisson process with the rate $N H$.
# 2. At each tick, choose a part $j$ at random, and a number $U$ that is uniform between 0 and $H$.
# 3. In each policy, let part $j$ fail if $U < h(a)$, where $a$ is its age *in that policy*.
#
# A tick occurs within the time $du$ with the probability $N H\,du$. It selects part $j$ with the
# probability $1 / N$, and is accepted with the probability $h(a) / H$. The product is $h(a)\,du$,
# so each policy is simulated exactly. This technique is called *thinning*. If a part has nearly the
# same age in two policies, it usually fails at the same tick in both. So the sample paths of the
# two policies stay close together.
#
# A Weibull hazard rate is unbounded. But it is increasing, so $H = h(\text{oldest age} + \delta)$
# is a valid bound for the next $\delta$ units of time. When no further tick falls in that interval,
# we advance to its end and choose a new $H$. A Poisson process is memoryless, so this restart
# introduces no error.


# %%
@njit
def visit(born, failed, threshold, now):
    """Replace the failed part and the old parts, and count them. `born` has installation times."""
    replaced = 0
    for j in range(len(born)):
        if j == failed or now - born[j] > threshold:
            born[j] = now
            replaced += 1
    return replaced


@njit
def standard_clock(law, longest_life, window, parts, thresholds, warm_up, horizon, sources):
    """For each threshold, count the epochs and the replacements in `horizon` after the warm-up."""
    born = np.zeros((len(thresholds), parts))
    counts = np.zeros((2, len(thresholds)))
    now = 0.0
    source = sources[0]
    while now < warm_up + horizon:
        oldest = now - born.min()
        delta = min(window, (longest_life - oldest) / 2)
        H = kernels.hazard(law, oldest + delta)
        end = min(now + delta, warm_up + horizon)
        while H > 0 and (now := now + streams.exponential(source) / (parts * H)) < end:
            j = int(parts * streams.uniform(source))
            U = H * streams.uniform(source)
            for k in range(len(thresholds)):
                if kernels.hazard(law, now - born[k, j]) > U:
                    replaced = visit(born[k], j, thresholds[k], now)
                    if now > warm_up:
                        counts[0, k] += 1
                        counts[1, k] += replaced
        now = end
    return counts


# %% [markdown]
# ## Other estimators
#
# ### Common lifetimes
#
# The simplest alternative is one ordinary run for each threshold, with common random numbers. Each
# of the $N$ positions has its own stream of random numbers, so the $n$-th part in a position has
# the same lifetime in every run.


# %%
@njit
def common_lives(law, threshold, warm_up, horizon, sources):
    """Return the same two counts for one threshold. Each position has its own random stream."""
    born = np.zeros(len(sources))
    due = np.zeros(len(sources))
    now = 0.0
    visits = 0
    replaced = 0
    while now < warm_up + horizon:
        for j in range(len(sources)):
            if born[j] == now:
                due[j] = now + kernels.sample(law, sources[j])
        failed = due.argmin()
        now = due[failed]
        count = visit(born, failed, threshold, now)
        if warm_up < now < warm_up + horizon:
            visits += 1
            replaced += count
    return visits, replaced


def costs(method, policy, thresholds, horizon, replication):
    """Estimate J and C at each threshold from one replication. `method` is "clock" or "lives"."""
    law = policy.lifetime
    parts = policy.components
    span = 20 * law.mean, horizon
    if method == "clock":
        sources = streams.spawn(seed, 1, replication)
        limits = float(law.support[1]), 0.2 * law.mean
        counts = standard_clock(law.packed, *limits, parts, thresholds, *span, sources)
    else:
        sources = streams.spawn(seed + 1, parts, replication)
        counts = np.transpose(
            [common_lives(law.packed, t, *span, sources.copy()) for t in thresholds]
        )
    total = [policy.intervention_cost, policy.replacement_cost] @ counts
    return total / counts[0], total / horizon


def horizon_of(policy):
    """Estimate from a pilot run how much time `epochs` epochs take."""
    trial = 200 * policy.lifetime.mean
    sources = streams.spawn(seed + 2, policy.components)
    visits, _ = common_lives(policy.lifetime.packed, float(policy.threshold), 0.0, trial, sources)
    return trial * epochs / visits


def slope(method, policy, horizon, n):
    """Estimate dJ/dθ2 by a central difference, from n replications."""
    pair = policy.threshold + np.array([-step, step])
    J = Estimate.of([costs(method, policy, pair, horizon, r)[0] for r in range(n)])
    return (J[1] - J[0]) / (2 * step)


# %% [markdown]
# ### Our form of SPA
#
# The paper conditions on everything except one lifetime, which confines the next failure to a
# window. A narrow window then gives a very large rate. The library's `method="spa"` conditions only
# on the ages $\nu_j$, and its weights are bounded.
#
# Parts that were installed together have the same age, and form a *cohort*. Cohort $c$ reaches the
# threshold after the time $s = \theta_2 - \nu_c$. Raising $\theta_2$ by $\Delta$ changes the path
# only if the next failure occurs between $s$ and $s + \Delta$, because the cohort is then kept
# instead of replaced. Write $S$ for the survival function of a lifetime. Part $j$ survives the time
# $s$ with the probability $S(\nu_j + s) / S(\nu_j)$. So the probability that all parts survive this
# time, and that part $k$ then fails within $\Delta$, is $w(c, k)\,\Delta$, where
#
# $$w(c, k) = h(\nu_k + s) \prod_j \frac{S(\nu_j + s)}{S(\nu_j)}.$$
#
# The effect $D(c, k)$ is the same as in the paper: the difference in cost between a side path that
# keeps the cohort and one that replaces it. Hence
#
# $$\frac{\partial J}{\partial \theta_2} = E \sum_{c, k} w(c, k)\,D(c, k).$$
#
# At each epoch we sample one pair $(c, k)$ with a probability proportional to $w$, and multiply its
# $D$ by the sum of all $w$. The two side paths use common random numbers, and stop when all their
# ages agree. With many parts this takes very long, which is the weakness of every form of SPA for
# this problem.
#
# **The derivative with respect to a scale parameter** $\theta_1$ of the lifetimes needs no extra
# simulation. Multiplying the lifetimes and the threshold by the same factor only changes the unit
# of time, so $J(u\,\theta_1, u\,\theta_2)$ does not depend on $u$. Differentiating at $u = 1$ gives
#
# $$\theta_1 \frac{\partial J}{\partial \theta_1}
# + \theta_2 \frac{\partial J}{\partial \theta_2} = 0.$$
#
# **An age cap.** Now let $\theta_1$ be an age cap instead of a scale parameter. If
# $\theta_1 < 2\,\theta_2$, the cost has a second kind of jump. Take a cohort whose age at an epoch
# is $\theta_1 - \theta_2$. After a further time $\theta_2$ it reaches the cap, and so causes an
# intervention just as the parts installed at that epoch reach the threshold. If the cohort were
# slightly older, those parts would be kept. If it were slightly younger, they would be replaced. So
# the library adds terms of the same form to $\partial J / \partial \theta_2$, with
# $s = \theta_1 - \theta_2 - \nu_c$. These terms also enter $\partial J / \partial \theta_1$, each
# multiplied by the speed at which its jump moves as the cap increases.
#
# ## Checks
#
# The exact solver handles two parts, and any number of parts with exponential lifetimes. We compare
# the finite difference from the standard clock with the same finite difference of exact values.

# %% tags=["check"]
for solvable in (
    replacement.Policy(2, laws.Weibull(2, 1), 0.4, 5, 1),
    replacement.Policy(2, laws.Uniform(0, 1), 0.4, 5, 1),
    replacement.Policy(5, laws.Exponential(1), 0.4, 5, 1),
):
    pair = np.array([0.38, 0.42])
    low, high = (replacement.exact(replace(solvable, threshold=t)) for t in pair)
    J = Estimate.of([costs("clock", solvable, pair, 4000.0, r)[0] for r in range(40)])
    name = f"{solvable.components} parts, {solvable.lifetime}"
    check(f"{name}, J", J[0], low.cost)
    check(f"{name}, dJ/dθ2", (J[1] - J[0]) / 0.04, (high.cost - low.cost) / 0.04)

# %% [markdown]
# ## Which is the most efficient?
#
# The *work* of an estimator is the variance of one replication times its computing time in seconds.
# The work is proportional to the time needed for a given precision, so lower is better. We run the
# two forms of SPA only where the library finds that their side paths are short. The paper's form
# includes our four corrections. "Our differences" are the library's finite differences, which use
# extra runs to remove the bias due to the step.


# %%
def from_library(method, policy, n):
    options = {"epochs": epochs, "replications": n, "seed": seed, "workers": 1, "progress": False}
    return replacement.estimate(policy, method=method, **options).cost_gradient[1]


tables = {}
for policy in policies:
    horizon = horizon_of(policy)
    rivals = {
        "standard clock": partial(slope, "clock", policy, horizon),
        "common lifetimes": partial(slope, "lives", policy, horizon),
        "our differences": partial(from_library, "difference", policy),
    }
    if replacement.estimate(policy, epochs=epochs, progress=False).method == "spa":
        rivals["our SPA"] = partial(from_library, "spa", policy)
        if policy.components > 1:
            rivals["the paper's SPA"] = partial(from_library, "repaired", policy)
    tables[policy.components] = estimates.compare(rivals, replications=replications)

    print(f"N = {policy.components}")
    for name, row in tables[policy.components].iterrows():
        print(f"  {name:<17}{row['mean']:10.4g} ± {row.mean_half_width:<8.2g} work {row.work:.1e}")

# %% [markdown]
# The first two estimators have the same expectation, and use independent random numbers. So they
# check each other, for your own model too. The others estimate the derivative itself, which differs
# from a central difference by a term proportional to the square of the step.

# %% tags=["check"]
for parts, table in tables.items():
    gap, half_width = table.loc["common lifetimes", ["difference", "difference_half_width"]]
    assert abs(gap) <= 2.5 * half_width + 1e-9, f"N = {parts}: the two finite differences disagree"

# %% [markdown]
# ## A whole curve from one run
#
# The standard clock simulates any number of thresholds at once. $J$ is smallest if no part is
# replaced early, so a planner minimises $C$ instead. To show the sampling error of a curve from one
# short run, we compare it with the mean of many runs.

# %% tags=["check"]
thresholds = np.linspace(0, life.quantile(0.7), 31)
horizon = horizon_of(curve_policy)
curves = {
    method: Estimate.of(
        [costs(method, curve_policy, thresholds, horizon, r)[1] for r in range(replications)]
    )
    for method in ("clock", "lives")
}
mean_curve = curves["lives"].mean
best = mean_curve.argmin()
check(f"C at the best threshold, {thresholds[best]:.3g}", *(C[best] for C in curves.values()))

for method, C in curves.items():
    loss = Estimate.of(mean_curve[C.values.argmin(axis=1)] / mean_curve[best] - 1)
    print(f"{method}: the best threshold of one run costs {loss:.2%} more than the optimum")

# %% [markdown]
# ## The picture

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, marker in zip(tables[min(tables)].index, "osD^v", strict=False):
    work = {parts: table.work[name] for parts, table in tables.items() if name in table.index}
    left.loglog(list(work), list(work.values()), marker=marker, label=name)
left.set_xticks(list(tables), map(str, tables))
left.set(xlabel="number of parts $N$", ylabel="work: variance × seconds")
left.minorticks_off()
left.legend()

right.plot(thresholds, curves["clock"].values[0], "o", markersize=4, label="one run of the clock")
right.plot(
    thresholds, curves["lives"].values[0], "s", markersize=4, label="31 runs, common lifetimes"
)
right.plot(thresholds, mean_curve, "k", linewidth=1, label=f"mean of {replications} replications")
right.set(xlabel=r"threshold $\theta_2$", ylabel=f"cost rate $C$ of {curve_components} parts")
right.legend()
plt.show()

# %% [markdown]
# The work of SPA grows much faster with $N$ than the work of any finite difference. The main
# notebook measures work in simulated epochs. By that measure, our SPA is still more efficient than
# our finite differences for eight parts. Measured in seconds, it is less efficient. The standard
# clock and common lifetimes are similar, both in their work and in the sampling error of their
# curves. From a single short replication, either method finds a threshold whose cost is within
# about 0.1% of the minimum.
#
# ## Limits
#
# - The standard clock needs a bound on the hazard rate. Our bound requires an increasing hazard
#   rate, which the paper assumes too. If the hazard rate rises steeply, most ticks are rejected.
# - A finite difference has a bias that depends on its step, and its variance grows as the step
#   shrinks. The work does not include the bias, so a larger `step` makes the first two estimators
#   look better in comparison with SPA.
# - Each tick is tested for every threshold. So a curve of 31 points needs only one run, but that
#   run takes many times as long as a run for one point.
# - The library's SPA also gives the gradients of $C$, which we do not use here.
