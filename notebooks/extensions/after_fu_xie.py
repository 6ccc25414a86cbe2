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
# # When IPA is enough, and the gradients of a longer line
#
# This notebook extends [Fu and Xie's paper](../fu_xie_transfer_line.ipynb), so read the notebook on
# that paper first. It uses only public names of fluidlib. You can copy it, and change any cell.
#
# **What the paper asked.** The paper notes that infinitesimal perturbation analysis (IPA) does work
# if failures are *time-dependent*, and cites Xie (1998) for this. We show why. For
# operation-dependent failures the paper treats two machines, and says that evaluating the effect of
# a jump for general laws is "still an open issue". We derive the library's estimator for any number
# of machines, `method="longest_path"`.
#
# **What we found**
#
# - With time-dependent failures, the throughput of a sample path is continuous in the buffer
#   capacity, and its derivative is simply the number of cycles per unit of time.
# - With operation-dependent failures, the throughput of a sample path has jumps. One forward pass
#   and one backward pass give the effect of every jump, for every buffer.
# - The simple weight of a jump is too noisy for machines whose hazard rate increases quickly. We
#   derive the weight that the library uses for such machines.
#
# Here ± is the half-width of a 95% confidence interval. The text describes the default parameters.

# %% tags=["parameters"]
seed = 0
# Two to ten machines of speed 1. The first part of the notebook uses only the first two.
up_times = ["Weibull(1.5, 10)", "Exponential(6)", "Gamma(2, 6)", "Exponential(15)"]
repair_times = ["Lognormal(2, 0.7)", "Exponential(1)", "Uniform(1, 4)", "Erlang(2, 3)"]
capacities = [3.0, 1.0, 2.0]
lives = 5000  # the length of a replication, in mean up times of the least reliable machine
replications = 40

# %%
from ast import literal_eval
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from numba import njit
from scipy.special import expit

from fluidlib import laws, markov_fluid, transfer_line
from fluidlib.estimates import Estimate
from fluidlib.transfer_line import Line, Machine

rng = np.random.default_rng(seed)


def as_list(value):
    """Papermill's option -p passes a list as text."""
    return np.atleast_1d(literal_eval(value) if isinstance(value, str) else value).tolist()


def check(name, found, expected):
    """Fail if an estimate is more than about five standard errors from an independent value."""
    print(f"{name}: {found}, against {expected:{'' if isinstance(expected, Estimate) else '.4g'}}")
    gap = found - expected
    assert abs(gap.mean) <= 2.5 * gap.half_width + 1e-9, f"{name}: the two disagree"


def draw(law, count):
    return law.sample(count, seed=int(rng.integers(2**62)))


ups = [laws.parse("up_times", text) for text in as_list(up_times)]
repairs = [laws.parse("repair_times", text) for text in as_list(repair_times)]
if not 2 <= len(ups) <= 10:
    raise ValueError(f"up_times has {len(ups)} machines, and this notebook takes two to ten")
if not len(ups) == len(repairs) == len(as_list(capacities)) + 1:
    raise ValueError("give a repair time for each up time, and one capacity fewer")
line = Line([Machine(*both) for both in zip(ups, repairs, strict=True)], as_list(capacities))
if not all(0 < c < np.inf for c in line.buffers):
    raise ValueError("capacities must be positive and finite")
if not all(law.has_density for law in ups + repairs):
    raise ValueError("all laws need a density here: with fixed times the throughput can have kinks")
if lives < 1000 or replications < 10:
    raise ValueError("use at least 1,000 lives and 10 replications")
if lives * replications * len(ups) ** 2 > 3 * 10**7:
    raise ValueError("the model is too large: lower lives or replications")
length = lives * min(up.mean for up in ups)
replications = int(replications)

