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
# # Simulating an overflow that almost never happens
#
# A companion to Dirk P. Kroese and Victor F. Nicola, *Efficient Simulation of Backlogs in Fluid
# Flow Lines*. We had the paper's text and captions, but not its images. Our copy also lacks the
# matrices of equation (1), which we rebuilt from the model and checked against section 5.
#
# **What we found**
#
# - The method works as described. We get the paper's decay rate, the constants of its Table 1 and
#   the probabilities of its Table 3, and confirm them with a solver that needs no simulation.
# - We found no error that changes a result. One matrix entry is misprinted, Table 2 does not state
#   its level, and two intervals of Table 3 appear to be 90% ones.
# - At the two highest levels, the printed half-widths of importance sampling are 7% and 12% below
#   the true ones. We cannot explain that gap, which touches no probability.
# - We also weigh each path in closed form, which is far cheaper, and size the buffer.
#
# **How to read it.** Numbered equations, tables and figures keep the paper's numbers, and ± is half
# the width of a 95% interval. The fold under a result has all its code. The library's form of the
# method is in its [conjugate rates](../fluidlib/overflow/paper/conjugate.py) and its
# [uniformization](../fluidlib/overflow/paper/uniformization.py).
#
# **Going further.** [The extension](extensions/after_kroese_nicola.ipynb) answers the paper's open
# questions: lines of up to five machines, and laws that are not exponential.
#
# **Contents.** [The problem](#The-problem) · [The idea](#The-idea) ·
# [The conjugate flow line](#The-conjugate-flow-line) · [The estimator](#The-estimator) ·
# [Choosing the uniformization rate](#Choosing-the-uniformization-rate) ·
# [The overflow probabilities](#The-overflow-probabilities) · [Where we differ](#Where-we-differ) ·
# [Beyond the paper](#Beyond-the-paper) · [Try it](#Try-it) ·
# [Running this notebook](#Running-this-notebook) · [Coverage](#Coverage) · [Summary](#Summary)

# %% tags=["parameters"]
seed = 0
scale = "paper"  # or "quick"
out = "build"
cycles = None  # of Table 3; by default 1,000,000, or 20,000 at quick scale
# The model
failure_rates = [5.0, 2.0]  # add a third to both lists for an unreliable third machine
repair_rates = [1.0, 1.0]
speeds = [3.0, 2.0, 1.0]
capacity = 1.0
levels = [1.0, 2.0, 3.0, 4.0]
beta = 80.0

# %% tags=["hide-input", "opening"]
import random

import numpy as np

from fluidlib import overflow
from fluidlib.companion.notebook import start
from fluidlib.estimates import Estimate
from fluidpapers.kroese_nicola import experiments, figures, findings, tables

run = start("kroese_nicola_overflow", globals())

# %% [markdown]
# ## The problem
#
# A fluid passes through three machines, with a buffer after each of the first two. Machines 1 and 2
# fail and are repaired after exponential times, whether they are working or not. Machine 3 is the
# slowest, but never fails. While the first two are up, buffer 2 fills. How large must it be?
#
# | Symbol | Meaning | In the paper's example |
# |---|---|---|
# | $\lambda_1, \lambda_2$ | failure rates | 5, 2 |
# | $\mu_1, \mu_2$ | repair rates | 1, 1 |
# | $\nu_1, \nu_2, \nu_3$ | top speeds of the machines | 3, 2, 1 |
# | $C_1$ | capacity of buffer 1; what does not fit is lost | 1 |
# | $x$, $y$ | levels of buffers 1 and 2 | |
# | $k$ | the level at which buffer 2 overflows | 1 to 4 |
#
# The *state* of the first two machines is 00, 01, 10 or 11, where 1 means up. So in state 01
# machine 1 is down, and machine 2 is draining buffer 1.

# %% tags=["opening"]
flow = overflow.FlowLine(failure_rates, repair_rates, speeds, capacity)
run.uses(flow)

# %% tags=["hide-input", "figure_1"]
figures.figure_1(run, flow)

