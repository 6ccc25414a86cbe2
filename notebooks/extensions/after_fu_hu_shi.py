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
# This notebook goes on from [Fu, Hu and Shi's paper](../fu_hu_shi_replacement.ipynb), so read that
# one first. It uses only public names of fluidlib. You can copy it, and change any cell.
#
# **What the paper asked.** Its section 4 concludes that smoothed perturbation analysis (SPA) does
# not appear efficient here, except for two parts or a threshold of 0. It suggests that the
# *standard clock* might be more successful, and cites Vakili (1991). We try that.
#
# **What we found**
#
# - The authors were right. For the same precision, their SPA needs less time than the standard
#   clock with two parts, and more from three parts on. Our form of SPA keeps up until about five
#   parts, and with eight it needs several times as long as the clock.
# - But the gain comes from taking a difference, and not from the clock. Two ordinary runs on common
#   random numbers are about as efficient, for every number of parts.
# - One run of the clock gives a whole curve of costs.
#
# Here ± is half the width of a 95% confidence interval. The text describes the default parameters.
# Times depend on the computer, so yours will differ a little.

# %% tags=["parameters"]
seed = 0
components = [2, 3, 5, 8, 12, 20]  # the numbers of parts to compare
lifetime = "Weibull(2, 1)"  # its hazard must not decrease
threshold = 0.4
intervention_cost = 5.0
replacement_cost = 1.0
step = 0.02  # a central difference is taken between threshold - step and threshold + step
epochs = 4000  # of one replication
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
    """Papermill's option -p hands a list over as text."""
    return np.atleast_1d(literal_eval(value) if isinstance(value, str) else value).tolist()


def check(name, found, expected):
    """Fail if an estimate is more than about five standard errors from an independent value."""
    print(f"{name}: {found}, against {expected:{'' if isinstance(expected, Estimate) else '.4g'}}")
    gap = found - expected
    assert abs(gap.mean) <= 2.5 * gap.half_width + 1e-9, f"{name}: the two disagree"


def group(parts):
    """The policy that the parameters describe, for so many parts."""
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
# As in the paper, $N$ parts have independent lives. When one fails, a crew replaces it, and also
# every part older than the threshold $\theta_2$. That moment is an *epoch*. We want the mean cost
# $J$ of an epoch, the cost $C$ per unit of time, and how they depend on $\theta_2$.
#
# An ordinary simulation draws a life for each new part. Under two thresholds the parts are replaced
# at different moments, so the two runs soon use their lives for different things. The standard
# clock draws no lives. It draws *moments*, which every policy shares.
#
# Let $h(a)$ be the *hazard*: a part of age $a$ fails within a short time $du$ with the probability
# $h(a)\,du$. Suppose that no hazard exceeds $H$. Then:
#
# 1. Let a clock tick as a Poisson process with the rate $N H$.
# 2. At each tick draw a part $j$, and a number $U$ that is uniform between 0 and $H$.
# 3. In each policy, let part $j$ fail if $U < h(a)$, where $a$ is its age *in that policy*.
#
# Within the time $du$ there is a tick with the probability $N H\,du$. It picks part $j$ with the
# probability $1 / N$, and is accepted with the probability $h(a) / H$. The product is $h(a)\,du$,
# so each policy is simulated exactly. This is called *thinning*. If a part has nearly the same age
# under two policies, it usually fails at the same tick in both. That keeps the policies together.
#
# A Weibull hazard has no bound. But it increases, so $H = h(\text{oldest age} + \delta)$ holds for
# the next $\delta$ units of time. If no tick comes in that window, we move to its end and choose a
# new $H$. A Poisson process has no memory, so starting again causes no error.


# %%
@njit
def visit(born, failed, threshold, now):
    """Replace the failed part and the old ones, and return their number. `born` holds dates."""
    replaced = 0
    for j in range(len(born)):
        if j == failed or now - born[j] > threshold:
            born[j] = now
            replaced += 1
    return replaced


@njit
def standard_clock(law, longest_life, window, parts, thresholds, warm_up, horizon, sources):
    """For each threshold, the epochs and the parts replaced in `horizon` after the warm-up."""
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
# ## Its rivals
#
# ### Common lives
#
# The simplest rival is one ordinary run for each threshold. Each of the $N$ positions has its own
# stream of random numbers, so its $n$-th part has the same life in every run.


# %%
@njit
def common_lives(law, threshold, warm_up, horizon, sources):
    """The same two counts for one threshold. There is one source for each part."""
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
    """J and C at each threshold, from one replication by the "clock" or by common "lives"."""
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
    """The time that `epochs` epochs take, from a trial run."""
    trial = 200 * policy.lifetime.mean
    sources = streams.spawn(seed + 2, policy.components)
    visits, _ = common_lives(policy.lifetime.packed, float(policy.threshold), 0.0, trial, sources)
    return trial * epochs / visits


def slope(method, policy, horizon, n):
    """dJ/dθ2 by a central difference, from n replications."""
    pair = policy.threshold + np.array([-step, step])
    J = Estimate.of([costs(method, policy, pair, horizon, r)[0] for r in range(n)])
    return (J[1] - J[0]) / (2 * step)