# %% [markdown]
# ## Time-dependent failures
#
# Suppose that two machines age even while they are blocked or starved. The times of their failures
# and repairs then do not depend on the capacity $c$. The buffer level $x$ rises while only machine
# 1 is up, falls while only machine 2 is up, and stays between 0 and $c$.
#
# Enlarge the buffer by $\Delta$, and compare the two paths.
#
# 1. The paths are equal until the smaller buffer is full. The level of the larger buffer then rises
#    by a further $\Delta$.
# 2. The larger buffer keeps this lead, also through later blockings, until the smaller buffer is
#    empty.
# 3. With the larger buffer, machine 2 then works $\Delta$ longer before it is starved. After that
#    the paths are equal again.
#
# So each *cycle*, from empty to full and back, adds $\Delta$ to the output. With $Q$ cycles by the
# time $t$, the derivative of the throughput is
#
# $$\frac{dL_t}{dc} = \frac{Q}{t}.$$
#
# If $\Delta$ is not infinitesimal, a cycle may gain less than $\Delta$, but never more. So $L_t$ is
# continuous in $c$. Its slope is bounded by the number of repairs divided by $t$, which has a
# finite mean. By the dominated convergence theorem we may then interchange the derivative and the
# expectation, so IPA is unbiased.
#
# With operation-dependent failures, this argument fails at step 1. Machine 1 ages while it fills
# the extra space, so its failure can move from after a blocking to before it. The output of the
# path then jumps.


# %%
@njit
def flow(times, switching, c, horizon):
    """The throughput and Q / t. At times[k] the machine switching[k] fails or is repaired."""
    up = np.ones(2)
    now = x = output = 0.0
    cycles, was_full = 0, False
    for k in range(len(times)):
        stay = min(times[k], horizon) - now
        now += stay
        x += (up[0] - up[1]) * stay
        output += up[1] * stay
        if x > c:
            x, was_full = c, True
        elif x < 0:  # machine 2 was starved for the time -x
            output += x
            cycles += was_full
            x, was_full = 0.0, False
        up[switching[k]] = 1 - up[switching[k]]
    return output / horizon, cycles / horizon


def switches(machines, horizon):
    """The times at which two machines fail or are repaired, in order, and the machine of each."""
    own = []
    for machine in machines:
        count = int(horizon / (machine.up.mean + machine.repair.mean)) + 10
        times = np.zeros(1)
        while times[-1] < horizon:
            durations = np.column_stack([draw(machine.up, count), draw(machine.repair, count)])
            times = np.append(times, times[-1] + durations.cumsum())
        own.append(times[1:])
    times = np.concatenate(own)
    order = times.argsort(kind="stable")
    return times[order], (order >= len(own[0])).astype(int)


# %% [markdown]
# In the paper's Example 1, all times are exponential with mean 1, and the buffer is a Markov fluid
# queue. Its exact throughput is the fraction of time for which machine 2 is up, one half, minus the
# fraction for which it is starved. For your machines, we compare with a central difference.


# %% tags=["check"]
def exact_throughput(c):
    flip = np.array([[-1, 1], [1, -1]])
    generator = np.kron(flip, np.eye(2)) + np.kron(np.eye(2), flip)  # states 00, 01, 10 and 11
    layer = markov_fluid.Layer(generator, np.array([0, -1, 1, 0]), c)
    return 0.5 - markov_fluid.occupancy([layer], [generator] * 2).borders[0, 1].real


example = [Machine(laws.Exponential(1), laws.Exponential(1))] * 2
L, slope = Estimate.of([flow(*switches(example, 5e4), 1.0, 5e4) for _ in range(40)])
check("Example 1, L", L, exact_throughput(1))
check("Example 1, Q / t", slope, (exact_throughput(1.0001) - exact_throughput(0.9999)) / 0.0002)

c = line.buffers[0]
runs = []
for _ in range(replications):
    path = switches(line.machines[:2], length)
    low, here, high = (flow(*path, factor * c, length) for factor in (0.99, 1, 1.01))
    runs.append([here[1], (high[0] - low[0]) / (0.02 * c)])
slope, difference = Estimate.of(runs)
check("your first two machines, Q / t", slope, difference)

