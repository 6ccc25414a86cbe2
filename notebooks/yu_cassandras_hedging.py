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
# # Tuning a production policy from a single path
#
# A companion to Haining Yu and Christos G. Cassandras, *Perturbation Analysis for Production
# Control and Optimization of Manufacturing Systems*, Automatica 40(6), 945-956, 2004. We read a
# manuscript of the paper, without its images. The faults that we report may have been corrected in
# the journal's version.
#
# **What we found**
#
# - The method works. One observed sample path shows in which direction to move the thresholds of a
#   production policy. At all seven optima that the paper prints, the objective is within 0.1% of
#   its maximum.
# - One equation is wrong for a kind of event that is rare in the paper's examples.
# - For the system with discrete parts we needed two things that the paper does not state: larger
#   step sizes, and in its second example an extra rule of our own. We also add an unbiased
#   estimator, and step sizes that need no tuning.
#
# **How to read this notebook.** Equations, tables and figures are numbered as in the paper. The
# number after ± is the half-width of a 95% confidence interval. Under each result, a folded section
# contains all its code. The library implements the paper's method in
# [one file](../fluidlib/hedging/paper.py).
#
# **Going further.** [The extension](extensions/after_yu_cassandras.ipynb) shares the server between
# two buffers, and adds a cost for holding stock.
#
# **Contents.** [The problem](#The-problem) · [The idea](#The-idea) ·
# [The estimator](#The-estimator) · [Why it is unbiased](#Why-it-is-unbiased) ·
# [The discrete system](#The-discrete-system) · [Tuning on line](#Tuning-on-line) ·
# [Where we differ](#Where-we-differ) · [Beyond the paper](#Beyond-the-paper) ·
# [Your own workcenter](#Your-own-workcenter) · [Try it](#Try-it) ·
# [Running this notebook](#Running-this-notebook) · [Coverage](#Coverage) · [Summary](#Summary)

# %% tags=["parameters"]
seed = 0
scale = "paper"  # or "quick"
out = "build"
horizon = None  # length of one run; by default the paper's 5,000,000, or 200,000 at quick scale
iterations = 40  # the paper gives no number
data = ""  # an event log with the columns time, level, server_on, and optionally the rates
data_thresholds = [40.0, 50.0]  # the hedging points in use while the log was recorded
data_options = {}  # options of traces.read_events, such as {"dayfirst": True}
# The model
service_rate = 20.0
failure_rate = 0.1
overflow_level = 100.0
max_feed = 12.0  # Scenario 1
min_feed = 6.0
repair_rate = 0.14
penalty = 9.0
max_feed_2 = [22.0, 4.0]  # Scenario 2
min_feed_2 = [20.002, 2.0]
regime_rates_2 = [0.025, 0.005]
repair_rate_2 = 0.15
penalty_2 = 12.0

# %% tags=["hide-input", "opening"]
from dataclasses import replace

import numpy as np
import pandas as pd

from fluidlib import hedging
from fluidlib.companion.comparison import Value
from fluidlib.companion.notebook import start
from fluidpapers.yu_cassandras import experiments, figures, findings, own_data, tables

run = start("yu_cassandras_hedging", globals())
run.check_data()

# %% [markdown]
# ## The problem
#
# A source feeds a buffer in front of a server that is sometimes off. A high feed rate keeps the
# server busy, but risks a large backlog during an outage. The source therefore slows down whenever
# the buffer level is above a threshold, called a *hedging point*. There is one hedging point for
# each state of the server. Which two values are best?
#
# | Symbol | Meaning | Scenario 1 | Scenario 2 |
# |---|---|---|---|
# | $\lambda_{max}$, $\lambda_{min}$ | high, low feed rate | 12, 6 | heavy 22, 20.002; light 4, 2 |
# | $q_l$ | rates at which the source leaves its heavy and its light *regime* | | 0.025, 0.005 |
# | $\mu$ | service rate while the server is on | 20 | 20 |
# | $q_u$, $q_d$ | failure rate and repair rate of the server | 0.1, 0.14 | 0.1, 0.15 |
# | $B$ | the level that counts as overflow; no parts are lost above it | 100 | 100 |
# | $\gamma$ | penalty per unit of time in overflow | 9 | 12 |
# | $T$ | length of a run | 5,000,000 | 5,000,000 |
#
# Let $x$ be the buffer level, $u$ the feed rate and $v$ the output rate. The output rate is 0 while
# the server is off. While the server is on, the output rate is $\mu$, or $\min(\lambda_{max}, \mu)$
# if the buffer is empty. The *active* hedging point $z$ is $z_0$ while the server is off and $z_1$
# while it is on, with $z_0 \le z_1 < B$. The *stochastic fluid model* (SFM) treats the parts as a
# continuous fluid, so $dx/dt = u - v$, and the policy is
#
# $$u = \lambda_{max} \text{ if } x < z, \qquad u = \lambda_{min} \text{ if } x > z, \qquad
# u = \max(v, \lambda_{min}) \text{ if } x = z. \qquad (1)$$
#
# The feed rate never exceeds $\lambda_{max}$, even in the last case. So if
# $\lambda_{min} < v < \lambda_{max}$, the level stays at $z$ once it gets there, and we say that it
# *sticks*. Otherwise the level passes through $z$. We want the pair $(z_0, z_1)$ that maximises the
# expectation of
#
# $$J = Q - \gamma R, \qquad Q = \frac{1}{T} \int_0^T u \, dt, \qquad
# R = \frac{1}{T} \int_0^T 1[x \ge B] \, dt.$$
#
# Here $Q$ is the throughput, and $R$ is the fraction of time in overflow. Source, buffer and server
# together are a *workcenter*. The paper has two examples, Scenarios 1 and 2. In both, the on times,
# the off times and the times in each regime are exponentially distributed.

