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
# This notebook extends [Kroese and Nicola's paper](../kroese_nicola_overflow.ipynb), so read the
# notebook on that paper first. It uses only public names of fluidlib. You can copy it, and change
# any cell.
#
# **What the paper asked.** The paper's section 8 leaves two questions open. Is importance sampling
# feasible for lines with more than two buffers? And can it be extended to failures and repairs that
# are not Markovian? We add a designer's question: how *often* does the last buffer overflow?
#
# **What we found**
#
# - Importance sampling is feasible in both cases. For five machines, we estimate an overflow
#   probability of 3e-12 to about 3%. For three machines with Erlang up times, we estimate a
#   probability of 1e-20 with the same precision.
# - The relative error hardly grows with the overflow level, and no uniformization is needed.
# - The number of overflows per unit of time is just as easy to estimate. It can differ greatly from
#   what the paper's probability per cycle suggests, because a real cycle need not start with an
#   empty line.
#
# Here ± is the half-width of a 95% confidence interval. The text describes the default parameters.

# %% tags=["parameters"]
seed = 0
speeds = [5.0, 4.0, 3.0, 2.0, 1.0]  # of two to five machines
capacities = [1.0, 1.0, 1.0]  # of all buffers but the last
# Phase-type laws for the first machines. The remaining machines never fail.
up_times = ["Exponential(0.2)", "Exponential(0.5)", "Exponential(1)", "Exponential(1)"]
repair_times = ["Exponential(1)", "Exponential(1)", "Exponential(1)", "Exponential(1)"]
levels = [1.0, 2.0, 4.0, 8.0]  # at which the last buffer overflows
cycles = 20_000  # for each estimate
most_states = 12_000  # of the Markov chain on the grid; more states: slower, but less variance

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
    """Papermill's option -p passes a list as text."""
    return np.atleast_1d(literal_eval(value) if isinstance(value, str) else value).tolist()


def check(name, found, expected):
    """Fail if an estimate is more than about five standard errors from an independent value."""
    print(f"{name}: {found}, against {expected:{'' if isinstance(expected, Estimate) else '.4g'}}")
    gap = found - expected
    assert abs(gap.mean) <= 2.5 * gap.half_width, f"{name}: the two disagree"


# %% [markdown]
# ## The model
#
# As in the paper, machines fail and are repaired whether or not they are working, and any excess
# inflow to a full buffer is lost. So no machine is ever blocked. The last buffer is unlimited, and
# we ask when its content $y$ reaches a level $k$. Write $x$ for the vector of the contents of the
# other buffers.
#
# A *phase-type* time is the time until a small Markov chain, whose states are called *phases*, is
# absorbed. An Erlang time, for example, passes through several exponential phases in turn. If we
# include the phases in the state, a machine with such up times and repair times is Markovian again.
# The *state* $s$ contains the phase of every machine, and jumps to state $t$ at the rate $q_{st}$.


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
    """Build a line from parameters like those at the top."""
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
# A machine that is up works at its maximum speed if its upstream buffer is not empty. If that
# buffer is empty, the machine can only pass on the fluid that arrives. So one pass along the line
# gives the *drifts*, which are the net input rates of the buffers.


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
# The paper's equation (2) is a differential equation in one buffer content $x$, and the paper
# solves it in closed form. With three buffer contents, we see no way to do that. So we discretize
# $x$ on a grid with spacing $h$, and let a content with the drift $d$ jump to the next grid point
# at the rate $|d| / h$. The state and the grid point together form a finite Markov chain, with a
# sparse generator $A$. If $R$ is the diagonal matrix of the last buffer's drifts, the equation
# becomes
#
# $$(A - \alpha R)\,w = 0.$$
#
# The vector $w$ must be positive. By the Perron-Frobenius theorem, only one eigenvalue of
# $A - \alpha R$ has a positive eigenvector: the one with the largest real part. This eigenvalue is
# a convex function of $\alpha$, and is 0 at $\alpha = 0$. For a stable line, as $\alpha$ decreases
# from 0, the eigenvalue first falls and then rises. We search for the $\alpha$ at which it is 0
# again.