# %% [markdown]
# With time-dependent failures, Example 1 has $dL/dc = 0.0625$, compared with 0.04 for
# operation-dependent failures. So the kind of failure affects the result, and not only the choice
# of method.
#
# ## The critical path
#
# A machine that ages only while it works fails at fixed values of its own cumulative output,
# whatever the buffer capacities are. We call a value of the cumulative output a *position*. Let
# $F_j(q)$ be the time at which machine $j$ has produced $q$. This time satisfies three constraints:
#
# | Constraint | Inequality | As a step of a path |
# |---|---|---|
# | Work | $F_j(q') \ge F_j(q) + q' - q + \text{repairs}$ | along machine $j$, taking that time |
# | Starvation | $F_{j+1}(q) \ge F_j(q)$ | downstream, in zero time |
# | Blocking | $F_j(q + c_j) \ge F_{j+1}(q)$ | upstream, in zero time, skipping $c_j$ positions |
#
# Each machine works as early as these constraints allow. So the time $T$ that the line needs to
# produce $M$ is the length of the longest path from position 0 to position $M$, as in project
# scheduling. The length of this *critical path* is
#
# $$T = M + (\text{the repairs on it}) - (\text{the capacities that it skips}).$$
#
# ### One path by hand
#
# Two machines must produce $M = 10$, and $c = 2$. Machine 2 fails at position 6, and its repair
# takes 4 units of time. Machine 1 fails at position 9, and its repair takes 5.
#
# | Time | What happens | The critical path |
# |---|---|---|
# | 0 to 6 | Both work | runs along machine 2 |
# | 6 to 10 | Machine 2 is down. Machine 1 is blocked at position 8 | includes that repair |
# | 10 to 11 | Both work | steps upstream from position 6 to 8, and runs along machine 1 |
# | 11 to 16 | Machine 1 is down. Machine 2 is starved from time 13 | includes that repair |
# | 16 to 17 | Both work | steps downstream, and runs to position 10 |
#
# So $T = 10 + (4 + 5) - 2 = 17$. The path skips the buffer's capacity once, so $dT/dc = -1$. This
# is the IPA estimator: it counts the steps upstream.
#
# Now increase $c$. For $c$ just below 3, $T$ is 16. But for $c$ just above 3, machine 1 reaches its
# failure before it is blocked. Its repair starts at time 9 instead of 10, and $T$ *jumps* to 15.
# IPA misses such jumps.
#
# ### The two passes
#
# It is easier to work with the *delay*, which is the time minus the position. Each earlier repair
# passes its delay on to machine $j$, minus the capacities that are skipped on the way. The delay of
# machine $j$ at a position is the largest of these values. A repair adds its duration to the delay
# that its machine already has.


# %%
class Failures(NamedTuple):
    """The failures of all the machines, in the order of their positions."""

    position: np.ndarray
    machine: np.ndarray
    repair: np.ndarray


def skips(capacities):
    """[i, j]: the capacities that a step from machine i to machine j skips."""
    before = np.cumsum([0.0, *capacities])
    return np.maximum(before[:, None] - before, 0)


@njit
def delay_at(j, q, failures, skip, delays, latest):
    """The delay of machine j just before the position q, and the repair that causes it, or -1."""
    delay, cause = 0.0, -1
    for i in range(len(skip)):
        k = latest[np.searchsorted(failures.position, q - skip[i, j]), i]
        if k >= 0 and delays[k] - skip[i, j] > delay:
            delay, cause = delays[k] - skip[i, j], k
    return delay, cause


@njit
def one_pass(failures, skip):
    """The delay after each repair, and latest[k, i]: machine i's last repair before repair k."""
    count = len(failures.position)
    delays = np.zeros(count)
    latest = np.full((count + 1, len(skip)), -1)
    for k in range(count):
        j = failures.machine[k]
        q = failures.position[k]
        delays[k] = delay_at(j, q, failures, skip, delays, latest)[0] + failures.repair[k]
        for i in range(len(skip)):
            latest[k + 1, i] = k if i == j else latest[k, i]
    return delays, latest