# %% [markdown]
# A *cycle* starts in state 11 with both buffers empty, and ends when buffer 2 either reaches $k$ or
# is empty again. We want $p(k)$, the chance that it reaches $k$.
#
# *Standard simulation* runs $n$ cycles and counts the overflows. Its *relative error*, the standard
# error over $p$, is $\sqrt{(1 - p) / (n\,p)}$. A 95% interval of ±10% therefore takes about
# $400 / p$ cycles. This line is small enough for a numerical solver of ours, which shows how bad
# that is.

# %%
for k in levels:
    if p := experiments.exact_probability(flow, k):  # from overflow.exact(flow, level=k)
        print(f"p({k:g}) = {p:.4g}, for which standard simulation needs {400 / p:,.0f} cycles")
    else:
        print(f"p({k:g}) is 0, or the solver cannot reach its accuracy there")

# %% [markdown]
# **How the exact solver works.** Take the probability of an overflow from every state and every
# pair of levels $(x, y)$. Looking one instant ahead gives linear differential equations for it,
# which the next two sections derive. It is 0 where buffer 2 empties, and 1 where it reaches $k$.
# The solver divides out the exponential decay in $k$, so that tiny probabilities keep their digits.
# It cuts buffer 1 into cells with a polynomial in each, and solves a thin band of $y$. If we know
# where a path leaves one band, we can work that out for two such bands, one on top of the other.
# That doubles the height, until it is $k$. It refines the cells until four digits have settled.
#
# ## The idea
#
# *Importance sampling* simulates another system, in which overflows are common. It then weighs each
# cycle by its *likelihood ratio* $L$: the chance of that path in the true system, over its chance
# in the simulated one. With $I = 1$ for an overflow and 0 otherwise,
#
# $$p = E[I] = E^*[I\,L],$$
#
# where the star marks the simulated system. Any system will do that can produce every overflowing
# path. The art is to choose one that overflows *in the way that the true one does*, for then $L$
# hardly varies.
#
# For one buffer the choice is known. Let the buffer fill at the net rate $r_i$ while a Markov chain
# is in state $i$, and let that chain jump from $i$ to $j$ at the rate $q_{ij}$.

# %% tags=["hide-input", "figure_2"]
figures.figure_2(run)

# %% [markdown]
# Write $Q$ for the generator of the chain, which holds the $q_{ij}$ and has rows that sum to zero,
# and $R$ for the diagonal matrix of the $r_i$. Let $p_i(y)$ be the probability of an overflow from
# the state $i$ and the level $y$. In a short time $du$ the level moves by $r_i\,du$, and the chain
# jumps to $j$ with the probability $q_{ij}\,du$. On average, that must leave the probability of an
# overflow as it was:
#
# $$r_i\,p_i'(y) + \sum_j q_{ij}\,p_j(y) = 0.$$
#
# Far from both 0 and $k$, each further unit that the level has to climb should cost the same
# factor. So try $p_i(y) = w_i\,e^{\alpha (k - y)}$. Then $p_i' = -\alpha\,p_i$, and the equation
# becomes
#
# $$Q\,w = \alpha\,R\,w.$$
#
# We need the negative $\alpha$ nearest to zero, which is the one with a positive vector $w$. So
# $p(k)$ falls like $e^{\alpha k}$, and $w_i$ says how favourable state $i$ is to an overflow.
# *Given* that an overflow comes, Bayes's rule multiplies the rate of a jump by $p_j / p_i$. On its
# way to one, the chain therefore behaves as if it had the *conjugate rates*
#
# $$q^*_{ij} = q_{ij}\,w_j / w_i,$$
#
# which lean towards the favourable states. Here are ten sources that each switch on at the rate 0.4
# and off at the rate 1, and send 1 while on, into a buffer that drains at 4.5. The state is the
# number that are on.


# %% tags=["table_fluid_queue"]
def dominant(jumps, drifts):
    """Alpha and w, from the rates of jumping between states and the net rate in each."""
    Q = jumps - np.diag(jumps.sum(axis=1))
    values, vectors = np.linalg.eig(Q / drifts[:, None])
    best = np.where(values.real < -1e-6, values.real, -np.inf).argmax()
    return values[best].real, abs(vectors[:, best] / vectors[0, best])