# %% tags=["opening"]
one = hedging.Workcenter(
    service_rate=service_rate,
    failure_rate=failure_rate,
    repair_rate=repair_rate,
    max_feed=[max_feed],
    min_feed=[min_feed],
    overflow_level=overflow_level,
    penalty=penalty,
)
two = replace(
    one,
    max_feed=max_feed_2,
    min_feed=min_feed_2,
    regime_rates=regime_rates_2,
    repair_rate=repair_rate_2,
    penalty=penalty_2,
)
scenarios = {1: one, 2: two}
run.uses(scenarios)
B = one.overflow_level
T = horizon or run.size(5e6, 2e5)
point = (0.2 * B, 0.4 * B)  # the hedging points at which we test the estimators

# %% tags=["hide-input", "figure_1"]
figures.figure_1(run)

# %% [markdown]
# ## The idea
#
# *Infinitesimal perturbation analysis* (IPA) asks how one observed sample path would have changed
# if a hedging point had been slightly higher. Outages and changes of rate are *exogenous* events:
# they would have occurred at the same times. Only the *endogenous* events would have moved. These
# occur when the level reaches a *boundary*: 0, the active hedging point, or $B$.
#
# | Event | The level |
# |---|---|
# | z↑, z↓ | crosses the active hedging point, upwards or downwards |
# | z+, z- | reaches the active hedging point from below or from above, and sticks |
# | B↑, B↓ | crosses $B$, upwards or downwards |
# | empty | falls to 0 (the name is ours) |
#
# A *buffering period* lasts from a time $\alpha$ at which the buffer starts to fill until the time
# $\eta$ at which it is empty again. The z events occur at times $\tau$, and an overflow lasts from
# $\delta$ to $\xi$.

# %% tags=["hide-input", "figure_2"]
figures.figure_2(run)

# %% [markdown]
# The slope of the path changes at each $\tau$, because the feed rate changes. If $z_0$ is raised
# slightly, $\tau_1$ occurs later. The high feed rate lasts longer, so the rest of the path lies
# slightly higher. This perturbation disappears when the buffer empties.

# %% tags=["hide-input", "figure_perturbed"]
figures.figure_perturbed(run)

# %% [markdown]
# We therefore track one number for each hedging point $z_r$, $r$ = 0 or 1: the derivative of the
# level, $d_r = \partial x / \partial z_r$. It starts at 0. It is constant between events, because
# the nominal and the perturbed path then have the same *drift* $u - v$. Now let the level reach the
# active hedging point with the drift $a$, and leave it with the drift $b$, which is 0 if the level
# sticks. Let $e_r$ be 1 if the active hedging point is $z_r$, and 0 otherwise. Per unit increase of
# $z_r$, the boundary moves by $e_r$ and the level by $d_r$, so the event is delayed by
#
# $$\tau' = \frac{e_r - d_r}{a}.$$
#
# During this delay the old feed rate applies instead of the new one. So the derivative of the level
# becomes $d_r = e_r - b\,\tau'$, and a sum over all z events gives the derivative of the
# throughput:
#
# $$\frac{\partial Q}{\partial z_r} = \frac{1}{T} \sum (a - b)\,\tau'. \qquad (8)$$
#
# These results are the paper's Lemmas 3.1 and 3.2, in another notation. We need the paper's own
# notation only once, [further on](#Where-we-differ).
#
# For the overflow the paper refers to a technical report, but the same reasoning applies. $B$ does
# not move, so if the level is higher by $d_r$, the time at which it crosses $B$ changes by
# $-d_r / a$. An upward crossing occurs earlier, and a downward crossing later. Both changes
# lengthen the overflow, so a sum over all crossings of $B$ gives
#
# $$\frac{\partial R}{\partial z_r} = \frac{1}{T} \sum \frac{d_r}{|a|}. \qquad (12)$$
#
# ## The estimator
#
# The estimator reads a sample path one event at a time, and uses only the rates at the instant of
# each event.