def critical_path(failures, capacities, M):
    """T, and the numbers of the repairs on the critical path."""
    skip = skips(capacities)
    ahead = failures, skip, *one_pass(failures, skip)
    delay, k = delay_at(len(capacities), M, *ahead)
    path = []
    while k >= 0:
        path.append(k)
        k = delay_at(failures.machine[k], failures.position[k], *ahead)[1]
    return M + delay, path[::-1]


# %% tags=["check"]
by_hand = Failures(np.array([6.0, 9.0]), np.array([1, 0]), np.array([4.0, 5.0]))
fixed = [Machine(*map(laws.Deterministic, times)) for times in ((9, 5), (6, 4))]
for c, expected in ((2, 17), (2.999, 16.001), (3.001, 15)):
    T = critical_path(by_hand, [c], 10.0)[0]
    made = transfer_line.sample_path(Line(fixed, [c]), horizon=T)["output"].iloc[-1]
    print(f"c = {c}: T = {T:g}, by which time the library's simulation has produced {made:g}")
    assert np.allclose([T, made], [expected, 10]), f"c = {c}: the two disagree"

# %% [markdown]
# ### The effect of a jump
#
# Suppose that a downstream repair blocks machine $j$ at position $q$, from time $t_0$ to time
# $t_1$. With $\Delta$ more buffer space between the two machines, machine $j$ is blocked at
# $q + \Delta$ instead. Imagine one *extra* failure of machine $j$ between these two positions, with
# the repair time $y$. With the larger buffer, this repair starts at $t_0$ instead of $t_1$.
#
# On the sample path without the extra failure, let $T$ be the total time, and let $B$ be the length
# of the longest path from machine $j$ at position $q$ to the end. The length of the longest path
# *through* the extra failure decreases from $t_1 + y + B$ to $t_0 + y + B$. Paths that avoid this
# failure keep their length, which is at most $T$. So the time saved is
#
# $$s = \max(T,\; t_1 + y + B) - \max(T,\; t_0 + y + B).$$
#
# As an example, take the jump at $c = 3$ above, and let the failure of machine 1 be the extra one.
# Without this failure, $T = 14$, $t_0 = 9$, $t_1 = 10$ and $B = 1$. With $y = 5$ we get
# $s = 16 - 15 = 1$, which is the part of the repair that overlaps the blocking. In general, $B$
# comes from a second pass over the reversed line, which starts with the last machine and the last
# failure.
#
# ### The rate of a jump
#
# What is the probability of a failure between $q$ and $q + \Delta$, given all the other failures of
# machine $j$? Let the nearest other failures be at the positions $q - a$ and $q + b$, and let $f$
# be the density of an up time. Without the extra failure, this interval is one up time of length
# $a + b$. With the extra failure, it is two up times, of lengths $a$ and $b$. All other up times
# are the same, so the ratio of the two probabilities is $w\,\Delta$, with the *weight*
#
# $$w = \frac{f(a)\,f(b)}{f(a + b)}.$$
#
# For an exponential law, $w$ is the failure rate. The throughput is $L = M / T$, so for each buffer
#
# $$\frac{dL}{dc} = \frac{L}{T} \Big( \text{critical steps upstream across it}
# + \sum_{\text{blockings across it}} w\,s \Big).$$


# %%
@njit
def savings(j, blocker, y, M, T, ahead, behind):
    """For each repair in `blocker`, the time s saved if machine j fails, with repair time y."""
    failures, skip, delays, _ = ahead
    saved = np.zeros(len(blocker))
    for n, k in enumerate(blocker):
        skipped = skip[failures.machine[k], j]
        q = failures.position[k] + skipped
        t0 = q + delay_at(j, q - 1e-12 * M, *ahead)[0]  # just before this repair takes effect
        t1 = q + delays[k] - skipped
        if t1 > t0:
            B = M - q + delay_at(j, M - q, *behind)[0]
            saved[n] = max(T, t1 + y[n] + B) - max(T, t0 + y[n] + B)
    return saved