on = np.arange(11)
jumps = np.diag(0.4 * (10 - on[:-1]), 1) + np.diag(1.0 * on[1:], -1)
print(f"alpha = {dominant(jumps, on - 4.5)[0]:.6f}")
sources = overflow.FluidQueue(jumps - np.diag(jumps.sum(axis=1)), drifts=on - 4.5)
tables.plain_queue(run, sources)

# %% [markdown]
# Standard simulation goes blind as $k$ grows. Importance sampling stays within 1%.
#
# ## The conjugate flow line
#
# *This section also needs the cells of [The idea](#The-idea).*
#
# The paper's insight is that buffer 2 *is* such a queue. What drives it is the state of the first
# two machines together with the level $x$ of buffer 1. So $w$ becomes four functions of $x$, one
# for each state. In the time $du$ the level $x$ now moves too, by $d_s\,du$ in the state $s$. That
# adds the term $d_s\,\partial p_s / \partial x$ to the balance above. With $D$ the diagonal matrix
# of the $d_s$, the eigenproblem becomes a differential equation:
#
# $$Q\,w(x) + D\,w'(x) = \alpha\,R\,w(x). \qquad (2)$$
#
# | Diagonal matrix | Holds the net rates of | 00 | 01 | 10 | 11 |
# |---|---|---|---|---|---|
# | $D$ | buffer 1 | 0 | $-\nu_2$ | $\nu_1$ | $\nu_1 - \nu_2$ |
# | $R$ | buffer 2 | $-\nu_3$ | $\nu_2 - \nu_3$ | $-\nu_3$ | $\nu_2 - \nu_3$ |
#
# At the walls of buffer 1, an entry of $D$ that points into the wall becomes 0. At $x = 0$ machine
# 2 also has nothing to pass on in state 01, so $R$ becomes $R_0$, with $-\nu_3$ there. The
# conjugate rate from a state $s$ to a state $t$ now changes with $x$:
#
# $$q^*_{st}(x) = q_{st}\,w_t(x) / w_s(x). \qquad (3)$$
#
# The authors argue by analogy that this is the best choice, and say that they have no proof yet.
# To find $w$, let $x$ move in 100 small steps, at the speeds in $D$. That makes a plain chain
# again.

# %%
line, level, rate = experiments.simple_case(run, flow)  # speeds must be in falling order
f1, f2 = line.failure_rates
r1, r2 = line.repair_rates
v1, v2, v3 = line.speeds

# The rates between the states 00, 01, 10 and 11. In kron(A, I) machine 1 changes by the rates in A,
# and machine 2 stays as it is. In kron(I, A) it is the other way round.
first, second = [[0, r1], [f1, 0]], [[0, r2], [f2, 0]]
machines = np.kron(first, np.eye(2)) + np.kron(np.eye(2), second)

# The chain has a block of those four states for each of 101 values of x. A machine's jump stays
# within its block.
within = np.kron(np.eye(101), machines)

# A step of x leads to the same state in the next block or the previous one. Its rate is the drift
# over the size of a step. There is no block beyond a wall, so x stops there.
steps = np.diag([0, -v2, v1, v1 - v2]) / (line.capacity / 100)
rising = np.kron(np.eye(101, k=1), steps.clip(min=0))
falling = np.kron(np.eye(101, k=-1), (-steps).clip(min=0))

# Buffer 2 gets what machine 2 passes on, and loses v3. The first block is R_0.
R = np.array([0, 0, 0, v2] + [0, v2, 0, v2] * 100) - v3

alpha, weights = dominant(within + rising + falling, R)
table = weights.reshape(101, 4).tolist()  # w, with a row for each x
print(f"alpha = {alpha:.2f}, w(0) = {np.round(table[0], 2)}")

# %% [markdown]
# The paper solves (2) exactly, with $w_{00}(0) = 1$ and $\kappa = w_{01}(0)$. Between the walls it
# is a linear differential system, and the conditions at the full wall fix $\alpha$ and $\kappa$.
# Its matrix has a real eigenvalue $\gamma$ and a complex pair $\zeta \pm i \xi$, so
#
# $$w_s(x) = a_s\,e^{\gamma x} + e^{\zeta x}\,(b_s \cos \xi x + c_s \sin \xi x).$$