# %% tags=["estimator", "figure_varying_rates", "table_varying_rates"]
def ipa(path, length):
    """Derivatives of Q and R with respect to (z0, z1), from the events of a path of this length."""
    d, dQ, dR = np.zeros(2), np.zeros(2), np.zeros(2)
    for now in path.itertuples():
        service = now.service_rate if now.server_on else 0.0
        below, above = now.max_feed - service, now.min_feed - service
        drifts = {"z↑": (below, above), "z↓": (above, below), "z+": (below, 0), "z-": (above, 0)}

        if now.event in drifts:
            a, b = drifts[now.event]
            e = np.array([0, 1] if now.server_on else [1, 0])
            delay = (e - d) / a
            dQ += (a - b) * delay
            d = e - b * delay
        elif now.event == "B↑":
            dR += d / above
        elif now.event == "B↓":
            dR -= d / above  # the drift is negative, so this also increases dR
        elif now.event == "empty":
            d = np.zeros(2)
    return dQ / length, dR / length


# %% [markdown]
# On the same sample path, the library should give the same numbers.

# %%
same = {"thresholds": point, "horizon": 500 * one.slowest_cycle, "seed": run.seed("plain Python")}
dQ, dR = ipa(hedging.sample_path(one, **same), same["horizon"])
with experiments.poor_estimates_expected():  # one short run
    library = hedging.estimate(one, replications=1, **same).gradient.mean

for r, plain in enumerate(dQ - one.penalty * dR):
    text = f"IPA in plain Python equals the library's dJ/dz{r}"
    run.claim(text, plain, Value(library[r], slack=1e-9))
    print(f"dJ/dz{r}: plain Python {plain:.8f}, library {library[r]:.8f}")

# %% [markdown]
# ## Why it is unbiased
#
# *This section also needs the cells of [The estimator](#The-estimator).*
#
# IPA gives the derivative on one sample path. Its expectation equals the derivative of the
# expectation if $Q$ and $R$ are Lipschitz continuous: a change $\Delta z$ must change them by at
# most $K\,|\Delta z|$, where $K$ may depend on the path but has a finite mean. In particular, $Q$
# and $R$ must not jump. The paper's argument makes three assumptions:
#
# 1. No two events occur at the same time.
# 2. The rates are bounded, and $\lambda_{min}$ is positive.
# 3. $\lambda_{max}$ and $\lambda_{min}$ are bounded away from $\mu$, so that the estimator never
#    divides by a drift of 0. Scenario 2, with $\lambda_{min} = 20.002$, only just meets this
#    assumption.
#
# The paper's **Lemma 3.3** says that raising a hedging point by $\Delta z$ raises the level by
# between 0 and $\Delta z$, at all times. This bounds the changes in $Q$ and in $R$. **Theorems 3.1
# and 4.1** conclude that both estimators are unbiased, if the expected number of exogenous events
# in a run is finite.
#
# The lemmas are statements about single sample paths, so we can check them on one path. The level
# never sticks in either scenario, so we add a workcenter, named "sticking", in which it does. Its
# feed rates are 28 and 10 in one regime, and 8 and 3 in the other, and $\mu$ is 20.

# %% tags=["hide-input", "table_lemmas"]
tables.table_lemmas(run, scenarios)

# %% [markdown]
# For a very small $\Delta z$, the finite difference equals IPA. For a large $\Delta z$, the change
# in the level stays within the bounds of Lemma 3.3. The theorems are statements about expectations.
# With exponential times, our exact solver computes these without simulation.
#
# **How the exact solver works.** The server's state and the source's regime form a small Markov
# chain. The boundaries $z_0$, $z_1$ and $B$ divide the range of levels into four layers, and within
# each layer the state of the chain determines the drift. For each layer, the solver computes where
# a path that enters the layer will leave it, and after how long. It first does this for a thin band
# of levels. The solution for one band gives the solution for two adjacent bands, so the height can
# be doubled repeatedly. The transitions from layer to layer then form another small Markov chain,
# whose long-run averages give $Q$ and $R$. The discrete system of the next section is solved in the
# same way, with bands of integer levels.

# %% tags=["table_unbiased"]
with experiments.poor_estimates_expected():  # in a changed model, overflow may be rare
    fluid = hedging.estimate(one, thresholds=point, horizon=T, seed=run.seed("fluid"))
