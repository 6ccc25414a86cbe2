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
# # Sharing a server, and paying for stock
#
# This notebook extends [Yu and Cassandras's paper](../yu_cassandras_hedging.ipynb), so read the
# notebook on that paper first. It uses only public names of fluidlib. You can copy it, and change
# any cell.
#
# **What the paper asked.** In section 6, the authors expect that the fluid model can also describe
# a server that several buffers share. This requires infinitesimal perturbation analysis (IPA) with
# respect to the parameters that determine how long the server is available to each buffer. We
# derive it for two buffers. We also change the performance measure, by adding a cost for the stock
# that a buffer holds.
#
# **What we found**
#
# - One rule gives the derivatives with respect to a buffer's share of the server and with respect
#   to the hedging points.
# - A single sample path locates the optimal share to within about 0.03. Sharing the server in
#   proportion to the feed rates is not optimal.
# - A holding cost lowers both hedging points. The points estimated from one sample path are
#   uncertain, but their objective is very close to the optimum.
#
# Here ± is the half-width of a 95% confidence interval. The text describes the default parameters.

# %% tags=["parameters"]
seed = 0
horizon = 50_000.0  # length of one sample path
replications = 10
service_rate = 20.0  # the server and the penalty are those of the paper's Scenario 1
failure_rate = 0.1
repair_rate = 0.14
overflow_level = 100.0
penalty = 9.0
# Two buffers that share the server
period = 10.0
max_feeds = [9.0, 4.0]
min_feeds = [1.0, 3.0]
hedging_points = [20.0, 40.0]  # (z0, z1), in both buffers
# One buffer with a holding cost
max_feed = 12.0
min_feed = 3.0
holding_costs = [0.0, 0.02, 0.04, 0.06]  # per unit of stock and per unit of time

# %%
from ast import literal_eval
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from numba import njit
from scipy import optimize

from fluidlib import hedging, markov_fluid
from fluidlib.estimates import Estimate


def as_list(value):
    """Convert a parameter to a list. Papermill's option -p passes a list as text."""
    return np.atleast_1d(literal_eval(value) if isinstance(value, str) else value).tolist()


def check(name, found, expected):
    """Fail if an estimate is more than about five standard errors from an independent value."""
    print(f"{name}: {found}, against {expected:{'' if isinstance(expected, Estimate) else '.4g'}}")
    gap = found - expected
    assert abs(gap.mean) <= 2.5 * gap.half_width + 1e-6, f"{name}: the two disagree"


center = hedging.Workcenter(
    service_rate=service_rate,
    failure_rate=failure_rate,
    repair_rate=repair_rate,
    max_feed=[max_feed],
    min_feed=[min_feed],
    overflow_level=overflow_level,
    penalty=penalty,
)
max_feeds, min_feeds, hedging_points = map(as_list, (max_feeds, min_feeds, hedging_points))
holding_costs = sorted(as_list(holding_costs))
B = center.overflow_level
if not len(max_feeds) == len(min_feeds) == len(hedging_points) == 2:
    raise ValueError("max_feeds, min_feeds and hedging_points must each have two entries")
if not 0 < hedging_points[0] < hedging_points[1] < B:
    raise ValueError("hedging_points must satisfy 0 < z0 < z1 < overflow_level")
if not (period > 0 and replications >= 5 and min(holding_costs) >= 0):
    raise ValueError("use a positive period, no negative holding cost, and 5 replications or more")
switches = horizon * np.array([2 / period, 2 / (1 / failure_rate + 1 / repair_rate)])
if switches.min() < 1000:
    raise ValueError(f"horizon is too short: use at least {1000 * horizon / switches.min():,.0f}")
if switches.sum() * replications > 2e6:
    raise ValueError("the model is too large: lower horizon or replications, or lengthen period")

# Each buffer needs enough of the server to keep up with its low feed rate.
needs = np.divide(min_feeds, service_rate * repair_rate / (failure_rate + repair_rate))
if needs.sum() > 0.9:
    raise ValueError("min_feeds need more than 90% of the server, which leaves little to share")
shares = np.linspace(needs[0], 1 - needs[1], 19)[2:-2]
buffers = [
    replace(center, max_feed=[fast], min_feed=[slow])
    for fast, slow in zip(max_feeds, min_feeds, strict=True)
]

