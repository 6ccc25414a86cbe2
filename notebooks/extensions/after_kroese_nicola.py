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
# # Overflow on longer lines, with any phase-type laws
#
# This notebook goes on from [Kroese and Nicola's paper](../kroese_nicola_overflow.ipynb), so read
# that one first. It uses only public names of fluidlib. You can copy it, and change any cell.
#
# **What the paper asked.** Its section 8 leaves two questions. Is importance sampling feasible for
# lines with more than two buffers? And can it be extended to failures and repairs that are not
# Markovian? We add a designer's question: how *often* does the last buffer overflow?
#
# **What we found**
#
# - It is feasible. On five machines, an overflow probability of 3e-12 is estimated to about 3%. On
#   three machines with Erlang up times, so is one of 1e-20.
# - The relative error hardly grows with the level, and no uniformization is needed.
# - The number of overflows per unit of time is as easy to estimate. It can be far from what
#   the probability per cycle suggests, since real cycles need not start from an empty line.
#
# Here ± is half the width of a 95% confidence interval. The text describes the default parameters.

# %% tags=["parameters"]
seed = 0
speeds = [5.0, 4.0, 3.0, 2.0, 1.0]  # of two to five machines
capacities = [1.0, 1.0, 1.0]  # of all buffers but the last
# Phase-type laws for the first machines. The machines after those never fail.
up_times = ["Exponential(0.2)", "Exponential(0.5)", "Exponential(1)", "Exponential(1)"]
repair_times = ["Exponential(1)", "Exponential(1)", "Exponential(1)", "Exponential(1)"]
levels = [1.0, 2.0, 4.0, 8.0]  # at which the last buffer overflows
cycles = 20_000  # for each estimate
most_states = 12_000  # of the chain on the grid; more take longer, and give less variance

# %%
from ast import literal_eval
from functools import reduce
from itertools import product
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from numba import njit
from scipy import optimize, sparse
from scipy.sparse.linalg import eigs

from fluidlib import laws, markov_fluid, overflow
from fluidlib.estimates import Estimate

rng = np.random.default_rng(seed)


def as_list(value):
    """Papermill's option -p hands a list over as text."""
    return np.atleast_1d(literal_eval(value) if isinstance(value, str) else value).tolist()


def check(name, found, expected):
    """Fail if an estimate is more than about five standard errors from an independent value."""
    print(f"{name}: {found}, against {expected:{'' if isinstance(expected, Estimate) else '.4g'}}")
    gap = found - expected
    assert abs(gap.mean) <= 2.5 * gap.half_width, f"{name}: the two disagree"


# %% [markdown]
# ## The model
#
# As in the paper, machines fail and are repaired whether or not they are working, and a full buffer
# loses what does not fit. So no machine is ever blocked. The last buffer has no limit, and we ask
# when its content $y$ reaches a level $k$. Write $x$ for the contents of the other buffers.
#
# A *phase-type* time is the time that a small Markov chain takes to leave its phases. An Erlang
# time, for example, passes through several exponential stages in turn. If we count the phases as
# part of the state, such a machine is Markovian again. The *state* $s$ holds the phase of every
# machine, and jumps to $t$ at the rate $q_{st}$.


# %%
class Line(NamedTuple):
    rates: np.ndarray  # [s, t]: the rate of jumping from state s to state t
    able: np.ndarray  # [s, machine]: its speed if it is up in state s, and otherwise 0
    new: np.ndarray  # [s]: the probability of state s when all machines are new
    capacities: np.ndarray


def machine(speed, up=None, repair=None):
    """The `rates`, `able` and `new` of one machine. Its up phases come before its repair phases."""
    if up is None:
        return np.zeros((1, 1)), np.array([speed]), np.ones(1)
    for law in (up, repair):
        if law.phase_type() is None:
            raise ValueError(f"{law} is not of phase type: use Erlang, or Hyperexponential")
    up_start, up_rates = up.phase_type()
    repair_start, repair_rates = repair.phase_type()
    failing = np.outer(-up_rates.sum(axis=1), repair_start)
    returning = np.outer(-repair_rates.sum(axis=1), up_start)
    rates = np.block([[up_rates, failing], [returning, repair_rates]])
    np.fill_diagonal(rates, 0)
    able = np.repeat([speed, 0.0], [len(up_start), len(repair_start)])
    return rates, able, np.append(up_start, 0 * repair_start)