tables.table_unbiased(run, fluid, hedging.exact(one, thresholds=point), point)

# %% [markdown]
# The estimator does not depend on the distribution of the outages, or on how the rates vary between
# events. This is its main advantage, so we test it. We generate Weibull outages and rates that vary
# smoothly, and pass only the endogenous events to `ipa`. As a check, we compute finite differences:
# we `replay` the same outages and rates with each hedging point slightly higher.

# %% tags=["figure_varying_rates", "table_varying_rates"]
rates = experiments.varying_rates(run)


def replayed(z0, z1):
    """Return the sample path with these hedging points, and its Q and R."""
    marks = {"thresholds": (z0, z1), "overflow_level": 100}
    path = hedging.replay(rates, **marks)
    with experiments.poor_estimates_expected():  # no confidence interval is needed here
        totals = hedging.from_log(path, penalty=0, **marks)
    return path, np.array([totals.throughput.mean, totals.overflow.mean])


wavy, QR = replayed(30, 60)
seen = wavy[wavy["event"].isin(["z↑", "z↓", "z+", "z-", "B↑", "B↓", "empty"])]
by_ipa = np.transpose(ipa(seen, wavy["time"].iloc[-1]))
by_difference = np.array([replayed(30 + 1e-5, 60)[1] - QR, replayed(30, 60 + 1e-5)[1] - QR]) / 1e-5
figures.figure_varying(run, wavy, seen)
tables.table_varying(run, by_ipa, by_difference)

# %% [markdown]
# IPA uses only the dots, yet it agrees with the finite differences, which use the whole curves. The
# two agree here even though $\lambda_{max}$ and $\mu$ cross, which violates Assumption 3.
#
# ## The discrete system
#
# A real workcenter processes discrete parts: it is a *discrete event system* (DES). In the paper's
# examples the parts arrive as a Poisson process, at the rate $\lambda_{max}$ or $\lambda_{min}$,
# and have exponential service times. We use the low feed rate whenever $x \ge z$.
#
# To obtain a reference optimum, the paper makes an *exhaustive search*: it simulates every integer
# pair $(z_0, z_1)$ in some range, all with the same seed. With such *common random numbers*, the
# sampling errors at two points nearly cancel in their difference. We compute $J$ exactly for every
# pair, and simulate up to 77 pairs around the optimum with common random numbers. This simulation
# shows the smallest loss in $J$ that one run of length $T$ can detect.


# %% tags=["figure_3", "figure_4", "table_points"]
def search(number):
    """Simulate the pairs around a scenario's optimum, with common random numbers."""
    center = scenarios[number]
    common = run.seed("search", number)
    grid = experiments.near_the_top(center)
    pieces = {"horizon": T / 50, "replications": 50}
    with experiments.poor_estimates_expected():
        J = hedging.estimate_surface(
            center, thresholds=grid, model="discrete", seed=common, **pieces
        )
    return experiments.Search(grid, J, experiments.solved(center, "discrete"))


# %% tags=["figure_3", "table_points"]
search_1 = search(1)
figures.figure_surface(run, 1, one, search_1)

# %% tags=["figure_4", "table_points"]
search_2 = search(2)
figures.figure_surface(run, 2, two, search_2)

# %% [markdown]
# Both surfaces are very flat near their optima, as the paper says. According to the paper, the
# range of $J$ in Figure 4 is about 20% of the optimal value. Over all positive pairs we find 17%.
#
# ## Tuning on line
#
# *The table of optima also needs the cells of [The discrete system](#The-discrete-system).*
#
# Each iteration of *stochastic approximation* runs the system for a time $T$, computes an estimate
# $H_n$ of the gradient of $J$ from that run, and takes a step in that direction. The next run
# starts from the state in which the previous run ended.
#
# $$z^{(n+1)} = z^{(n)} + \nu_n H_n, \qquad \nu_n = \frac{1}{50\,n^{0.99}}. \qquad (13, 14)$$
#
# Equation (13) is this iteration on the fluid model, and (14) is the same iteration on the discrete
# system. The paper states the step size $\nu_n$ only for (14). Iteration (14) relies on a
# heuristic: observe the discrete level, and apply the *fluid* formulas whenever it crosses a
# boundary. The table lists the estimators that can supply $H_n$. This section uses the first three,
# which its figures label "SFM", "DES, literal" and "DES, ours".
#
# | Estimator | Model | Source | What it does | `method` |
# |---|---|---|---|---|
# | IPA | fluid | the paper | Evaluates equations (8) and (12) | `"ipa"` |
# | literal | discrete | the paper | Applies (8) and (12) at every crossing | `"literal"` |
# | variant | discrete | ours | Ignores crossings due to random fluctuation | `"ipa"` |
# | finite | discrete | ours | Estimates the effect of adding 1 to $z_r$, unbiased | `"finite"` |
# | smoothed | fluid | ours | Uses the time near $B$ instead of crossings of $B$ | `"smoothed"` |
#
# We multiply the paper's step sizes by $T$. This factor is our choice: in Scenario 1, a factor 25
# times smaller also works. [The next section](#Where-we-differ) gives our reasons for the factor
# and for the variant.