# %% [markdown]
# ## One rule for every parameter
#
# The buffer has the level $x$, the feed rate $u$, and the *drift* $dx/dt$. Let $d = dx/d\theta$ be
# the derivative of the level with respect to any parameter $\theta$. This derivative is constant
# between events, because the rates do not depend on $\theta$.
#
# At an event, the drift changes from $a$ to $b$, and the feed rate from $u_a$ to $u_b$. Suppose
# that a change $\Delta$ of $\theta$ delays the event by $\tau' \Delta$. During this delay the old
# rates apply instead of the new ones. So
#
# $$d \text{ gains } (a - b)\,\tau', \qquad
# \text{and the derivative of the total feed gains } (u_a - u_b)\,\tau'.$$
#
# It remains to find the delay $\tau'$. There are only two kinds of event.
#
# | Event | Its delay $\tau'$ |
# |---|---|
# | The server switches on or off | 1 if $\theta$ sets the time of that switch, and otherwise 0 |
# | The level reaches a *boundary*: 0, $z_0$, $z_1$ or $B$ | $(e - d) / a$ |
#
# Here $e$ is 1 if $\theta$ is that boundary, and 0 otherwise. The second row holds because the
# boundary has moved by $e \Delta$ and the level by $d \Delta$, and the gap between them closes at
# the speed $a$. The paper's Lemmas 3.1 and 3.2 are special cases of this rule. When the buffer
# empties, for example, $b = e = 0$, and $d$ becomes 0.
#
# The derivative of the time in overflow gains $-\tau'$ when the level rises through $B$, and
# $\tau'$ when it falls through $B$. The level is continuous, so the derivative of the mean stock
# $X$ is simply the time average of $d$. We track the derivatives with respect to three parameters
# at once: $z_0$, $z_1$, and the time of the scheduled switches.


# %%
@njit
def ipa(time, level, on, feed, drift, meets_mark, is_moved, z, B):
    """Derivatives of the throughput Q, overflow R and stock X (rows); one column per parameter."""
    d = np.zeros(3)
    totals = np.zeros((3, 3))
    for i in range(1, len(time)):
        a, b = drift[i - 1], drift[i]
        for k in range(3):
            totals[2, k] += d[k] * (time[i] - time[i - 1])
            if meets_mark[i]:
                e = k == on[i] and level[i] == z[k]
                delay = (e - d[k]) / a
                if level[i] == B:
                    totals[1, k] -= np.sign(a) * delay
            else:
                delay = 1.0 if k == 2 and is_moved[i] else 0.0
            d[k] += (a - b) * delay
            totals[0, k] += (feed[i - 1] - feed[i]) * delay
    return totals / time[-1]


def observe(log, z, moved=()):
    """Return Q, R and X, and their derivatives. `moved` lists the switch times that θ delays."""
    path = hedging.replay(log, thresholds=z, overflow_level=B)
    time, x, fast, slow = path[["time", "level", "max_feed", "min_feed"]].to_numpy().T
    on = path["server_on"].to_numpy(int)
    z = np.array(z, float)

    # The paper's policy (1) gives the rates after each event.
    service = path["service_rate"].to_numpy() * on
    feed = np.select([x < z[on], x > z[on]], [fast, slow], np.clip(service, slow, fast))
    drift = np.where(x > 0, feed - service, np.maximum(feed - service, 0))

    middle = (x[:-1] + x[1:]) / 2
    measures = np.array([feed[:-1], middle >= B, middle]) @ np.diff(time) / time[-1]
    meets_mark = ~path["event"].isin(["start", "on", "off", "rates", "end"]).to_numpy()
    return measures, ipa(time, x, on, feed, drift, meets_mark, np.isin(time, moved), z, B)


def outages(replication):
    """Sample the times of failures and repairs, which do not depend on the hedging points."""
    options = {"horizon": horizon, "seed": seed, "replication": replication}
    path = hedging.sample_path(center, thresholds=hedging_points, **options)
    return path[path["event"].isin(["start", "on", "off", "end"])].drop(columns="level")


logs = [outages(r) for r in range(int(replications))]

# %% [markdown]
# ## Sharing the server
#
# In each period of length $P$, the server is assigned to buffer 1 for the time $\theta$, and to
# buffer 2 for the remaining time. The server also fails, as in the paper. For a buffer, the server
# is *on* when it is both working and assigned to that buffer. We want the share $\theta / P$ that
# maximises the sum of the two buffers' objectives $J = Q - \gamma R$.
#
# A larger $\theta$ delays one switch in each period. For buffer 1 the server goes off later, and
# for buffer 2 it comes on later. In both buffers, these switches have $\tau' = 1$.


