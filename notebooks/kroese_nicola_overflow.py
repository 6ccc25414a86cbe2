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
# matrices of equation (1). We reconstructed them from the model, and checked them against
# section 5.
#
# **What we found**
#
# - The importance sampling method works as described. We reproduce the paper's decay rate, the
#   constants of its Table 1 and the overflow probabilities of its Table 3. A numerical solver that
#   uses no simulation confirms them.
# - We found no error that changes a result. One matrix entry is misprinted, Table 2 does not state
#   its overflow level, and two 95% confidence intervals in Table 3 appear to be 90% intervals.
# - At the two highest overflow levels, the paper's half-widths for importance sampling are 7% and
#   12% smaller than the true ones. We cannot explain this discrepancy, which does not affect any
#   probability.
# - We add a closed form for the likelihood ratio of a path, which makes the simulation much
#   cheaper, and we find the buffer size that meets a given overflow probability.
#
# **How to read this notebook.** Equations, tables and figures are numbered as in the paper. The
# number after ± is the half-width of a 95% confidence interval. Under each result, a folded section
# contains all its code. The library implements the paper's method in two files: the
# [conjugate rates](../fluidlib/overflow/paper/conjugate.py) and
# [uniformization](../fluidlib/overflow/paper/uniformization.py).
#
# **Going further.** [The extension](extensions/after_kroese_nicola.ipynb) answers the paper's open
# questions. It treats lines of up to five machines, and *laws* (probability distributions) that are
# not exponential.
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
cycles = None  # per estimate in Table 3; by default 1,000,000, or 20,000 at quick scale
# The model
failure_rates = [5.0, 2.0]  # for an unreliable third machine, add a third rate to both lists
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
# have exponential up times and repair times, and they can fail whether or not they are working.
# Machine 3 is the slowest, but never fails. While the first two machines are up, buffer 2 fills.
# How large must buffer 2 be to make an overflow rare?
#
# | Symbol | Meaning | In the paper's example |
# |---|---|---|
# | $\lambda_1, \lambda_2$ | failure rates | 5, 2 |
# | $\mu_1, \mu_2$ | repair rates | 1, 1 |
# | $\nu_1, \nu_2, \nu_3$ | maximum speeds of the machines | 3, 2, 1 |
# | $C_1$ | capacity of buffer 1; any excess inflow is lost | 1 |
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
# A *cycle* starts in state 11 with both buffers empty, and ends when buffer 2 either reaches the
# level $k$ or is empty again. We want the overflow probability $p(k)$: the probability that buffer
# 2 reaches $k$ in a cycle.
#
# *Standard simulation* runs $n$ cycles and counts the overflows. Its *relative error*, the standard
# error divided by $p$, is $\sqrt{(1 - p) / (n\,p)}$. A 95% confidence interval of ±10% therefore
# needs about $400 / p$ cycles. This line is small enough for our numerical solver, so we can
# compute how many cycles that is.

# %%
for k in levels:
    if p := experiments.exact_probability(flow, k):  # from overflow.exact(flow, level=k)
        print(f"p({k:g}) = {p:.4g}, for which standard simulation needs {400 / p:,.0f} cycles")
    else:
        print(f"p({k:g}) is 0, or the solver cannot reach its accuracy there")

# %% [markdown]
# **How the exact solver works.** Consider the overflow probability as a function of the starting
# state and the starting levels $(x, y)$. Conditioning on the next instant gives linear differential
# equations for this function, which the next two sections derive. The probability is 0 where buffer
# 2 becomes empty, and 1 where it reaches $k$. The solver factors out the exponential decay in $k$,
# so that very small probabilities keep their relative accuracy. It divides the range of $x$ into
# cells, with a polynomial in each cell, and first solves a thin band of $y$. From the exit
# distribution of one band, it computes the exit distribution of two such bands, one above the
# other. It repeats this doubling until the height of the band is $k$. The cells are refined until
# the result has converged to four digits.
#
# ## The idea
#
# *Importance sampling* simulates a different system, in which overflows are common. It then weights
# each cycle by its *likelihood ratio* $L$: the likelihood of the cycle's path in the true system,
# divided by its likelihood in the simulated system. Let $I = 1$ for an overflow, and $I = 0$
# otherwise. Then
#
# $$p = E[I] = E^*[I\,L],$$
#
# where the star marks the simulated system. This *change of measure* is valid for any system that
# can produce every path to an overflow. The difficulty is to choose a system that overflows *in the
# same way as the true system does*, because $L$ then has a small variance.
#
# For a single buffer, the best choice is known. Let the buffer fill at the net rate $r_i$ while a
# Markov chain is in state $i$, and let the chain jump from $i$ to $j$ at the rate $q_{ij}$.