# %%
def grid_chain(line, cells):
    """Return A and the diagonal of R, for a grid with `cells` cells in each buffer."""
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
            raise ValueError("the line is unstable, or nearly so: the last machine cannot keep up")
    alpha = optimize.brentq(rightmost, alpha, alpha / 2, rtol=1e-3)
    rightmost(alpha)
    if w.min() < 1e-12 * w.max():
        raise ValueError("capacities are too large: the entries of w differ by a factor above 1e12")
    return alpha, w.reshape(-1, states)


alpha, w = conjugate(line)
print(f"alpha = {alpha:.3f}, from {len(w):,} grid points and {len(line.able)} states")

# %% [markdown]
# ## The likelihood ratio
#
# We simulate the continuous buffer contents, and use the grid only to look up $w$. The conjugate
# rates are $q^*_{st} = q_{st}\,w_t / w_s$, with $w$ taken at the nearest grid point. We hold these
# rates constant until the next jump, or until some content has moved by half a grid cell. Piecewise
# constant rates need no uniformization.
#
# Let $q_s$ and $q^*_s$ be the total rates out of $s$. The probability of staying in $s$ for a time
# $u$ is $e^{-q_s u}$ in the true line, and $e^{-q^*_s u}$ in the simulated line. So the likelihood
# ratio is
#
# $$L = \prod_{\text{jumps}} \frac{w_s}{w_t} \times \prod_{\text{stays}} e^{(q^*_s - q_s)\,u}.$$
#
# This formula holds for *any* positive $w$. A coarse grid therefore increases the variance, but
# causes no bias.
#
# ### Why the likelihood ratio has a small variance
#
# Suppose that $w$ solved the paper's equation exactly. Let $d$ be the drift of $x$, and $r$ the
# drift of $y$. The row of that equation for state $s$ is
#
# $$\sum_{t \ne s} q_{st}\,w_t - q_s\,w_s + d \cdot \nabla w_s = \alpha\,r\,w_s.$$
#
# Divide by $w_s$. The sum becomes $q^*_s$. The terms in $r$ and $d$ are derivatives with respect to
# time, since $r = dy/du$ and $d = dx/du$:
#
# $$q^*_s - q_s = \frac{d}{du} \left( \alpha\,y - \log w_s(x) \right).$$
#
# So a sojourn that leads from $(x, y)$ to $(x', y')$, and the jump that ends it, together multiply
# $L$ by
#
# $$e^{\alpha (y' - y)}\,\frac{w_s(x)}{w_s(x')} \times \frac{w_s(x')}{w_t(x')}
# = e^{\alpha (y' - y)}\,\frac{w_s(x)}{w_t(x')}.$$
#
# The last denominator is the numerator for the next sojourn, so the product telescopes. For a path
# from $y = 0$ to $y = k$, all that remains is
#
# $$L = e^{\alpha k}\,\frac{w(\text{start})}{w(\text{end})}.$$
#
# The ratio of the two values of $w$ lies between two constants that do not depend on $k$. With the
# conjugate rates the buffer drifts upwards, so the fraction of cycles that overflow does not tend
# to 0, however high the level is. Together, these two facts bound the relative error. The library's
# `method="conjugate"` uses this closed form. Our $w$ is not exact, so here we must compute the
# product factor by factor.


# %%
@njit
def cycle(line, w, level, state, x, rng):
    """One cycle from an empty last buffer, until that buffer reaches `level` or is empty again.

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

        # Find the nearest grid point, and the longest time until the rates must be updated.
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
    """The value of one cycle from each of these starting states and contents."""
    values = np.zeros(len(states))
    for n in range(len(states)):
        values[n] = cycle(line, w, level, states[n], contents[n].copy(), rng)[0]
    return values


def probability(line, w, level, cycles=cycles):
    """The paper's p: the overflow probability of a cycle that starts with a new, empty line."""
    states = rng.choice(len(line.new), cycles, p=line.new)
    empty = np.zeros((cycles, len(line.capacities)))
    return Estimate.of(weights(line, w, float(level), states, empty, rng))