# %% tags=["table_1", "table_constants"]
tables.table_1(run, flow)

# %% [markdown]
# The library finds them from the model's parameters alone. From $w$ come the conjugate rates.

# %% tags=["figure_3"]
figures.figure_3(run, flow)

# %% [markdown]
# Each failure rate lies below its true value, and each repair rate above. A backlog builds up when
# the first two machines are unusually *reliable*. With these rates buffer 2 tends to fill:

# %% tags=["hide-input", "figure_cycles"]
figures.figure_cycles(run, flow, levels[-1])

# %% [markdown]
# ## The estimator
#
# *This section also needs the cells of [The idea](#The-idea) and
# [The conjugate flow line](#The-conjugate-flow-line).*
#
# The rates (3) change between events, as $x$ moves. The paper simulates them by *uniformization*.
# Candidate events come at a constant rate $\beta$, above any total rate out of a state. A candidate
# becomes a failure or a repair with the chance $q^*_{st}(x) / \beta$, and is otherwise rejected.
#
# The true line could be simulated from the same candidates, with the chances $q_{st} / \beta$. So
# only these choices differ, and each multiplies $L$ by its true chance over its simulated one:
#
# $$\frac{q_{st}}{q^*_{st}(x)} \quad \text{for a jump to } t, \qquad
# \frac{1 - q_s / \beta}{1 - q^*_s(x) / \beta} \quad \text{for a rejection.}$$
#
# Here $q_s$ and $q^*_s$ are the total rates out of $s$. That is the whole method.


# %% tags=["estimator"]
def cycle(line, w, level, betas, rng):
    """One cycle of the conjugate line. Returns L if buffer 2 reaches the level, or else 0.

    States are numbered in binary, so that `state ^ 2` changes machine 1 and `state ^ 1` machine 2.
    """
    speed1, speed2, speed3 = line.speeds
    state, x, y, weight = 0b11, 0.0, 0.0, 1.0
    while True:
        up1 = state >> 1
        up2 = state & 1
        beta = betas[state]

        # Let the fluid flow until the next candidate event. Buffer 1 may run dry on the way.
        stay = rng.expovariate(beta)
        drift = speed1 * up1 - speed2 * up2
        fed = min(stay, x / -drift) if drift < 0 else stay
        x = min(max(x + drift * stay, 0), line.capacity)
        y += (speed2 * up2 - speed3) * fed
        if y >= level:
            return weight
        y -= speed3 * (stay - fed)
        if y <= 0:
            return 0.0

        # Each machine's true rate of change, and its conjugate rate by equation (3)
        true1 = line.failure_rates[0] if up1 else line.repair_rates[0]
        true2 = line.failure_rates[1] if up2 else line.repair_rates[1]
        here = w(x)
        tilted1 = true1 * here[state ^ 2] / here[state]
        tilted2 = true2 * here[state ^ 1] / here[state]

        # Choose by the conjugate rates, and correct the weight for having done so.
        coin = rng.uniform(0, beta)
        if coin < tilted1:
            state = state ^ 2
            weight = weight * true1 / tilted1
        elif coin < tilted1 + tilted2:
            state = state ^ 1
            weight = weight * true2 / tilted2
        else:
            weight *= (beta - true1 - true2) / (beta - tilted1 - tilted2)


# %% [markdown]
# The mean of `cycle` estimates $p$. Our table of $w$ is good enough, since an inexact $w$ costs
# only variance, and no bias. The library should agree, and so should the solver.


# %%
def w(x):
    return table[round(100 * x / line.capacity)]


rng = random.Random(run.seed("plain Python"))
plain = Estimate.of([cycle(line, w, level, [rate] * 4, rng) for _ in range(3000)])
library = overflow.estimate(line, level=level, beta=rate, cycles=10**5, seed=run.seed("library"))
solved = overflow.exact(line, level=level).probability
run.claim("The estimator in plain Python agrees with the library", plain, library.probability)
print(f"plain Python {plain}, library {library.probability}, exact {solved:.5g}")