# %% tags=["hide-input", "figure_2"]
figures.figure_2(run)

# %% [markdown]
# Write $Q$ for the generator of the chain, which contains the $q_{ij}$ and whose rows sum to zero.
# Write $R$ for the diagonal matrix of the $r_i$. Let $p_i(y)$ be the probability of an overflow,
# starting from state $i$ and level $y$. In a short time $du$, the level changes by $r_i\,du$, and
# the chain jumps to $j$ with probability $q_{ij}\,du$. The expected overflow probability after this
# time must equal the probability before it, so
#
# $$r_i\,p_i'(y) + \sum_j q_{ij}\,p_j(y) = 0.$$
#
# Far from both 0 and $k$, each additional unit that the level has to rise should reduce the
# probability by the same factor. So try $p_i(y) = w_i\,e^{\alpha (k - y)}$. Then
# $p_i' = -\alpha\,p_i$, and the equation becomes the eigenvalue problem
#
# $$Q\,w = \alpha\,R\,w.$$
#
# We need the negative eigenvalue $\alpha$ that is closest to zero, which is the one with a positive
# eigenvector $w$. So $p(k)$ decays like $e^{\alpha k}$, and $w_i$ measures how favourable state $i$
# is to an overflow. By Bayes's rule, *conditioning* on an overflow multiplies the rate of a jump
# from $i$ to $j$ by $p_j / p_i$. On the way to an overflow, the chain therefore behaves as if it
# had the *conjugate rates*
#
# $$q^*_{ij} = q_{ij}\,w_j / w_i,$$
#
# which make jumps to the favourable states more frequent. As an example, take ten on-off sources.
# Each switches on at the rate 0.4 and off at the rate 1, and sends fluid at the rate 1 while it is
# on. They feed a buffer that drains at the rate 4.5. The state is the number of sources that are
# on.


# %% tags=["table_fluid_queue"]
def dominant(jumps, drifts):
    """Return alpha and w, given the transition rates and the net rate in each state."""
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
# As $k$ grows, standard simulation no longer observes any overflow. Importance sampling stays
# within 1% of the exact value.
#
# ## The conjugate flow line
#
# *This section also needs the cells of [The idea](#The-idea).*
#
# The paper's key observation is that buffer 2 *is* such a fluid queue. The process that drives it
# consists of the state of the first two machines and the level $x$ of buffer 1. So $w$ becomes four
# functions of $x$, one for each state. In the time $du$, the level $x$ now also changes, by
# $d_s\,du$ in state $s$. This adds the term $d_s\,\partial p_s / \partial x$ to the equation for
# $p$ above. Let $D$ be the diagonal matrix of the $d_s$. The eigenvalue problem then becomes a
# differential equation:
#
# $$Q\,w(x) + D\,w'(x) = \alpha\,R\,w(x). \qquad (2)$$
#
# | Diagonal matrix | Contains the net rates of | 00 | 01 | 10 | 11 |
# |---|---|---|---|---|---|
# | $D$ | buffer 1 | 0 | $-\nu_2$ | $\nu_1$ | $\nu_1 - \nu_2$ |
# | $R$ | buffer 2 | $-\nu_3$ | $\nu_2 - \nu_3$ | $-\nu_3$ | $\nu_2 - \nu_3$ |
#
# When buffer 1 is empty or full, any entry of $D$ that would take $x$ beyond the boundary
# becomes 0. In state 01 with $x = 0$, machine 2 also has no input. So $R$ is replaced at $x = 0$ by
# $R_0$, whose entry for state 01 is $-\nu_3$. The conjugate rate from state $s$ to state $t$ now
# depends on $x$:
#
# $$q^*_{st}(x) = q_{st}\,w_t(x) / w_s(x). \qquad (3)$$
#
# The authors argue by analogy that this change of measure is optimal, and say that they have no
# proof yet. To approximate $w$, divide the range of $x$ into 100 small steps, and let $x$ jump
# between them with the mean speeds in $D$. The result is again a finite Markov chain.

# %%
line, level, rate = experiments.simple_case(run, flow)  # the speeds must be decreasing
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
# divided by the step size. There is no block beyond a boundary, so x stops there.
steps = np.diag([0, -v2, v1, v1 - v2]) / (line.capacity / 100)
rising = np.kron(np.eye(101, k=1), steps.clip(min=0))
falling = np.kron(np.eye(101, k=-1), (-steps).clip(min=0))