# %%
def shared(log, share):
    """Return the total J for these outages, and its derivative with respect to the share."""
    starts = np.arange(0, horizon, period)
    handovers = starts + share * period
    times = np.unique(np.concatenate([log["time"], starts, handovers[handovers < horizon]]))
    rows = log.iloc[np.searchsorted(log["time"], times, "right") - 1].assign(time=times)
    whose_turn = np.searchsorted(handovers, times, "right") - np.searchsorted(
        starts, times, "right"
    )

    J = slope = 0.0
    for buffer, has_turn in zip(buffers, (whose_turn < 0, whose_turn == 0), strict=True):
        feeds = {"max_feed": buffer.max_feed[0], "min_feed": buffer.min_feed[0]}
        seen = rows.assign(server_on=rows["server_on"] & has_turn, **feeds)
        (Q, R, _), (dQ, dR, _) = observe(seen, hedging_points, handovers)
        J += Q - penalty * R
        slope += (dQ[2] - penalty * dR[2]) * period
    return J, slope


# %% [markdown]
# On one sample path, IPA must equal a finite difference with a very small step. We choose the share
# at random, because a round value can make two events coincide, and the objective then has a kink.

# %% tags=["check"]
share = np.random.default_rng(seed).uniform(shares[0], shares[-1])
by_ipa = shared(logs[0], share)[1]
by_difference = (shared(logs[0], share + 1e-8)[0] - shared(logs[0], share - 1e-8)[0]) / 2e-8
print(f"dJ/d(share) at {share:.3f}: IPA {by_ipa:.5f}, finite difference {by_difference:.5f}")
assert np.isclose(by_ipa, by_difference, rtol=1e-3, atol=1e-5 * service_rate), "the two disagree"

# %% [markdown]
# To find the optimal share, we fix the outages of one sample path, and solve for the share at which
# the IPA derivative is 0. This method is called *sample-path optimisation*. Each path gives its own
# solution, and we test the mean of these solutions on new, independent paths.


# %% tags=["check"]
def best_share(log):
    low, high = shares[0], shares[-1]
    if shared(log, low)[1] <= 0:
        return low
    if shared(log, high)[1] >= 0:
        return high
    return optimize.brentq(lambda share: shared(log, share)[1], low, high, xtol=1e-3)


best = Estimate.of([best_share(log) for log in logs])
print(f"the best share for buffer 1 is {best} (searched: {shares[0]:.2f} to {shares[-1]:.2f})")
print(f"single paths give {best.values.min():.3f} to {best.values.max():.3f}")

fresh = [outages(len(logs) + r) for r in range(len(logs))]
by_feeds = max_feeds[0] / sum(max_feeds)
J_best = Estimate.of([shared(log, best.mean)[0] for log in fresh])
for name, rival in (("equal shares", 0.5), ("shares in proportion to max_feeds", by_feeds)):
    gain = J_best - Estimate.of([shared(log, rival)[0] for log in fresh])
    print(f"on new paths J is {J_best}, which is {gain} more than with {name}")
    is_searched = shares[0] <= rival <= shares[-1]
    assert not is_searched or gain.mean > -2.5 * gain.half_width - 1e-6, f"{name} are better"

# %% [markdown]
# Buffer 2 needs more than a proportional share. Its low feed rate is three quarters of its high
# one, so slowing down does little to prevent an overflow.
#
# ## A cost for holding stock
#
# Now take one buffer, and add a holding cost $h$ per unit of stock and per unit of time:
#
# $$J = Q - \gamma R - h X.$$
#
# The paper's objective has $h = 0$, so only the risk of overflow limits its hedging points. `ipa`
# already gives the derivative of $X$. Our low feed rate is half of the paper's, so even with
# $h = 0$ the optimal hedging points differ from those of Scenario 1.
#
# To check the derivative, we solve the model exactly. The boundaries $z_0$, $z_1$ and $B$ divide
# the range of levels into four layers. Within each layer, the drift depends only on whether the
# server is on. The model is therefore a Markov fluid queue, which `markov_fluid` solves.