# %% tags=["figure_5", "figure_6", "table_points"]
def tune(number, model, method, count=iterations, length=T, first_step=5e6 / 50):
    """Run `count` iterations, each of this `length`, with step sizes `first_step` / n^0.99."""
    with experiments.poor_estimates_expected():
        return hedging.optimize(
            scenarios[number],
            model=model,
            method=method,
            start=(0.4 * B, 0.5 * B),
            steps=first_step,
            iterations=count,
            horizon=length,
            seed=run.seed(number, model, method),
        )


walks = {  # on the discrete model, the library calls our variant "ipa"
    (2, "SFM"): tune(2, "fluid", "ipa", count=4 * iterations),  # converges slowly
    (2, "DES, literal"): tune(2, "discrete", "literal", count=6),  # does not converge
    (2, "DES, ours"): tune(2, "discrete", "ipa"),
}
figures.figure_5(run, two, walks=walks)

# %% [markdown]
# Our factor makes the first steps overshoot, so the paper's figure may well be smoother. The
# objective then converges to within the sampling error of one run, except with the literal
# estimator. The objective of the fluid model is slightly higher, because that model lacks the
# randomness of individual arrivals and services.

# %% tags=["hide-input", "figure_6"]
figures.figure_6(run, two, walks=walks)

# %% [markdown]
# At first, our large steps push all three iterations to the limits of the feasible set. Two of them
# recover. Their final points differ more in $z_1$, the direction in which the surface is flattest,
# than in $z_0$. The iteration with the literal estimator stays in a corner, although that estimator
# works well in Scenario 1.
#
# ### The seven optima
#
# Now we also tune Scenario 1. On such a flat surface, two good points can lie far apart. So for
# each point we report its *loss*: how far its $J$ is below the maximum. On the scorecard, which
# compares the paper's numbers with ours, a tuned point agrees if each coordinate is within the
# range of the shaded region in Figure 3 or 4. For the fluid model we allow the same loss around
# that model's own optimum.
#
# The optimum of an exhaustive search gets a wider tolerance. The paper's "same random seed" need
# not keep every arrival and service the same, as our search does. So we allow any loss that two
# runs cannot detect if they share only their outages and regimes.

# %% tags=["table_points"]
walks[1, "SFM"] = tune(1, "fluid", "ipa")
walks[1, "DES, literal"] = tune(1, "discrete", "literal")
walks[1, "DES, ours"] = tune(1, "discrete", "ipa", length=T / 5)  # only for comparison
tables.table_points(run, scenarios, {1: search_1, 2: search_2}, walks, T)

# %% [markdown]
# The paper's conclusion holds: a gradient estimator derived for the fluid model tunes the discrete
# system very nearly to its optimum. In Scenario 2 this needs our rule for random crossings. The
# tuning succeeds even though the fluid model overestimates $J$ itself by more than 1%.
#
# ## Where we differ
#
# *This section also needs the cells of [The discrete system](#The-discrete-system) and
# [Tuning on line](#Tuning-on-line).*
#
# ### The first event of a buffering period
#
# The paper does not use $d_r$. It computes the delay of each z event directly from the delay of the
# previous one, and indexes these events by $j$ within a buffering period.
#
# | In the paper | Meaning | Our symbol |
# |---|---|---|
# | $G_j$, $F_j$ | the drifts before and after the event | $a$, $b$ |
# | $B_j$, $C_j$ | the drifts below and above the hedging point; $B_j$ is not the level $B$ | |
# | $\varphi_{j+1}$ | the change in $e_r$ from one event to the next | |
#
# Substituting our $d_r = e_r - b\,\tau'$ into the formula for the next delay gives the paper's
# recursion:
#
# $$\tau'_{j+1} = \frac{F_j}{G_{j+1}}\,\tau'_j + \frac{\varphi_{j+1}}{G_{j+1}}. \qquad (9)$$
#
# We differ only in the initial value:
#
# $$\text{paper: } \tau'_1 = \frac{e_r}{B_1} \qquad \text{ours: } \tau'_1 = \frac{e_r}{G_1}.$$
#
# The two values are equal if the level first reaches the active hedging point from below. But the
# level can rise past $z_0$ while the server is on, and then past $z_1$ while the server is off.
# Neither point is active when it is passed, so no z event occurs. The level then reaches $z_1$ from
# above, with the drift $C_1$. This requires $\lambda_{max} > \mu$, so it never happens in
# Scenario 1.