def build(speeds, capacities, up_times, repair_times):
    """A line, from parameters like those at the top."""
    ups = [laws.parse("up_times", text) for text in up_times]
    repairs = [laws.parse("repair_times", text) for text in repair_times]
    if not 2 <= len(speeds) <= 5:
        raise ValueError(f"speeds has {len(speeds)} machines, and this method takes two to five")
    if len(capacities) != len(speeds) - 2:
        raise ValueError(f"capacities needs {len(speeds) - 2} entries: the last buffer has none")
    if not 1 <= len(ups) == len(repairs) <= len(speeds):
        raise ValueError("up_times and repair_times each need one law for every machine that fails")
    if not all(0 < value < np.inf for value in [*speeds, *capacities]):
        raise ValueError("speeds and capacities must be positive and finite")
    if len(ups) < len(speeds) and min(speeds[:-1]) <= speeds[-1]:
        raise ValueError("the last machine always catches up: lower its speed, or let it fail")

    machines = [machine(v, *ups[j : j + 1], *repairs[j : j + 1]) for j, v in enumerate(speeds)]
    rates, able, new = zip(*machines, strict=True)
    if (states := np.prod([len(one) for one in able])) > 1000:
        raise ValueError(f"the line is too large, with {states:,} states: the limit is 1,000")
    # The machines jump independently, so the rates of the line are a Kronecker sum.
    joint = reduce(lambda a, b: np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b), rates)
    all_able = np.array(list(product(*able)), float)
    return Line(joint, all_able, reduce(np.kron, new), np.array(capacities, float))


line = build(*map(as_list, (speeds, capacities, up_times, repair_times)))
levels = sorted(map(float, as_list(levels)))
cycles = int(cycles)
if not all(0 < k < np.inf for k in levels):
    raise ValueError("levels must be positive and finite")
if not 1000 <= cycles <= 10**6:
    raise ValueError("cycles must lie between 1,000 and 1,000,000")

# %% [markdown]
# A machine with stock before it works at its top speed. One with an empty buffer before it passes
# on what arrives. So the *drifts*, the net rates of the buffers, follow from one pass along the
# line.


# %%
@njit
def drifts(able, x, capacities, dx):
    """Put the drifts of the contents `x` into `dx`, and return the drift of the last buffer."""
    inflow = able[0]
    for j in range(len(x)):
        outflow = able[j + 1] if x[j] > 0 else min(able[j + 1], inflow)
        dx[j] = inflow - outflow if x[j] < capacities[j] else min(inflow - outflow, 0.0)
        inflow = outflow
    return inflow - able[-1]


# %% [markdown]
# ## The change of measure
#
# The paper's equation (2) is a differential equation in one content $x$, which it solves in closed
# form. With three contents we see no way to do that. So we put $x$ on a grid with the spacing $h$,
# and let a content with the drift $d$ move to the next grid point at the rate $|d| / h$. The state
# and the grid point together are a finite Markov chain, with a sparse generator $A$. If $R$ is the
# diagonal matrix of the last buffer's drifts, the equation becomes
#
# $$(A - \alpha R)\,w = 0.$$
#
# The vector $w$ must be positive. By Perron and Frobenius, only one eigenvalue of $A - \alpha R$
# has a positive vector: the rightmost. That eigenvalue is convex in $\alpha$, and is 0 at
# $\alpha = 0$. In a stable line it first falls as $\alpha$ goes below 0, and then rises. We look
# for the $\alpha$ at which it is 0 again.


# %%
def grid_chain(line, cells):
    """A and the diagonal of R, for so many cells in each buffer."""
    states = len(line.able)
    buffers = len(line.capacities)
    points = list(product(*(np.linspace(0, c, cells + 1) for c in line.capacities)))
    dx = np.zeros((len(points) * states, buffers))
    R = np.zeros(len(dx))
    for row, (x, able) in enumerate(product(np.array(points), line.able)):
        R[row] = drifts(able, x, line.capacities, dx[row])

    A = sparse.kron(sparse.eye_array(len(points)), line.rates, format="csr")
    for j, capacity in enumerate(line.capacities):
        stride = states * (cells + 1) ** (buffers - 1 - j)  # rows from one grid point to the next
        rate = dx[:, j] * cells / capacity
        up = np.maximum(rate, 0)[:-stride]
        down = np.maximum(-rate, 0)[stride:]
        A = A + sparse.diags_array([up, down], offsets=[stride, -stride])
    return A - sparse.diags_array(A.sum(axis=1)), R