# Buffer 2 receives the output of machine 2, and drains at v3. The first block is R_0.
R = np.array([0, 0, 0, v2] + [0, v2, 0, v2] * 100) - v3

alpha, weights = dominant(within + rising + falling, R)
table = weights.reshape(101, 4).tolist()  # w, with a row for each x
print(f"alpha = {alpha:.2f}, w(0) = {np.round(table[0], 2)}")

# %% [markdown]
# The paper solves (2) exactly, with the normalization $w_{00}(0) = 1$ and the notation
# $\kappa = w_{01}(0)$. For $0 < x < C_1$, equation (2) is a system of linear differential
# equations, and the boundary conditions at $x = C_1$ determine $\alpha$ and $\kappa$. The matrix of
# this system has a real eigenvalue $\gamma$ and a complex pair $\zeta \pm i \xi$, so
#
# $$w_s(x) = a_s\,e^{\gamma x} + e^{\zeta x}\,(b_s \cos \xi x + c_s \sin \xi x).$$

# %% tags=["table_1", "table_constants"]
tables.table_1(run, flow)

# %% [markdown]
# The library computes these constants from the model's parameters alone. The conjugate rates then
# follow from $w$.

# %% tags=["figure_3"]
figures.figure_3(run, flow)

# %% [markdown]
# Each conjugate failure rate is below its true value, and each conjugate repair rate is above its
# true value. So a backlog builds up when the first two machines are unusually *reliable*. With the
# conjugate rates, buffer 2 tends to fill:

# %% tags=["hide-input", "figure_cycles"]
figures.figure_cycles(run, flow, levels[-1])

# %% [markdown]
# ## The estimator
#
# *This section also needs the cells of [The idea](#The-idea) and
# [The conjugate flow line](#The-conjugate-flow-line).*
#
# The rates (3) change between events, because $x$ changes. The paper simulates them by
# *uniformization*. Candidate events occur at a constant rate $\beta$, which must exceed the total
# rate out of every state. A candidate is accepted as a failure or a repair with probability
# $q^*_{st}(x) / \beta$. Otherwise it is rejected, and the paper calls it a *pseudo event*.
#
# The true line could be simulated from the same candidates, with the probabilities
# $q_{st} / \beta$. So the two systems differ only in these decisions. Each decision multiplies $L$
# by the ratio of its true probability to its simulated probability:
#
# $$\frac{q_{st}}{q^*_{st}(x)} \quad \text{for a jump to } t, \qquad
# \frac{1 - q_s / \beta}{1 - q^*_s(x) / \beta} \quad \text{for a rejection.}$$
#
# Here $q_s$ and $q^*_s$ are the total rates out of state $s$. The following function is the whole
# method.


# %% tags=["estimator"]
def cycle(line, w, level, betas, rng):
    """One cycle of the conjugate line. Returns L if buffer 2 reaches the level, or else 0.

    States are numbered in binary, so that `state ^ 2` changes machine 1 and `state ^ 1` machine 2.
    """
    speed1, speed2, speed3 = line.speeds
    state, x, y, weight = 0b11, 0.0, 0.0, 1.0
    while True:
        up1, up2 = state >> 1, state & 1
        beta = betas[state]

        # Let the fluid flow until the next candidate event. Buffer 1 may become empty before then.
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

        # Each machine's true transition rate, and its conjugate rate by equation (3)
        true1 = line.failure_rates[0] if up1 else line.repair_rates[0]
        true2 = line.failure_rates[1] if up2 else line.repair_rates[1]
        here = w(x)
        tilted1 = true1 * here[state ^ 2] / here[state]
        tilted2 = true2 * here[state ^ 1] / here[state]

        # Choose the event with the conjugate rates, and update the likelihood ratio.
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
# The mean of `cycle` over many cycles estimates $p$. Our approximate table of $w$ is good enough,
# since an inexact $w$ increases the variance but causes no bias. The library and the exact solver
# should both agree with this estimate.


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
# The factors for rejected candidates add variance to $L$. A larger $\beta$ brings each of these
# factors closer to 1, but requires more events. The paper's Table 2 gives the relative error of an
# estimate from 10,000 cycles, for ten values of $\beta$. It does not state the level $k$, and we
# take $k = 3$ ([here is why](#Where-we-differ)).
#
# A relative error that is estimated from a sample is itself random, and it tends to be too low when
# the likelihood ratio has a heavy tail. So we give both the geometric mean over repeated samples
# and the true value from the solver.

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
# As the paper says, the relative error first decreases steeply and then levels off. The largest
# total conjugate rate out of a state is 9.8. At $\beta = 10$, just above this rate, the true
# variance is infinite, although every sample variance is finite. The computing work is proportional
# to $\beta$, so the best rate minimizes $\beta \times (\text{relative error})^2$. The paper
# chooses 80.
#
# ## The overflow probabilities
#
# Table 3 compares standard simulation (SS) with importance sampling (IS). Each estimate uses a
# million cycles.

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
# Importance sampling estimates $p(4)$ to about half a per cent, whereas standard simulation
# observes one overflow or none. But a cycle of IS needs many more events. The paper says that IS is
# still better for $k \ge 2$, even compared with standard simulation that does not use
# uniformization. Our standard simulation is of that kind. So we compare the numbers of events that
# the two methods need for the same precision.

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
# The results confirm the paper's claim. The two methods are about equally efficient at $k = 1$, and
# IS is far more efficient for $k \ge 2$.
#
# ### The tail probability and the relative error
#
# The paper's section 7 ends with three observations:
#
# - $p \approx 0.7\,e^{\alpha k}$ for large $k$.
# - The relative error increases slightly with $k$, at a linear rate.
# - The authors' experiments suggest that a large enough $\beta$ removes this increase.
#
# We show the relative error of a single cycle, which is its *coefficient of variation*: the
# standard deviation divided by the mean.