# %% [markdown]
# ## Choosing the uniformization rate
#
# The factors for rejections are noise. A larger $\beta$ brings each closer to 1, at the price of
# more events. The paper's Table 2 gives the relative error of 10,000 cycles for ten rates. It does
# not say for which $k$, and we take 3 ([why](#Where-we-differ)).
#
# A sample's relative error is itself random, and it tends to be too low when a few weights are
# huge. So we give the typical value of repeated samples, and the true one from the solver.

# %% tags=["table_2", "figure_beta"]
k = levels[:3][-1]
repeats = run.size(12, 4)
samples = {}
for b in experiments.allowed(flow, beta / 80 * np.arange(10, 101, 10)):
    seeds = [run.seed("RE", k, b, n) for n in range(repeats)]
    with experiments.weak_intervals_expected():
        samples[b] = [overflow.estimate(flow, level=k, beta=b, cycles=10**4, seed=s) for s in seeds]
errors = tables.table_2(run, flow, k, samples)

# %% tags=["hide-input", "figure_beta"]
figures.figure_beta(run, errors)

# %% [markdown]
# The error falls steeply and then levels off, as the paper says. At $\beta = 10$, barely above 9.8,
# the largest total conjugate rate out of a state, the true variance is infinite, although every
# sample shows a finite one. Work grows like $\beta$, so the best rate has the least
# $\beta \times (\text{relative error})^2$. The paper chooses 80.
#
# ## The overflow probabilities
#
# Table 3 sets standard simulation (SS) against importance sampling (IS), from a million cycles
# each.

# %% tags=["table_3", "table_half_widths"]
n = cycles or run.size(10**6, 20_000)
standard, tilted = {}, {}
with experiments.weak_intervals_expected():
    for k in levels:
        standard[k] = overflow.estimate(
            flow, level=k, method="standard", cycles=max(n, 10**6), seed=run.seed("SS", k)
        )
        tilted[k] = overflow.estimate(flow, level=k, beta=beta, cycles=n, seed=run.seed("IS", k))
tables.table_3(run, standard, tilted)

# %% [markdown]
# Importance sampling gives $p(4)$ to about half a per cent, where standard simulation sees one
# overflow or none. But a cycle of IS takes many more events. The paper says that IS still wins
# from $k = 2$ on, even against standard simulation without uniformization, as ours is. So we
# compare the events that each needs for the same precision.

# %%
for k, result in tilted.items():
    p = result.probability
    if k in standard and 0 < p.mean < 1:
        work_ss = p.mean * (1 - p.mean) * standard[k].events / standard[k].probability.replications
        gain = work_ss / (p.std_error**2 * result.events)
        print(f"k = {k:g}: SS needs {gain:,.1f} times the events of IS")
        if k == 2 and run.subject(result, **experiments.TABLE_3["IS"]).is_papers:
            run.claim("Section 7: at k = 2, IS needs fewer events than SS", gain, 1, relation="≥")

# %% [markdown]
# So it is: the two are about even at $k = 1$, and from $k = 2$ on IS is far ahead.
#
# ### The tail and the error
#
# The paper closes with three observations: that $p \approx 0.7\,e^{\alpha k}$ for large $k$, that
# the relative error rises slightly, at a linear rate, with $k$, and that its experiments suggest
# that a large enough $\beta$ stops this. We give that error for one cycle, as its *coefficient of
# variation*.

# %% tags=["hide-input", "figure_tail"]
figures.figure_tail(run, flow)

# %% [markdown]
# All three hold. Far beyond the paper's levels the growth at a fixed $\beta$ turns out to be
# exponential, so $\beta$ must rise with $k$.
#
# ## Where we differ
#
# *This section also needs the cells of [The overflow probabilities](#The-overflow-probabilities).*
#
# ### One entry of a matrix
#
# In state 11 machine 2 delivers $\nu_2$, also at $x = 0$. The last row of (2) there tells which
# entry of $R_0$ the paper's own solution satisfies.

# %% tags=["hide-input"]
findings.empty_buffer_entry(run, flow)

# %% [markdown]
# ### The level of Table 2
#
# The relative error grows with $k$, so the table's own entries tell its level. We repeat its six
# largest rates at each level of Table 3, and compare.