def conjugate(line):
    """The decay rate alpha, and w with a row for each grid point and a column for each state."""
    states = len(line.able)
    buffers = len(line.capacities)
    fitting = [n for n in range(3, 101) if states * (n + 1) ** buffers <= most_states]
    if not fitting:
        needed = states * 4**buffers
        raise ValueError(f"the line is too large: use fewer phases, or set most_states = {needed}")
    A, R = grid_chain(line, cells=max(fitting))
    w = np.ones(len(R))

    def rightmost(alpha):
        matrix = A - sparse.diags_array(alpha * R)
        if len(R) < 100:
            values, vectors = np.linalg.eig(matrix.toarray())
        else:
            values, vectors = eigs(matrix, k=1, which="LR", v0=w, ncv=40, tol=1e-6)
        best = values.real.argmax()
        w[:] = abs(vectors[:, best])
        return values[best].real

    alpha = first_guess = -line.rates.sum(axis=1).mean() / abs(R).max()
    while rightmost(alpha) < 0:
        alpha *= 2
    while rightmost(alpha / 2) > 0:
        alpha /= 2
        if alpha / first_guess < 1e-3:
            raise ValueError("the line is unstable, or nearly: the last machine cannot keep up")
    alpha = optimize.brentq(rightmost, alpha, alpha / 2, rtol=1e-3)
    rightmost(alpha)
    if w.min() < 1e-12 * w.max():
        raise ValueError("capacities are too large: the entries of w span more than 12 digits")
    return alpha, w.reshape(-1, states)


alpha, w = conjugate(line)
print(f"alpha = {alpha:.3f}, from {len(w):,} grid points and {len(line.able)} states")

# %% [markdown]
# ## The weight
#
# We simulate the true fluid, and use the grid only to look up $w$. At the nearest grid point, the
# conjugate rates are $q^*_{st} = q_{st}\,w_t / w_s$. We hold them constant until the next jump, or
# until some content has moved half a cell. Constant rates need no uniformization.
#
# Let $q_s$ and $q^*_s$ be the total rates out of $s$. A stay of length $u$ with no jump has the
# probability $e^{-q_s u}$ in the true line, and $e^{-q^*_s u}$ in ours. So the likelihood ratio is
#
# $$L = \prod_{\text{jumps}} \frac{w_s}{w_t} \times \prod_{\text{stays}} e^{(q^*_s - q_s)\,u}.$$
#
# This holds for *any* positive $w$. A coarse grid therefore costs variance, and causes no bias.
#
# ### Why the weight hardly varies
#
# Suppose that $w$ solved the paper's equation exactly. With the drifts $d$ of $x$ and $r$ of $y$,
# the row of that equation for the state $s$ reads
#
# $$\sum_{t \ne s} q_{st}\,w_t - q_s\,w_s + d \cdot \nabla w_s = \alpha\,r\,w_s.$$
#
# Divide by $w_s$. The sum becomes $q^*_s$. The other terms are rates of change in time, since
# $r = dy/du$ and $d = dx/du$:
#
# $$q^*_s - q_s = \frac{d}{du} \left( \alpha\,y - \log w_s(x) \right).$$
#
# So a stay that leads from $(x, y)$ to $(x', y')$, and the jump that ends it, multiply $L$ by
#
# $$e^{\alpha (y' - y)}\,\frac{w_s(x)}{w_s(x')} \times \frac{w_s(x')}{w_t(x')}
# = e^{\alpha (y' - y)}\,\frac{w_s(x)}{w_t(x')}.$$
#
# The last denominator is the numerator of the next stay, so the product telescopes. On a path from
# $y = 0$ to $y = k$, all that is left is
#
# $$L = e^{\alpha k}\,\frac{w(\text{start})}{w(\text{end})}.$$
#
# The ratio lies between two constants that do not depend on $k$. Under the conjugate rates the
# buffer drifts upwards, so a fixed fraction of the cycles overflows, however high the level. The
# two facts together bound the relative error. The library's `method="conjugate"` uses this closed
# form. Our $w$ is not exact, so here we must multiply out the product.