def positions(up, M):
    """The positions of one machine's failures, from the start at 0 to the first beyond M."""
    found = np.zeros(1)
    while found[-1] < M:
        found = np.append(found, found[-1] + draw(up, int(M / up.mean) + 10).cumsum())
    return found[: np.searchsorted(found, M) + 1]


def merged(machines, own):
    """The `Failures` before M, from each machine's `positions`."""
    position = np.concatenate([one[1:-1] for one in own])
    machine = np.repeat(range(len(own)), [len(one) - 2 for one in own])
    repair = np.zeros(len(position))
    for j, one in enumerate(machines):
        repair[machine == j] = draw(one.repair, len(own[j]) - 2)
    order = position.argsort()
    return Failures(position[order], machine[order], repair[order])


def weight(up, a, b):
    return np.exp(up.log_density(a) + up.log_density(b) - up.log_density(a + b))


def longest_path(line, M):
    """One replication: for each buffer, IPA and the jump term. Their sum estimates dL/dc."""
    own = [positions(machine.up, M) for machine in line.machines]
    failures = merged(line.machines, own)
    skip = skips(line.buffers)
    T, path = critical_path(failures, line.buffers, M)
    mirrored = Failures(M - failures.position[::-1], *(v[::-1].copy() for v in failures[1:]))
    ahead = failures, skip, *one_pass(failures, skip)
    behind = mirrored, skip.T.copy(), *one_pass(mirrored, skip.T.copy())

    visited = failures.machine[path]
    steps = [((visited[:-1] > n) & (visited[1:] <= n)).sum() for n in range(len(line.buffers))]

    jumps = np.zeros(len(line.buffers))
    for j, machine in enumerate(line.machines[:-1]):
        q = failures.position + skip[failures.machine, j]
        blocker = np.flatnonzero((failures.machine > j) & (q < M))
        y = draw(machine.repair, len(blocker))
        after = np.searchsorted(own[j], q[blocker])
        w = weight(machine.up, q[blocker] - own[j][after - 1], own[j][after] - q[blocker])
        terms = w * savings(j, blocker, y, M, T, ahead, behind)
        for n in range(j, len(line.buffers)):
            jumps[n] += terms[failures.machine[blocker] > n].sum()
    return np.array([steps, jumps]) * M / T**2


# %% [markdown]
# ### Machines whose hazard rate increases quickly
#
# If the up times vary little, two short up times are far less likely than one long one. Then $w$ is
# tiny at most blockings and huge at a few. The cause is that the same sequence of failures is used
# as both the past and the future of a blocking.
#
# For such a machine, the library therefore draws a second, independent sequence of failures as the
# future, and uses it in the backward pass. The weight then has two factors. Write $S$ for the
# survival function of an up time, $h = f / S$ for its hazard rate, and $m$ for its mean.
#
# - Given only the past, the machine fails at age $a$ with the rate $h(a)$. This is Fu and Xie's
#   factor.
# - After that failure a new up time should begin, whose length has the density $f(b)$. But the
#   second sequence is stationary, so the distance to its next failure has the density $S(b) / m$.
#   The likelihood ratio of these two densities is $m\,h(b)$.
#
# So the weight is $h(a)\,m\,h(b)$. Both weights have the mean $1 / m$. To compare their
# variability, we divide the second moment of each by its squared mean. This ratio is 1 for a
# constant weight. It equals $m\,E[w(X, X')]$ for the first weight and $(m\,E[h(X)])^2$ for the
# second, where $X$ and $X'$ are independent up times.


# %%
def noise(up):
    """Second moment over squared mean, for both weights. Tails of about 1e-8 are omitted."""
    odds, spacing = np.linspace(-18, 18, 73, retstep=True)
    X = up.quantile(expit(odds))
    mass = expit(odds) * expit(-odds) * spacing
    with np.errstate(all="ignore"):
        first = up.mean * mass @ weight(up, X[:, None], X) @ mass
    return first, (up.mean * mass @ up.hazard(X)) ** 2