# %% tags=["hide-input", "table_equation_9"]
findings.first_event(run, scenarios, T)

# %% [markdown]
# ### The step size
#
# At our starting point the gradient of $J$ is below 0.01, and $\nu_n$ is at most 0.02. The paper
# gives this step size for iteration (14), so we try it in that iteration. Then we try multiples of
# it.

# %% tags=["table_steps"]
with experiments.poor_estimates_expected():
    printed_step = {"start": (0.4 * B, 0.5 * B), "steps": 1 / 50, "iterations": 3, "horizon": T}
    stuck = hedging.optimize(
        one, model="discrete", method="literal", seed=run.seed("printed step"), **printed_step
    )
findings.printed_steps(run, one, stuck)

# %% [markdown]
# ### Random crossings
#
# A discrete level fluctuates, so it crosses a boundary many times, in both directions. A crossing
# and the return crossing cancel in the formulas, so these random crossings are usually harmless.
# But in the heavy regime of Scenario 2, the drift above $z_1$ is only 0.002. A fluid level hardly
# moves at this drift, while the discrete level makes a random walk. Each time that this walk ends
# on the other side of $B$, the formulas divide by 0.002.
#
# Our variant divides the path into *segments*, each from one exogenous event to the next. It
# records an event at a hedging point only if the fluid model could have had that event in the
# segment. To detect a crossing, it compares only the levels at the start and at the end of the
# segment.
#
# | Event | It is recorded if, during the segment, |
# |---|---|
# | z↑ | the level rose to the hedging point or past it, and $\lambda_{min}$ exceeds the output |
# | z↓ | the level fell past the hedging point, and the output exceeds $\lambda_{max}$ |
# | z+ or z- | the level touched the hedging point, and a fluid level would stick there |
# | empty | the level touched 0 while the server was on |
#
# A fluid level that crosses $B$ with the drift $a$ spends the time $1 / |a|$ per unit of level near
# $B$. So instead of $d_r / |a|$ in (12), the variant adds $d_r$ times the mean of the times spent
# at the levels $B - 1$ and $B$. The variant therefore never divides by a drift at $B$.

# %% tags=["table_discrete"]
with experiments.poor_estimates_expected():
    discrete = {
        (number, method): hedging.estimate(
            center,
            thresholds=point,
            model="discrete",
            method=method,
            horizon=T / 10 if method == "finite" else T / 25,
            replications=40,
            seed=run.seed("discrete", number),
        )
        for number, center in scenarios.items()
        for method in ("literal", "ipa", "finite")  # "ipa" is our variant
    }
tables.table_discrete(run, scenarios, point, discrete)

# %% tags=["hide-input"]
findings.chance_crossings(run, two, discrete[2, "literal"], walks, point)

# %% [markdown]
# The literal estimator and our variant approximate the slope of $J$. Our finite estimator estimates
# the gain from raising a hedging point by one part. In Scenario 1, all three are close to the exact
# values. In Scenario 2 our variant greatly underestimates the slope with respect to $z_1$, and its
# iteration ends at too low a $z_1$. The paper's own iteration did converge in Scenario 2, so the
# authors' program evidently treats random crossings in some way that we have not identified.
# Exercise 2 tests one more interpretation.
#
# ### The theoretical optimum
#
# The paper's theoretical optimum of Scenario 1 involves no sampling, so ours should match it in
# every printed digit.

# %% tags=["hide-input"]
findings.theoretical_point(run, one)