# %%
@njit
def cycle(line, w, level, state, x, rng):
    """One cycle from an empty last buffer, until that has reached `level` or is empty again.

    Returns L if it reached the level and otherwise 0, the last state, and the time taken.
    The contents `x` are updated in place. With w = 1 this is standard simulation.
    """
    cells = round(len(w) ** (1 / max(len(x), 1))) - 1
    dx = np.zeros(len(x))
    tilted = np.zeros(len(line.rates))
    y = time = log_weight = 0.0
    while True:
        dy = drifts(line.able[state], x, line.capacities, dx)
        is_busy = y > 0 or dy > 0  # until the buffer starts to fill, we keep the true rates

        # Find the nearest grid point, and the longest stay before we must look again.
        point = 0
        stay = np.inf
        for j, capacity in enumerate(line.capacities):
            point = point * (cells + 1) + round(cells * x[j] / capacity)
            if dx[j] != 0:
                room = capacity - x[j] if dx[j] > 0 else x[j]
                stay = min(stay, min(room, 0.5 * capacity / cells) / abs(dx[j]))

        true_total = tilted_total = 0.0
        for t, rate in enumerate(line.rates[state]):
            if rate > 0:
                true_total += rate
                tilted_total += rate * (w[point, t] / w[point, state] if is_busy else 1.0)
            tilted[t] = tilted_total

        # Let the fluid flow.
        to_jump = rng.standard_exponential() / tilted_total
        to_end = np.inf
        if is_busy and dy != 0:
            to_end = (level - y) / dy if dy > 0 else y / -dy
        stay = min(stay, to_jump, to_end)
        time += stay
        log_weight += (tilted_total - true_total) * stay
        y = max(y + dy * stay, 0.0)
        for j, capacity in enumerate(line.capacities):
            x[j] = min(max(x[j] + dx[j] * stay, 0.0), capacity)

        if stay == to_end:
            return (np.exp(log_weight) if dy > 0 else 0.0), state, time
        if stay == to_jump:
            after = np.searchsorted(tilted, rng.random() * tilted_total, side="right")
            if is_busy:
                log_weight += np.log(w[point, state] / w[point, after])
            state = after


@njit
def weights(line, w, level, states, contents, rng):
    """The value of one cycle from each of these starts."""
    values = np.zeros(len(states))
    for n in range(len(states)):
        values[n] = cycle(line, w, level, states[n], contents[n].copy(), rng)[0]
    return values


def probability(line, w, level, cycles=cycles):
    """The paper's p: the probability of an overflow in a cycle that starts new and empty."""
    states = rng.choice(len(line.new), cycles, p=line.new)
    empty = np.zeros((cycles, len(line.capacities)))
    return Estimate.of(weights(line, w, float(level), states, empty, rng))


# %% [markdown]
# ## Checks
#
# For the paper's line, the library has an exact solver that shares no code with this notebook. For
# the other lines we compare with standard simulation, at a level so low that it still works.

# %% tags=["check"]
exponential = ["Exponential(1)"] * 2
lines = {
    "the paper's": build([3, 2, 1], [1], ["Exponential(0.2)", "Exponential(0.5)"], exponential),
    "Erlang up times": build([3, 2, 1], [1], ["Erlang(3, 0.2)", "Erlang(3, 0.5)"], exponential),
}
tilts = {name: conjugate(one) for name, one in lines.items()}
lines["your line"], tilts["your line"] = line, (alpha, w)

flow = overflow.FlowLine(failure_rates=[5, 2], repair_rates=[1, 1], speeds=[3, 2, 1], capacity=1)
for k in (1, 8):
    found = probability(lines["the paper's"], tilts["the paper's"][1], k)
    check(f"the paper's line, k = {k}", found, overflow.exact(flow, level=k).probability)

for name in ("Erlang up times", "your line"):
    decay, vector = tilts[name]
    k = -2 / decay
    standard = probability(lines[name], np.ones_like(vector), k, cycles=200_000)
    check(f"{name}, k = {k:.2g}", probability(lines[name], vector, k), standard)

# %% [markdown]
# ## The overflow probabilities
#
# The *coefficient of variation* (CV) of one cycle is its standard deviation over its mean. The
# relative error is the CV over the square root of the number of cycles. For standard simulation the
# CV would be about $1 / \sqrt{p}$.

# %%
curves = {}
for name, one in lines.items():
    decay, vector = tilts[name]
    shown = levels if name == "your line" else [1, 2, 4, 8]
    if decay * shown[-1] < -600:
        raise ValueError(f"levels must be below {-600 / decay:.3g}, or p is too small for a float")
    p = Estimate.stack([probability(one, vector, k) for k in shown])
    variation = p.std_error / p.mean * cycles**0.5
    curves[name] = shown, p, variation
    for k, value, cv in zip(shown, p, variation, strict=True):
        print(f"{name:<16} k = {k:<6g} p = {value!s:<24} CV = {cv:.1f}")

# %% [markdown]
# More regular up times make an overflow far rarer. With the same means, Erlang laws lower $p(8)$ by
# a factor of several million.
#
# ## How often it overflows
#
# Call it one *overflow* when a busy period of the last buffer reaches the level. Then
#
# $$\text{overflows per unit of time}
# = \frac{\text{probability of an overflow in a cycle}}{\text{mean length of a cycle}}.$$
#
# But the paper's cycle starts from a new and empty line. A real one starts where the previous one
# ended, often with stock in the earlier buffers. Neither the length of a cycle nor its start is
# rare, so we take both from a standard simulation. From each of those starts we then run one cycle
# under the conjugate rates. Successive cycles are dependent, so the confidence interval comes from
# 20 independent runs.