for shape in (1, 1.5, 2, 3):
    first, second = noise(laws.Weibull(shape, 1))
    print(f"Weibull shape {shape:<3}: one sequence {first:8.3g}, two sequences {second:.3g}")

for up in ups[:-1]:  # the last machine is never blocked
    if not noise(up)[0] < 30:
        raise ValueError(
            f"up_times: {up} makes the weight of this notebook too noisy. "
            "Use transfer_line.estimate, which accepts any law"
        )

# %% [markdown]
# For a Weibull shape of 2 or more, the first weight has an infinite variance. The values above are
# finite only because we omit the extreme tails. This notebook's function `longest_path` implements
# only the first weight, so the notebook rejects such machines.
#
# ## Checks
#
# For two machines with phase-type laws, we compare with the exact gradient. For your line, we
# compare with the library's finite differences, which come from its discrete-event simulation and
# do not use a longest path.

# %% tags=["check"]
ageing = Machine(laws.Erlang(2, 3), laws.Exponential(1))
pair = Line([ageing, Machine(laws.Exponential(2), laws.Erlang(3, 1.5))], [1.2])
found = Estimate.of([longest_path(pair, 2e4).sum() for _ in range(30)])
check("two machines", found, transfer_line.exact(pair).gradient[0])

runs = np.array([longest_path(line, length) for _ in range(replications)])
by_ipa = Estimate.of(runs[:, 0])
total = Estimate.of(runs.sum(axis=1))
horizon = 250 * length / len(ups) ** 2  # differences are noisy, and slow on a long line
options = {"method": "difference", "horizon": horizon, "seed": seed, "progress": False}
differences = transfer_line.estimate(line, replications=replications, **options).gradient
for n in range(len(line.buffers)):
    check(f"your buffer {n + 1}", total[n], differences[n])

# %% [markdown]
# ## The picture
#
# The left panel shows the throughput of one short sample path of Example 1, for each kind of
# failure. The right panel shows the gradients of your line.

# %%
by_time = switches(example, 80)
by_wear = merged(example, [positions(machine.up, 30) for machine in example])
sizes = np.linspace(0.01, 3, 600)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(sizes, [flow(*by_time, c, 80.0)[0] for c in sizes], label="time-dependent")
throughputs = [30 / critical_path(by_wear, [c], 30.0)[0] for c in sizes]
left.plot(sizes, throughputs, ".", markersize=2, label="operation-dependent")
left.set(xlabel="capacity $c$", ylabel="throughput of one path")
left.legend(markerscale=3)

numbers = np.arange(1, len(line.machines))
right.bar(numbers, by_ipa.mean, 0.5, color="0.55", label="IPA")
right.bar(
    numbers, total.mean - by_ipa.mean, 0.5, bottom=by_ipa.mean, color="0.8", label="jump term"
)
right.errorbar(numbers, differences.mean, differences.half_width, fmt="ko", label="differences")
right.set(xlabel="buffer", ylabel="$dL/dc$", xticks=numbers)
right.margins(y=0.25)
right.legend(ncols=3, loc="upper center", fontsize="small")
plt.show()

# %% [markdown]
# IPA measures the slope of the curve between its jumps. For the continuous curve, this slope
# accounts for the whole increase. For the discontinuous curve it accounts for only a part, and the
# jump term supplies the rest.
#
# ## Limits
#
# - This notebook's function needs equal speeds, laws with a density, and up times that are variable
#   enough. The library's `longest_path` accepts any speeds, and mixes the two weights where this
#   reduces the variance.
# - This notebook's function keeps every failure in memory, and includes the start of the run in its
#   estimate. The library works in overlapping windows, and discards a warm-up period.
# - We treat time-dependent failures for two machines only. The library does not model them.