# %% [markdown]
# ## Beyond the paper
#
# ### An unbiased gradient for the discrete system
#
# This section describes the *finite* estimator. Beside the observed system, imagine a copy with the
# hedging point $z_r + 1$. The copy holds either the same number of parts or one extra part. Let
# $d_r$ now be the conditional probability of the extra part, given the observed path so far. The
# copy gains throughput if it serves the extra part while the observed buffer is empty. Only the
# copy is in overflow if it holds the extra part while the observed level is $B - 1$. So
#
# $$\Delta Q = \frac{1}{T} \int_0^T \mu\,d_r\,1[x = 0, \text{ server on}]\,dt, \qquad
# \Delta R = \frac{1}{T} \int_0^T d_r\,1[x = B - 1]\,dt.$$
#
# While the level is $z_r$ and the server is in state $r$, $d_r$ increases at the rate
# $(\lambda_{max} - \lambda_{min})\,(1 - d_r)$. While the buffer is empty and the server is on,
# $d_r$ decreases at the rate $\mu\,d_r$. An arrival that brings the level up to the other hedging
# point, while that point is active, multiplies $d_r$ by $\lambda_{min} / \lambda_{max}$.
# [The extension](extensions/after_yu_cassandras.ipynb#The-finite-estimator) derives these rules.
# The estimator is unbiased, as the previous table shows. Unlike the paper's approximation, it
# requires Poisson arrivals and exponential service times.
#
# ### Step sizes that need no tuning
#
# By default, `optimize` uses the finite estimator with adaptive step sizes. It increases a step
# while the gradient keeps its sign, decreases the step after overshooting, and averages the
# iterates at the end. This works in any units and from any starting point. Here it starts from the
# worst corner, and gets a sixth of the simulated time that we gave to iteration (14).

# %%
with experiments.poor_estimates_expected():
    tuned = hedging.optimize(
        two, model="discrete", start=(0, 0), horizon=T / 60, seed=run.seed("adaptive")
    )
print(f"found {tuned.thresholds}, exact {experiments.solved(two, 'discrete').thresholds}")

# %% [markdown]
# ### A skewed estimator
#
# The drift of 0.002 also causes trouble in the fluid model. A few slow crossings of $B$ contribute
# much of the expectation of IPA, and most runs contain none of them. With `method="smoothed"`, the
# estimator uses the time spent near $B$ instead of the crossings, at the cost of a small bias.

# %% tags=["hide-input", "figure_skew"]
findings.skew(run, two, T)

# %% [markdown]
# ## Your own workcenter
#
# The paper proposes this use of its method: estimate the gradient from a log of the real system.
# Set the parameter `data` to a file that has the `time`, `level` and `server_on` after each event,
# such as `data/samples/synthetic_events.csv`. Set `data_thresholds` to the hedging points that were
# in use during the recording. The overflow level, the penalty, and any rates that the log lacks are
# taken from Scenario 1. Without a file, the notebook uses that synthetic sample, with the paper's
# values.
#
# The gradient shows in which direction to move the hedging points. To see whether a finite step
# would improve $J$, we replay your outages with the old and with the new hedging points. The
# *bootstrap* repeats this comparison on logs that are resampled from your own buffering periods. It
# shows how much the answer could differ if you had recorded another period of time.


# %% tags=["table_account", "figure_timeline", "table_your_workcenter"]
def measured(log, thresholds, **options):
    """Estimate J and its gradient from a log that was recorded with these hedging points."""
    return hedging.from_log(log, thresholds=thresholds, **costs, **options)


def replayed_J(log, thresholds):
    """Compute the J that these hedging points would give with the log's outages and rates."""
    path = hedging.replay(log, thresholds=thresholds, overflow_level=costs["overflow_level"])
    return measured(path, thresholds, model="fluid").objective


with run.noting_warnings():
    log = own_data.the_log(run)  # traces.read_events(data); or, with no file, the sample
    in_force, costs = own_data.as_recorded(run)
    yours = measured(log, in_force)
    moved = own_data.own_log(run, yours)
    gain = own_data.bootstrap(  # traces.bootstrap(function, log)
        run, lambda again: replayed_J(again, moved) - replayed_J(again, in_force), log
    )
    own_data.answer(run, yours, moved, gain)

# %% [markdown]
# ## Try it
#
# *The exercises also need the cells of [The estimator](#The-estimator).*
#
# A higher penalty for overflow should lower both hedging points. How do they change if the source
# can slow down further, to a lower `min_feed`?


# %% tags=["figure_explore"]
def surfaces(penalty=penalty, min_feed=min_feed / 2):
    return figures.compare_surfaces(one, replace(one, penalty=penalty, min_feed=[min_feed]))


run.explore(
    surfaces,
    "The exact objective of the discrete system, for Scenario 1 and for a changed workcenter.",
    penalty=penalty * np.array([0.5, 0.75, 1, 1.5, 2, 4]),
    min_feed=min_feed * np.array([0.1, 0.25, 0.5, 0.75, 1]),
)