# %% tags=["hide-input"]
findings.level_of_table_2(run)

# %% [markdown]
# ### The half-widths of Table 3
#
# They are given as 95% ones, which are 1.96 standard errors. For standard simulation the formula of
# the first section gives that error from the printed estimate itself. For importance sampling the
# solver gives it.

# %% tags=["hide-input", "table_half_widths"]
findings.half_widths(run, flow, tilted)

# %% [markdown]
# ## Beyond the paper
#
# **Weigh each cycle once.** Rejected candidates are a device of the simulation and no part of the
# path, so they need not enter the weight. What is left is the likelihood ratio of the path itself,
# as in the paper's section 3. A jump from $s$ to $t$ contributes $w_s / w_t$, and a stay in $s$
# contributes $\exp \int (q^*_s - q_s)\,du$. Divide row $s$ of (2) by $w_s$. Its terms in $Q$ become
# $q^*_s - q_s$, and the other two are rates of change in time:
#
# $$q^*_s - q_s = \alpha\,r_s - d_s\,\frac{w_s'(x)}{w_s(x)}
# = \frac{d}{du} \left( \alpha\,y - \log w_s(x) \right).$$
#
# So a stay from $(x_0, y_0)$ to $(x_1, y_1)$, and the jump that ends it, together contribute
#
# $$e^{\alpha (y_1 - y_0)}\,\frac{w_s(x_0)}{w_s(x_1)} \times \frac{w_s(x_1)}{w_t(x_1)}.$$
#
# Each denominator cancels the next numerator, all along the path. In a cycle that overflows, the
# changes of $y$ add up to $k$. That leaves
#
# $$L = \frac{w(\text{start})}{w(\text{end})}\,e^{\alpha k}.$$
#
# This is the usual exponential change of measure for a Markov additive process. It is probably what
# the paper means when it says that a bounded relative error can be shown. The ratio of the two $w$
# lies between constants that do not depend on $k$. And the conjugate line drifts upwards, so the
# fraction of its cycles that overflow does not tend to 0 as $k$ grows. Hence the relative error is
# bounded. The paper's weight tends to $L$ as $\beta$ grows. With $L$ itself, the library's default,
# $\beta$ can be small.

# %% tags=["hide-input", "figure_work"]
figures.figure_work(run, flow)

# %% [markdown]
# Both errors fall as one over the square root of the work, but weighing once starts far lower.
#
# **The designer's question** can now be answered directly: which buffer overflows in only one cycle
# of a billion? The library also allows a third machine that fails, and any order of the speeds. To
# size your own line, change the parameters at the top. For more machines, or other laws, see
# [the extension](extensions/after_kroese_nicola.ipynb).

# %% tags=["table_design"]
designs = {
    "this notebook's line": flow,
    "third machine fails at rate 0.2": overflow.FlowLine((5, 2, 0.2), (1, 1, 1), (3, 2, 1), 1),
}
needed = {name: overflow.smallest_buffer(one, probability=1e-9) for name, one in designs.items()}
tables.table_design(run, designs, needed)

# %% [markdown]
# ## Try it
#
# *The exercises also need the cells of [The idea](#The-idea),
# [The conjugate flow line](#The-conjugate-flow-line) and [The estimator](#The-estimator).*
#
# A larger first buffer, or a better first machine, feeds machine 2 more steadily. Does that make an
# overflow of buffer 2 more likely, or less?


# %% tags=["figure_explore"]
def overflows(capacity=2 * capacity, first_failure_rate=failure_rates[0]):
    rates = [first_failure_rate, *failure_rates[1:]]
    return figures.compare_tails(flow, overflow.FlowLine(rates, repair_rates, speeds, capacity))


run.explore(
    overflows,
    "The exact chance of an overflow, for this notebook's line and for a changed one.",
    capacity=capacity * np.array([0.25, 0.5, 1, 2, 4]),
    first_failure_rate=failure_rates[0] * np.array([0.2, 0.4, 0.6, 1, 1.5, 2]),
)