# %% [markdown]
# ## Checks
#
# For the paper's line, the library has an exact solver that shares no code with this notebook. For
# the other lines we compare with standard simulation, at a level that is low enough for it to
# observe overflows.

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
# The *coefficient of variation* (CV) of one cycle is the standard deviation of its value divided by
# the mean. The relative error is the CV divided by the square root of the number of cycles. For
# standard simulation, the CV would be about $1 / \sqrt{p}$.

# %%
curves = {}
for name, one in lines.items():
    decay, vector = tilts[name]
    shown = levels if name == "your line" else [1, 2, 4, 8]
    if decay * shown[-1] < -600:
        raise ValueError(f"levels must be below {-600 / decay:.3g}, or p underflows")
    p = Estimate.stack([probability(one, vector, k) for k in shown])
    variation = p.std_error / p.mean * cycles**0.5
    curves[name] = shown, p, variation
    for k, value, cv in zip(shown, p, variation, strict=True):
        print(f"{name:<16} k = {k:<6g} p = {value!s:<24} CV = {cv:.1f}")

# %% [markdown]
# Less variable up times make an overflow far rarer. With the same means, Erlang up times reduce
# $p(8)$ by a factor of several million.
#
# ## The overflow frequency
#
# We count one *overflow* for each busy period of the last buffer that reaches the level. Then
#
# $$\text{overflows per unit of time}
# = \frac{\text{probability of an overflow in a cycle}}{\text{mean length of a cycle}}.$$
#
# But the paper's cycle starts with new machines and empty buffers. A real cycle starts where the
# previous one ended, often with fluid in the upstream buffers. Neither the length of a cycle nor
# its starting state involves a rare event, so we take both from a standard simulation. From each of
# those starting states, we then run one cycle with the conjugate rates. Successive cycles are
# dependent, so the confidence interval comes from 20 independent runs.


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
# With two machines, the last buffer is an ordinary fluid queue, and `markov_fluid` gives the exact
# frequency with which its content passes from 0 to $k$. For this check we write down the generator
# explicitly. For your line, we again compare with standard simulation.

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
    print(f"k = {k:<6g} {rate!s:<22} per unit of time, or {rate / naive:.2f} times p / length")

roomy = build([3, 2, 1], [5], ["Exponential(0.2)", "Exponential(0.5)"], exponential)
vector = conjugate(roomy)[1]
rate, length = frequency(roomy, vector, 8)
factor = rate / (probability(roomy, vector, 8) / length)
print(f"On the paper's line with the capacity 5, at k = 8, the factor is {factor}")

# %% [markdown]
# The true overflow frequency is higher than the paper's $p$ divided by the mean length of a cycle:
# by about 20% at $k = 1$, and by about 10% at the higher levels. The ratio of the two converges as
# the level grows, so the decay rate is the same. But on the paper's line the ratio exceeds 100 if
# buffer 1 has the capacity 5 instead of 1. An overflow is then far more likely in a cycle that
# starts with much fluid in buffer 1.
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
# The probabilities fall by many orders of magnitude, while the relative error stays nearly
# constant.
#
# ## Limits
#
# - The number of grid points grows exponentially with the number of buffers. With five machines,
#   each buffer can have only a few cells, and each machine only a few phases. The notebook rejects
#   a sixth machine.
# - With a coarse grid, the CV grows with the level, so our relative error is not strictly bounded.
#   An upstream buffer needs a fine grid if its capacity is many times the flow during one repair.
#   If the CV exceeds about 10, a few cycles dominate the estimate, and its confidence interval is
#   too narrow. In that case, increase `most_states`.
# - Other laws, such as the Weibull, must first be approximated by phase-type laws. The overflow
#   probability depends on their tails, so matching a mean and a variance may not be enough.
# - A full buffer loses the excess fluid, as in the paper. A line in which a full buffer blocks the
#   upstream machine is a different model.
# - The last buffer is unlimited. A real buffer of capacity $k$ may overflow several times in one
#   busy period, and we count these as one overflow.