# %% [markdown]
# **Exercise 1.** Take the paper's Scenario 1 with $z = (20, 40)$. The server goes off while the
# buffer is empty, stays off for 30 units of time, and then drains the buffer. By hand, find the
# derivatives of the total amount fed and of the time in overflow, with respect to each hedging
# point.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Follow the pair $d = (d_0, d_1)$ from $(0, 0)$ through the four events.
#
# 1. The level rises through $z_0$, with $a = 12$ and $b = 6$. The delay is $(1/12, 0)$. So the
#    amount fed gains $(1/2, 0)$, and $d$ becomes $(1/2, 0)$.
# 2. The level rises through $B$ with the drift 6, and the time in overflow gains $d / 6$.
# 3. The server is on again. The level falls through $B$ with the drift $-14$, and the time in
#    overflow gains $d / 14$.
# 4. The level falls through $z_1$, with $a = -14$ and $b = -8$. The delay is $(1/28, -1/14)$, and
#    the amount fed gains $-6$ times this delay.
#
# In total, the derivatives are $(2/7, 3/7)$ for the amount fed, and $(5/42, 0)$ for the time in
# overflow.
#
# </details>

# %% tags=["solution"]
# The solution in code
by_hand = [1 / 2 - 6 / 28, 6 / 14, 5 / 42, 0]

outage = pd.DataFrame({"time": [0, 30, 60], "server_on": [False, True, True]})
feeds = {"max_feed": 12, "min_feed": 6, "service_rate": 20}
path = hedging.replay(outage, thresholds=(20, 40), overflow_level=100, **feeds)
computed = np.ravel(ipa(path, 1))
error = abs(computed - by_hand).max()
run.claim("Exercise 1: the largest error of the solution by hand", error, 1e-12, relation="≤")
print("feed", computed[:2].round(4), "overflow", computed[2:].round(4))

# %% [markdown]
# **Exercise 2.** The paper defines z↑ and B↑ only for a positive drift, and z↓ and B↓ only for a
# negative drift. Each of them occurs at most once between two exogenous events. Perhaps these
# definitions are the paper's rule for random crossings. Label the events of a discrete path of
# Scenario 2 in this way, and pass them to `ipa`. Does the estimate become accurate?

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# No. In the heavy regime the drift above $z_1$ is 0.002, which is positive. So a random upward
# crossing of $B$ still counts, and (12) gives it the weight $1 / 0.002 = 500$. This weight is
# correct for a fluid level, which very seldom crosses $B$ at this drift. A discrete level crosses
# $B$ often, so the estimate is far too large.
#
# </details>

# %% tags=["solution"]
# The solution in code
length = 4e5 / two.capacity
parts = hedging.sample_path(
    two, thresholds=point, model="discrete", horizon=length, seed=run.seed(2)
)
x = parts["level"]
before = parts["level"].shift()
z = np.where(parts["server_on"], point[1], point[0])
service = parts["service_rate"] * parts["server_on"]
crossings = {
    "z↑": (before < z) & (x >= z) & (parts["min_feed"] > service),
    "z↓": (before >= z) & (x < z) & (parts["max_feed"] < service),
    "B↑": (before < B) & (x >= B) & (parts["min_feed"] > service),
    "B↓": (before >= B) & (x < B) & (parts["min_feed"] < service),
    "empty": (before > 0) & (x == 0),
}
labelled = parts.assign(
    stretch=parts["event"].isin(["on", "off", "regime"]).cumsum(),
    event=np.select(list(crossings.values()), list(crossings), ""),
)
found = ipa(labelled.drop_duplicates(["stretch", "event"]), length)[1]
exact = hedging.exact(two, thresholds=point, model="discrete").overflow_gradient
findings.no_rescue(run, found, exact)
print(f"dR/dz0 is estimated as {found[0]:.2g}, and its exact value is {exact[0]:.2g}")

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
# | Section 2: the model, the policy (1), Figure 1 | [The problem](#The-problem) |
# | Section 3.1: events and periods, Figure 2 | [The idea](#The-idea) |
# | Lemmas 3.1 and 3.2: the estimator for the throughput, (8) | [The idea](#The-idea) |
# | The recursion (9) | [Where we differ](#Where-we-differ) |
# | Section 4: the estimator for the overflow, (12) | [The idea](#The-idea) |
# | Both estimators in code | [The estimator](#The-estimator) |
# | Assumptions 1 to 3, Lemma 3.3, Theorems 3.1 and 4.1 | [Unbiased](#Why-it-is-unbiased) |
# | Time-varying rates, and outages with any distribution | [Unbiased](#Why-it-is-unbiased) |
# | The proofs, in the appendix and in a report | Not shown: we check their conclusions |
# | Section 5: the exhaustive search, Figures 3 and 4 | [Discrete system](#The-discrete-system) |
# | Section 5: (13), (14), Figures 5 and 6, the seven optima | [Tuning on line](#Tuning-on-line) |
# | Section 5: the equations of reference [4] | Not shown: we solve that model in another way |
# | Section 6: scheduling | [The extension](extensions/after_yu_cassandras.ipynb) |
# | More server states; workcenters in series | Not shown: the paper only mentions them |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