# %% [markdown]
# **Exercise 1.** Is it worth letting $w$ depend on $x$? Run `cycle` with $w$ frozen at its value in
# the middle of buffer 1. Is the estimate still unbiased? Compare the coefficients of variation of
# one cycle at $k = 4$.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Any positive $w$ gives an unbiased estimate, because the weight corrects for the rates that were
# really used. We need only that $\beta$ exceeds every total rate, true or conjugate. But a frozen
# $w$ does not solve (2), so the factors of the weight no longer cancel along a path. Each stay
# leaves a random factor behind. A cycle to $k = 1$ has few stays, and the loss hardly shows. At
# $k = 4$ the coefficient of variation is about twice as large or more, and the number of cycles
# that we need grows with its square.
#
# </details>

# %% tags=["solution"]
# The solution in code
rng = random.Random(run.seed("frozen"))
frozen = Estimate.of(
    [cycle(line, lambda x: table[50], level, [rate] * 4, rng) for _ in range(3000)]
)
run.claim("Exercise 1: a frozen w is unbiased", frozen, solved)
print(f"k = {level:g}: frozen w {frozen}, the paper's w {plain}, exact {solved:.5g}")

for name, vector in {"the paper's w": w, "frozen w": lambda x: table[50]}.items():
    values = [cycle(line, vector, 4 * level, [rate] * 4, rng) for _ in range(2000)]
    print(f"k = {4 * level:g}: {name} has the variation {np.std(values) / np.mean(values):.1f}")

# %% [markdown]
# **Exercise 2.** Section 6 of the paper suggests a $\beta$ for each state, of 5 to 10 times the
# largest total rate there, true or conjugate. Work those out, and check that `cycle` stays right.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# The true line could be simulated from the same candidates, whatever their rate. So the weight
# keeps its form, with the $\beta$ of the present state in the factor for a rejection.
#
# The true total rates are the row sums of `machines`. The conjugate ones are
# $\sum_t q_{st}\,w_t(x) / w_s(x)$, of which we take the largest over $x$. Eight times the larger of
# the two is a suitable $\beta$ for each state.
#
# </details>

# %% tags=["solution"]
# The solution in code
conjugate_totals = np.max([machines @ here / here for here in table], axis=0)
betas = (8 * np.maximum(machines.sum(axis=1), conjugate_totals)).tolist()

rng = random.Random(run.seed("by state"))
by_state = Estimate.of([cycle(line, w, level, betas, rng) for _ in range(3000)])
run.claim("Exercise 2: a beta for each state is unbiased", by_state, solved)
print(f"betas {np.round(betas)} give {by_state}, exact {solved:.5g}")

# %% [markdown]
# ## Running this notebook
#
# Run the three *opening cells* first: the parameters, the setup, and the model. After those you can
# run any section alone, unless its first line names others that it needs. `scale` sets the sample
# sizes, and `out` the folder for results. `run` hands out seeds and records results, which
# `tables`, `figures` and `findings` show and compare with the paper.
#
# ## Coverage
#
# | In the paper | Here |
# |---|---|
# | Section 2: the model, Figure 1 | [The problem](#The-problem) |
# | Sections 1 and 2: the stationary distribution | Not shown: the paper does not estimate it |
# | Section 3: a plain fluid queue, Figure 2 | [The idea](#The-idea) |
# | Sections 4 and 5: (2), (3), Table 1, Figure 3 | [Conjugate line](#The-conjugate-flow-line) |
# | Section 4: that (3) is optimal | Not shown: the paper leaves it open |
# | Section 6: uniformization and the weight | [The estimator](#The-estimator) |
# | Section 6: the relative error is bounded | [Beyond the paper](#Beyond-the-paper) |
# | Section 6: a rate for each state | [Exercise 2](#Try-it) |
# | Section 7: Table 2 | [Uniformization rate](#Choosing-the-uniformization-rate) |
# | Section 7: IS wins from k = 2 on | [Probabilities](#The-overflow-probabilities) |
# | Section 7: Table 3, a large rate, the tail | [Probabilities](#The-overflow-probabilities) |
# | Section 8: longer lines, other laws | [The extension](extensions/after_kroese_nicola.ipynb) |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