# %%
@njit
def standard_run(line, cycles, state, rng):
    """The state and the contents at the start of each cycle of one run, and the cycle's length."""
    ones = np.ones((2 ** len(line.capacities), len(line.rates)))
    x = np.zeros(len(line.capacities))
    states = np.zeros(cycles, np.int64)
    contents = np.zeros((cycles, len(x)))
    lengths = np.zeros(cycles)
    for n in range(cycles):
        states[n] = state
        for j in range(len(x)):
            contents[n, j] = x[j]
        _, state, lengths[n] = cycle(line, ones, np.inf, state, x, rng)
    return states, contents, lengths


def frequency(line, w, level, cycles=cycles):
    """Overflows per unit of time, and the mean length of a cycle."""
    runs = []
    for _ in range(20):
        run = standard_run(line, 200 + cycles // 20, line.new.argmax(), rng)
        states, contents, lengths = (column[200:] for column in run)  # after a warm-up
        runs.append([weights(line, w, float(level), states, contents, rng).mean(), lengths.mean()])
    p, length = Estimate.of(runs)
    return p / length, length


# %% [markdown]
# With two machines the last buffer is a plain fluid queue, and `markov_fluid` gives the exact rate
# at which its content passes from 0 to $k$. For that we write the generator by hand. For your line
# we compare with standard simulation again.

# %% tags=["check"]
pair = build([3, 1], [], ["Erlang(2, 0.25)"], ["Exponential(1)"])
generator = np.array([[-8.0, 8, 0], [0, -8, 8], [1, 0, -1]])  # two up stages, and the repair
layers = [markov_fluid.Layer(generator, np.array([2.0, 2, -1]), height) for height in (20, np.inf)]
exactly = markov_fluid.occupancy(layers, [generator] * 2).crossings[0]
check("two machines, k = 20", frequency(pair, conjugate(pair)[1], 20)[0], exactly)

k = -2 / alpha
standard = frequency(line, np.ones_like(w), k, cycles=100_000)[0]
check(f"your line, k = {k:.2g}", frequency(line, w, k)[0], standard)

# %%
for k, p in zip(levels, curves["your line"][1], strict=True):
    rate, length = frequency(line, w, k)
    naive = p / length
    print(f"k = {k:<6g} {rate!s:<22} per unit of time, which is {rate / naive:.2f} of p / length")

roomy = build([3, 2, 1], [5], ["Exponential(0.2)", "Exponential(0.5)"], exponential)
vector = conjugate(roomy)[1]
rate, length = frequency(roomy, vector, 8)
factor = rate / (probability(roomy, vector, 8) / length)
print(f"On the paper's line with the capacity 5, at k = 8, the factor is {factor}")

# %% [markdown]
# The true rate exceeds the paper's $p$ over the mean length of a cycle: by about 20% at $k = 1$,
# and by about 10% at the higher levels. That factor settles as the level grows, so it does not
# change the decay rate. But it is over 100 on the paper's line if buffer 1 holds 5 units in place
# of 1. An overflow is then far more likely in a cycle that starts with that buffer well stocked.
#
# ## The picture

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for (name, (shown, p, variation)), marker in zip(curves.items(), "os^", strict=True):
    left.errorbar(shown, p.mean, p.half_width, marker=marker, label=name)
    right.plot(shown, variation, marker=marker)
left.set(xlabel="level $k$", ylabel="overflow probability in a cycle", yscale="log")
right.set(xlabel="level $k$", ylabel="coefficient of variation of one cycle", ylim=(0, None))
left.legend()
plt.show()

# %% [markdown]
# The probabilities fall by many powers of ten, while the relative error stays nearly level.
#
# ## Limits
#
# - The grid grows exponentially with the number of buffers. Five machines leave room for only a few
#   cells in each buffer, and for few phases. We refuse a sixth machine.
# - A coarse grid makes the CV grow with the level, so our relative error is not strictly bounded.
#   Upstream buffers that hold many repairs' worth of fluid need a fine grid. If the CV passes about
#   10, a few cycles carry the estimate, and its confidence interval is too narrow. Raise
#   `most_states` then.
# - Other laws, such as the Weibull, must first be approximated by phase-type ones. An overflow
#   depends on their tails, so matching a mean and a variance may not be enough.
# - A full buffer loses fluid, as in the paper. A line in which it blocks the machine before it is
#   another model.
# - The last buffer has no limit. A real one of capacity $k$ may spill several times in one busy
#   period, and we count those as one overflow.