# %% tags=["check"]
def exact(z):
    """Compute Q, R and X without simulation. The two states of the chain are off and on."""
    generator = np.array([[-repair_rate, repair_rate], [failure_rate, -failure_rate]])
    service = np.array([0, service_rate])
    feeds = np.array([[max_feed] * 2, [min_feed, max_feed], [min_feed] * 2, [min_feed] * 2])
    heights = np.diff([0, *z, B, np.inf])
    layers = [
        markov_fluid.Layer(generator, *one) for one in zip(feeds - service, heights, strict=True)
    ]
    found = markov_fluid.occupancy(layers, [generator] * 4)

    # The level can also stay on a border between layers, where the feed equals the service rate.
    Q = (found.layers * feeds).sum() + found.borders.sum(axis=0) @ np.minimum(max_feed, service)
    return np.array([Q, found.layers[3].sum(), found.mean]).real


def stock_slopes(log):
    """Estimate dX/dz by IPA. The path starts empty, so its first tenth is discarded as warm-up."""
    start = log[: len(log) // 10]
    skipped = start["time"].iloc[-1] / horizon
    whole, first = (observe(part, hedging_points)[1][2, :2] for part in (log, start))
    return (whole - skipped * first) / (1 - skipped)


z = np.array(hedging_points)
nudges = 1e-6 * B * np.eye(2)
slopes = Estimate.of([stock_slopes(log) for log in logs + fresh])
for r, nudge in enumerate(nudges):
    check(f"dX/dz{r}", slopes[r], (exact(z + nudge)[2] - exact(z - nudge)[2]) / (2 * nudge[r]))

# %% [markdown]
# We maximise $J$ on one sample path with SciPy, using the gradient from IPA. We also maximise the
# exact objective, to see how far below the true optimum that solution is.


# %% tags=["check"]
def maximise(objective, has_gradient):
    """Return the optimal (z0, z1). Searching over z1 / B and z0 / z1 ensures that z0 < z1 < B."""

    def negated(v):
        z = B * v[0] * np.array([v[1], 1])
        if not has_gradient:
            return -objective(z) / max_feed
        value, gradient = objective(z)
        return -value / max_feed, -B * np.array([[v[1], 1], [v[0], 0]]) @ gradient / max_feed

    options = {"bounds": [(0.001, 0.999)] * 2, "jac": has_gradient, "tol": 1e-7}
    v = optimize.minimize(negated, [0.6, 0.5], **options).x
    return B * v[0] * np.array([v[1], 1])


def tune(h):
    """Return the optimum from each of five paths, the exact optimum, and each path's loss in J."""
    prices = np.array([1, -penalty, -h])

    def on_path(log):
        def objective(z):
            measures, derivatives = observe(log, z)
            return prices @ measures, prices @ derivatives[:, :2]

        return maximise(objective, has_gradient=True)

    found = [on_path(log) for log in logs[:5]]
    right = maximise(lambda z: prices @ exact(z), has_gradient=False)
    return np.array(found), right, np.array([prices @ (exact(right) - exact(z)) for z in found])


tuned = {h: tune(h) for h in holding_costs}
for h, (found, right, losses) in tuned.items():
    print(f"h = {h:<5g} z = {Estimate.of(found)}, exact {right.round(1)}", end="; ")
    print(f"the largest loss in J is {losses.max():.1g}")
    assert losses.mean() < 0.01 * max_feed, f"h = {h}: the search on one path missed the optimum"

# %% [markdown]
# ## The finite estimator
#
# The main notebook uses an unbiased estimator for the discrete system, with Poisson arrivals and
# exponential service times. This section derives it. Beside the real buffer, imagine a copy whose
# hedging point $z_r$ is one part higher. Couple the two, by driving their arrivals and services
# with the same random events. The copy then holds either the same number of parts or one extra
# part. Let $d_r$ be the conditional probability of the extra part, given the real path so far. This
# probability changes in three situations.
#
# 1. The server is in state $r$, and $x = z_r$. A copy without the extra part is still fed at the
#    rate $\lambda_{max}$, and the real buffer only at $\lambda_{min}$. So the copy gains the extra
#    part at the rate $\lambda_{max} - \lambda_{min}$. A copy that already has the extra part is fed
#    at $\lambda_{min}$, like the real buffer.
# 2. The server is on, and $x = 0$. A copy with the extra part serves it at the rate $\mu$.
# 3. The server is in the *other* state, and $x$ is one part below that state's hedging point. A
#    copy with the extra part is then already fed at $\lambda_{min}$. When a part arrives at the
#    real buffer, the copy receives one too with the probability $\lambda_{min} / \lambda_{max}$.
#    Otherwise the real buffer catches up with it. So such an arrival multiplies $d_r$ by that
#    ratio.
#
# Between the events of the real buffer, the first two situations give
#
# $$\frac{d}{dt}\,d_r = (\lambda_{max} - \lambda_{min})\,(1 - d_r)\,1[x = z_r \text{ in state } r]
# - \mu\,d_r\,1[x = 0, \text{ server on}].$$
#
# The copy gains throughput whenever it serves its extra part. Only the copy is in overflow when it
# has the extra part and $x = B - 1$. So
#
# $$\Delta Q = \frac{1}{T} \int \mu\,d_r\,1[x = 0, \text{ server on}]\,dt, \qquad
# \Delta R = \frac{1}{T} \int d_r\,1[x = B - 1]\,dt.$$


# %% tags=["check"]
@njit
def finite(time, x, on, z, r, B, fast, slow, mu):
    """Estimate the gains in Q and in R from raising z[r] by one part, on a discrete path."""
    d = dQ = dR = 0.0
    for i in range(len(time) - 1):
        stay = time[i + 1] - time[i]
        rise = fast - slow if on[i] == r and x[i] == z[r] else 0.0
        fall = mu if on[i] and x[i] == 0 else 0.0
        area = d * stay  # the integral of d until the next event
        if rise + fall > 0:
            limit = rise / (rise + fall)
            change = (limit - d) * (1 - np.exp(-(rise + fall) * stay))
            area = limit * stay - change / (rise + fall)
            d += change
        dQ += fall * area
        dR += area * (x[i] == B - 1)
        if on[i] != r and x[i] < z[on[i]] <= x[i + 1]:
            d *= slow / fast
    return dQ / time[-1], dR / time[-1]


small = hedging.Workcenter(
    service_rate=3,
    failure_rate=0.5,
    repair_rate=1,
    max_feed=[2.5],
    min_feed=[1],
    overflow_level=6,
    penalty=1,
)
options = {"thresholds": (2, 4), "model": "discrete"}
gains = []
for n in range(20):
    parts = hedging.sample_path(small, horizon=5000, seed=seed, replication=n, **options)
    columns = parts["time"].to_numpy(), *parts[["level", "server_on"]].to_numpy(int).T
    gains.append([finite(*columns, (2, 4), r, 6, 2.5, 1.0, 3.0) for r in (0, 1)])
solved = hedging.exact(small, **options)
for r in (0, 1):
    dQ, dR = Estimate.of(np.array(gains)[:, r])
    check(f"ΔQ for z{r} + 1", dQ, solved.throughput_gradient[r])
    check(f"ΔR for z{r} + 1", dR, solved.overflow_gradient[r])

# %% [markdown]
# ## The picture

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
J, slope = np.transpose([shared(logs[0], share) for share in shares])
reach = 0.3 * (shares[1] - shares[0]) * np.array([[-1], [1]])
left.plot(shares + reach, J + slope * reach, "C1")[0].set_label("slope by IPA")
left.plot(shares, J, "o", markersize=4, label="objective on one path")
left.axvline(best.mean, color="k", linestyle=":", label="mean of the paths' best shares")
left.set(xlabel="share of the server for buffer 1", ylabel="$J_1 + J_2$")
left.legend()

for r, marker in enumerate("os"):
    right.plot(
        holding_costs, [one[1][r] for one in tuned.values()], f"C{r}", label=f"$z_{r}$, exact"
    )
    by_path = [one[0][:, r] for one in tuned.values()]
    dots = right.plot(holding_costs, by_path, f"C{r}{marker}", markersize=4, fillstyle="none")
    dots[0].set_label(f"$z_{r}$, from one path")
right.set(xlabel="holding cost $h$", ylabel="best hedging point", ylim=(0, 1.2 * B))
right.legend(ncols=2, loc="upper right", fontsize="small")
plt.show()

# %% [markdown]
# On the left, the slopes from IPA are tangent to the curve of the objective. On the right, each
# open marker is the optimum found from one sample path.
#
# ## Limits
#
# - The schedule is fixed in advance, and a switch takes no time. A server that switches as soon as
#   a buffer is empty would perform better. Its switches would then be events at a boundary, and
#   would propagate the delay from one buffer to the other. `ipa` does not handle this.
# - We tune the share with the hedging points fixed. `ipa` gives all three derivatives, so a joint
#   search is possible.
# - A gradient search finds a local optimum. If a hedging point has no effect on the objective, as
#   for $z_1$ with `min_feed = 0`, its final value is arbitrary.
# - The results for the share and the holding cost are for the fluid model. We have not tested them
#   on the discrete system.