# %% tags=["hide-input", "figure_tail"]
figures.figure_tail(run, flow)

# %% [markdown]
# All three observations hold. Far beyond the paper's levels, however, the relative error for a
# fixed $\beta$ grows exponentially, so $\beta$ must increase with $k$.
#
# ## Where we differ
#
# *This section also needs the cells of [The overflow probabilities](#The-overflow-probabilities).*
#
# ### One entry of a matrix
#
# In state 11, machine 2 delivers fluid at the rate $\nu_2$, also when $x = 0$. To see which entry
# of $R_0$ the authors really used, we substitute the paper's own solution into the last row of (2)
# at $x = 0$.

# %% tags=["hide-input"]
findings.empty_buffer_entry(run, flow)

# %% [markdown]
# ### The level of Table 2
#
# The relative error grows with $k$, so the level can be inferred from the entries of the table. We
# repeat the experiment for the six largest values of $\beta$ at each level of Table 3, and compare
# the results with the printed ones.

# %% tags=["hide-input"]
findings.level_of_table_2(run)

# %% [markdown]
# ### The half-widths of Table 3
#
# The paper gives the half-widths of 95% confidence intervals, which should be 1.96 standard errors.
# For standard simulation, the standard error follows from the printed estimate itself, by the
# formula in [The problem](#The-problem). For importance sampling, the solver gives the standard
# error.

# %% tags=["hide-input", "table_half_widths"]
findings.half_widths(run, flow, tilted)

# %% [markdown]
# ## Beyond the paper
#
# **The likelihood ratio in closed form.** Rejected candidates are only a device of the simulation.
# They are not part of the sample path, so they need not enter the weight. Without them, the weight
# is the likelihood ratio of the path itself, as in the paper's section 3. A jump from $s$ to $t$
# contributes the factor $w_s / w_t$, and a sojourn in $s$ contributes
# $\exp \int (q^*_s - q_s)\,du$. Divide row $s$ of (2) by $w_s$. The terms in $Q$ become
# $q^*_s - q_s$, and the other two terms are derivatives with respect to time:
#
# $$q^*_s - q_s = \alpha\,r_s - d_s\,\frac{w_s'(x)}{w_s(x)}
# = \frac{d}{du} \left( \alpha\,y - \log w_s(x) \right).$$
#
# So a sojourn from $(x_0, y_0)$ to $(x_1, y_1)$, and the jump that ends it, together contribute
#
# $$e^{\alpha (y_1 - y_0)}\,\frac{w_s(x_0)}{w_s(x_1)} \times \frac{w_s(x_1)}{w_t(x_1)}.$$
#
# Each denominator cancels the next numerator, so the product telescopes along the path. In a cycle
# that overflows, the changes of $y$ add up to $k$. What remains is
#
# $$L = \frac{w(\text{start})}{w(\text{end})}\,e^{\alpha k}.$$
#
# This is the usual exponential change of measure for a Markov additive process. The paper says that
# the relative error can be shown to be bounded, and it probably means this estimator. The ratio of
# the two values of $w$ lies between constants that do not depend on $k$. Also, buffer 2 of the
# conjugate line drifts upwards, so the fraction of cycles that overflow does not tend to 0 as $k$
# grows. Hence the relative error is bounded.
#
# The paper's weight converges to this $L$ as $\beta$ grows. With $L$ itself, which is the library's
# default, $\beta$ can be small. Our figures and tables label this estimator *weighed once*, because
# the weight is computed only once per cycle.