# %% [markdown]
# ### Our form of SPA
#
# The paper holds everything fixed except one life, which confines the next failure to a window. A
# narrow window then has a huge rate. The library's `method="spa"` holds only the ages $\nu_j$
# fixed, and its weights are bounded.
#
# Parts that were put in together have one age, and form a *cohort*. The cohort $c$ reaches the
# threshold after the time $s = \theta_2 - \nu_c$. Raising $\theta_2$ by $\Delta$ changes the path
# only if the next failure comes between $s$ and $s + \Delta$, for then the cohort is kept. Write
# $S$ for the survival function of a life. Part $j$ survives the time $s$ with the probability
# $S(\nu_j + s) / S(\nu_j)$. So all parts survive it, and then part $k$ fails within $\Delta$, with
# the probability $w(c, k)\,\Delta$, where
#
# $$w(c, k) = h(\nu_k + s) \prod_j \frac{S(\nu_j + s)}{S(\nu_j)}.$$
#
# The effect $D(c, k)$ is the paper's: the difference in cost between a side path that keeps the
# cohort and one that replaces it. Hence
#
# $$\frac{\partial J}{\partial \theta_2} = E \sum_{c, k} w(c, k)\,D(c, k).$$
#
# At each epoch we draw one pair in proportion to $w$, and weight its $D$ by the sum of all $w$. The
# two side paths share their random numbers, and stop when their ages agree. With many parts that
# takes very long, which is the weakness of every form of SPA here.
#
# **The derivative with respect to a scale** $\theta_1$ of the lives needs no more work. Stretching
# the lives and the threshold by one factor only changes the unit of time, so
# $J(u\,\theta_1, u\,\theta_2)$ does not depend on $u$. Differentiating at $u = 1$ gives
#
# $$\theta_1 \frac{\partial J}{\partial \theta_1}
# + \theta_2 \frac{\partial J}{\partial \theta_2} = 0.$$
#
# **An age cap.** Now let $\theta_1$ be an age cap in place of a scale. If $\theta_1 < 2\,\theta_2$,
# there is a second jump. Take a cohort whose age at an epoch is $\theta_1 - \theta_2$. After a
# further time $\theta_2$ it reaches the cap, and so brings the crew just as the parts from that
# epoch reach the threshold. If the cohort were slightly older, those parts would stay, and if it
# were slightly younger they would go. So the library adds terms of the same form to
# $\partial J / \partial \theta_2$, with $s = \theta_1 - \theta_2 - \nu_c$. They enter
# $\partial J / \partial \theta_1$ too, each times the speed at which a higher cap moves its jump.
#
# ## Checks
#
# The exact solver covers two parts, and any number with exponential lives. We compare the clock's
# difference with the same difference of exact values.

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
# The *work* of an estimator is the variance of one replication times its seconds. It is
# proportional to the time needed for a given precision, so less is better. We run both forms of SPA
# only where the library finds that their side paths are short. The paper's form has our four
# repairs. "Our differences" are the library's, which make further runs to remove the step's bias.


# %%
def from_library(method, policy, n):
    options = {"epochs": epochs, "replications": n, "seed": seed, "workers": 1, "progress": False}
    return replacement.estimate(policy, method=method, **options).cost_gradient[1]


tables = {}
for policy in policies:
    horizon = horizon_of(policy)
    rivals = {
        "standard clock": partial(slope, "clock", policy, horizon),
        "common lives": partial(slope, "lives", policy, horizon),
        "our differences": partial(from_library, "difference", policy),
    }
    if replacement.estimate(policy, epochs=epochs, progress=False).method == "spa":
        rivals["our SPA"] = partial(from_library, "spa", policy)
        if policy.components > 1:
            rivals["the paper's SPA"] = partial(from_library, "repaired", policy)
    tables[policy.components] = estimates.compare(rivals, replications=replications)

    print(f"N = {policy.components}")
    for name, row in tables[policy.components].iterrows():
        print(f"  {name:<16}{row['mean']:10.4g} ± {row.mean_half_width:<8.2g} work {row.work:.1e}")

# %% [markdown]
# The first two rows have the same expectation, and share no random numbers. So they check each
# other on your model too. The rest estimate the derivative itself, which differs from theirs by a
# term in the square of the step.

# %% tags=["check"]
for parts, table in tables.items():
    gap, half_width = table.loc["common lives", ["difference", "difference_half_width"]]
    assert abs(gap) <= 2.5 * half_width + 1e-9, f"N = {parts}: the two differences disagree"

# %% [markdown]
# ## A whole curve from one run
#
# The clock serves any number of thresholds at once. $J$ is least if no part is replaced early, so
# it is $C$ that a planner minimises. To see how noisy a curve from one short run is, we set it
# beside the mean of many.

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
    print(f"{method}: the best threshold of one run costs {loss:.2%} more than the best")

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
    thresholds, curves["lives"].values[0], "s", markersize=4, label="31 runs on common lives"
)
right.plot(thresholds, mean_curve, "k", linewidth=1, label=f"mean of {replications} replications")
right.set(xlabel=r"threshold $\theta_2$", ylabel=f"cost rate $C$ of {curve_components} parts")
right.legend()
plt.show()

# %% [markdown]
# The work of SPA grows much faster with $N$ than that of any difference. The main notebook counts
# work in epochs, and there our SPA is still ahead of our differences at eight parts. Counted in
# seconds, it is behind. The clock and common lives lie close together, both in their work and in
# the noise of their curves. Either finds a threshold within about 0.1% of the least cost from a
# single short replication.
#
# ## Limits
#
# - The clock needs a bound on the hazard. Ours comes from an increasing hazard, which the paper
#   assumes too. A steep hazard wastes most ticks.
# - A difference is biased by its step, and its variance grows as the step shrinks. The work does
#   not count the bias, so a larger `step` flatters both differences against SPA.
# - Each tick is tested against every threshold. So a curve of 31 points is one run, but takes many
#   times as long as one point.
# - The library's SPA also gives the gradients of $C$, which we do not use here.