# %% tags=["hide-input", "figure_work"]
figures.figure_work(run, flow)

# %% [markdown]
# The errors of both estimators are inversely proportional to the square root of the work. For the
# same work, the closed-form likelihood ratio gives a much smaller error.
#
# **Sizing the buffer.** We can now answer the designer's question directly: how large must buffer 2
# be to overflow in only one cycle in a billion? The library also allows a third machine that fails,
# and speeds in any order. To size your own line, change the parameters at the top. For more
# machines, or other laws, see [the extension](extensions/after_kroese_nicola.ipynb).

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
# With a larger first buffer, or a more reliable first machine, machine 2 is supplied more steadily.
# Does this make an overflow of buffer 2 more likely, or less likely?


# %% tags=["figure_explore"]
def overflows(capacity=2 * capacity, first_failure_rate=failure_rates[0]):
    rates = [first_failure_rate, *failure_rates[1:]]
    return figures.compare_tails(flow, overflow.FlowLine(rates, repair_rates, speeds, capacity))


run.explore(
    overflows,
    "The exact overflow probability, for this notebook's line and for a changed one.",
    capacity=capacity * np.array([0.25, 0.5, 1, 2, 4]),
    first_failure_rate=failure_rates[0] * np.array([0.2, 0.4, 0.6, 1, 1.5, 2]),
)

# %% [markdown]
# **Exercise 1.** Is it worthwhile to let $w$ depend on $x$? Run `cycle` with $w$ frozen at its
# value for a half-full buffer 1. Is the estimate still unbiased? Compare the coefficients of
# variation of one cycle at $k = 4$.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Any positive $w$ gives an unbiased estimate, because the likelihood ratio corrects for the rates
# that were actually used. The only requirement is that $\beta$ exceeds every total rate, true or
# conjugate. But a frozen $w$ does not solve (2), so the factors of the likelihood ratio no longer
# cancel along a path. Each sojourn leaves a random factor. A cycle that reaches $k = 1$ has few
# sojourns, so the variance hardly increases. At $k = 4$ the coefficient of variation is about twice
# as large or more, and the required number of cycles grows with its square.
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
    variation = np.std(values) / np.mean(values)
    print(f"k = {4 * level:g}: {name} gives the coefficient of variation {variation:.1f}")

# %% [markdown]
# **Exercise 2.** Section 6 of the paper suggests a separate $\beta$ for each state, equal to 5 to
# 10 times the largest total rate out of that state, true or conjugate. Compute these rates, and
# check that `cycle` is still unbiased with them.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# The true line could be simulated from the same candidates, whatever their rate is. So the
# likelihood ratio keeps its form, and the factor for a rejection uses the $\beta$ of the current
# state.
#
# The true total rates are the row sums of `machines`. The conjugate total rates are
# $\sum_t q_{st}\,w_t(x) / w_s(x)$, and we take their maximum over $x$. For each state, eight times
# the larger of the true and the conjugate rate is a suitable $\beta$.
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
# Run the three *opening cells* first: the parameters, the setup, and the model. After that you can
# run any section alone, unless its first line names other sections that it needs. `scale` sets the
# sample sizes, and `out` is the folder for the results. The object `run` provides the seeds and
# records the results. The modules `tables`, `figures` and `findings` display those results and
# compare them with the paper.
#
# ## Coverage
#
# | In the paper | Here |
# |---|---|
# | Section 2: the model, Figure 1 | [The problem](#The-problem) |
# | Sections 1 and 2: the stationary distribution | Not shown: the paper does not estimate it |
# | Section 3: an ordinary fluid queue, Figure 2 | [The idea](#The-idea) |
# | Sections 4 and 5: (2), (3), Table 1, Figure 3 | [Conjugate line](#The-conjugate-flow-line) |
# | Section 4: the optimality of (3) | Not shown: the paper leaves the proof open |
# | Section 6: uniformization, the likelihood ratio | [The estimator](#The-estimator) |
# | Section 6: the relative error is bounded | [Beyond the paper](#Beyond-the-paper) |
# | Section 6: a rate for each state | [Exercise 2](#Try-it) |
# | Section 7: Table 2 | [Uniformization rate](#Choosing-the-uniformization-rate) |
# | Section 7: IS is better for k ≥ 2 | [Probabilities](#The-overflow-probabilities) |
# | Section 7: Table 3, a large rate, the tail | [Probabilities](#The-overflow-probabilities) |
# | Section 8: longer lines, other laws | [The extension](extensions/after_kroese_nicola.ipynb) |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
