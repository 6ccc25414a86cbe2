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
# manuscript of it, without its images. What we fault may have been mended in the journal.
#
# **What we found**
#
# - The method works. One observed path tells which way to move the thresholds of a production
#   policy, and all seven printed optima are within 0.1% of the best objective.
# - One equation mishandles a kind of event that is rare in the paper's examples.
# - With whole parts we needed two things that the paper does not state: longer steps, and in its
#   second example a rule of our own. We add an unbiased estimator, and steps that need no tuning.
#
# **How to read it.** Numbered equations, tables and figures keep the paper's numbers, and ± is half
# the width of a 95% interval. The fold under a result has all its code. The library's form of the
# method is in [one file](../fluidlib/hedging/paper.py).
#
# **Going further.** [The extension](extensions/after_yu_cassandras.ipynb) shares the server between
# two buffers, and charges for holding stock.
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
horizon = None  # of one run; by default the paper's 5,000,000, or 200,000 at quick scale
iterations = 40  # the paper gives no number
data = ""  # an event log with the columns time, level, server_on, and perhaps the rates
data_thresholds = [40.0, 50.0]  # in force while it was recorded
data_options = {}  # for the reader, such as {"dayfirst": True}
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
# A source feeds a buffer in front of a server that is sometimes off. Feeding fast keeps the server
# busy, but risks a large backlog during an outage. So the source slows down whenever the buffer is
# above a threshold, called a *hedging point*. There is one for each state of the server. Where
# should they be?
#
# | Symbol | Meaning | Scenario 1 | Scenario 2 |
# |---|---|---|---|
# | $\lambda_{max}$, $\lambda_{min}$ | fast and slow feed | 12, 6 | heavy 22, 20.002; light 4, 2 |
# | $q_l$ | rates of leaving those two *regimes* of the source | | 0.025, 0.005 |
# | $\mu$ | rate of service while the server is on | 20 | 20 |
# | $q_u$, $q_d$ | rates of going off, and of coming back on | 0.1, 0.14 | 0.1, 0.15 |
# | $B$ | the level that counts as overflow; nothing is lost there | 100 | 100 |
# | $\gamma$ | penalty for a unit of time in overflow | 9 | 12 |
# | $T$ | length of a run | 5,000,000 | 5,000,000 |
#
# Let $x$ be the level of the buffer, $u$ the feed and $v$ the output. The output is 0 while the
# server is off. While it is on, it is $\mu$, or $\min(\lambda_{max}, \mu)$ if the buffer is empty.
# The hedging point $z$ in force is $z_0$ while the server is off and $z_1$ while it is on, with
# $z_0 \le z_1 < B$. In the *stochastic fluid model* (SFM) parts are a fluid, so $dx/dt = u - v$,
# and the policy is
#
# $$u = \lambda_{max} \text{ if } x < z, \qquad u = \lambda_{min} \text{ if } x > z, \qquad
# u = \max(v, \lambda_{min}) \text{ if } x = z. \qquad (1)$$
#
# The feed never exceeds $\lambda_{max}$, in the last case too. So the level *sticks* at $z$ if
# $\lambda_{min} < v < \lambda_{max}$, and otherwise passes through. We want the pair that maximises
# the mean of
#
# $$J = Q - \gamma R, \qquad Q = \frac{1}{T} \int_0^T u \, dt, \qquad
# R = \frac{1}{T} \int_0^T 1[x \ge B] \, dt.$$
#
# Here $Q$ is the throughput, and $R$ the share of time in overflow. Source, buffer and server
# together are a *workcenter*. The paper has two examples, in which the times on, off and in each
# regime are exponential.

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
point = (0.2 * B, 0.4 * B)  # the hedging points at which we try the estimators

# %% tags=["hide-input", "figure_1"]
figures.figure_1(run)

# %% [markdown]
# ## The idea
#
# *Infinitesimal perturbation analysis* (IPA) asks how one observed path would have changed, had a
# hedging point been a little higher. Outages and changes of rate are *exogenous*: they would have
# come at the same times. What would have moved are the *endogenous* events, at which the level
# meets a mark.
#
# | Event | The level |
# |---|---|
# | z↑, z↓ | crosses its hedging point, upwards or downwards |
# | z+, z- | reaches it from below or from above, and sticks |
# | B↑, B↓ | crosses $B$, upwards or downwards |
# | empty | falls to 0 (the name is ours) |
#
# A *buffering period* lasts from a time $\alpha$ at which the buffer starts to fill until the time
# $\eta$ at which it is empty again. The z events come at times $\tau$, and an overflow lasts from
# $\delta$ to $\xi$.

# %% tags=["hide-input", "figure_2"]
figures.figure_2(run)

# %% [markdown]
# The path bends at each $\tau$, where the feed changes. Raise $z_0$ by a little, and $\tau_1$ comes
# later. The fast feed lasts longer, so the rest of the path lies a little higher, until the buffer
# empties and forgets.

# %% tags=["hide-input", "figure_perturbed"]
figures.figure_perturbed(run)

# %% [markdown]
# So keep one number for each hedging point $z_r$, $r$ = 0 or 1: the extra content
# $d_r = \partial x / \partial z_r$. It starts at 0, and is constant between events, where both
# paths have the same *drift* $u - v$. Now let the level meet its hedging point with the drift $a$,
# and leave with the drift $b$, which is 0 if it sticks. Let $e_r$ be 1 if that point is $z_r$, and
# otherwise 0. The mark has moved by $e_r$ and the level by $d_r$, so the event is later by
#
# $$\tau' = \frac{e_r - d_r}{a}.$$
#
# For that long the old feed goes on in place of the new one. So the content becomes
# $d_r = e_r - b\,\tau'$, and over all such events the throughput gains
#
# $$\frac{\partial Q}{\partial z_r} = \frac{1}{T} \sum (a - b)\,\tau'. \qquad (8)$$
#
# These are the paper's Lemmas 3.1 and 3.2, which it writes in other symbols. We need those only
# once, [further on](#Where-we-differ).
#
# For the overflow the paper refers to a report, but the same reasoning serves. $B$ does not move,
# so a level that is higher by $d_r$ crosses it at a time changed by $-d_r / a$: sooner on the way
# up, and later on the way down. Both lengthen the overflow, so over all crossings of $B$
#
# $$\frac{\partial R}{\partial z_r} = \frac{1}{T} \sum \frac{d_r}{|a|}. \qquad (12)$$
#
# ## The estimator
#
# It reads a path one event at a time, and uses only the rates at that instant.


# %% tags=["estimator", "figure_varying_rates", "table_varying_rates"]
def ipa(path, length):
    """The derivatives of Q and of R by (z0, z1), from the events of a path of this length."""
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
            dR -= d / above  # the drift is negative, so this is a gain too
        elif now.event == "empty":
            d = np.zeros(2)
    return dQ / length, dR / length


# %% [markdown]
# On the same path, the library should give the same numbers.

# %%
same = {"thresholds": point, "horizon": 500 * one.slowest_cycle, "seed": run.seed("plain Python")}
dQ, dR = ipa(hedging.sample_path(one, **same), same["horizon"])
with experiments.poor_estimates_expected():  # one short run
    library = hedging.estimate(one, replications=1, **same).gradient.mean

for r, plain in enumerate(dQ - one.penalty * dR):
    text = f"IPA in plain Python is the library's, by z{r}"
    run.claim(text, plain, Value(library[r], slack=1e-9))
    print(f"dJ/dz{r}: plain Python {plain:.8f}, library {library[r]:.8f}")

# %% [markdown]
# ## Why it is unbiased
#
# *This section also needs the cells of [The estimator](#The-estimator).*
#
# IPA is the derivative on one path. Its mean is the derivative of the mean if a change $\Delta z$
# moves $Q$ and $R$ by at most $K\,|\Delta z|$, where $K$ may depend on the path but has a finite
# mean. In particular they must not jump. The paper's argument has three assumptions:
#
# 1. No two events come at the same time.
# 2. The rates are bounded, and $\lambda_{min}$ is positive.
# 3. $\lambda_{max}$ and $\lambda_{min}$ stay away from $\mu$, so that we never divide by a drift
#    of 0. The 20.002 of Scenario 2 only just meets this.
#
# Its **Lemma 3.3** says that raising a hedging point by $\Delta z$ raises the level by between 0
# and $\Delta z$, at all times. That bounds the change in $Q$ and in $R$. **Theorems 3.1 and 4.1**
# conclude that both estimators are unbiased, if a run has a finite mean number of exogenous events.
#
# The lemmas are about single paths, so we can check them on one. Neither scenario ever sticks, so
# we add a workcenter that does: its feeds are 28 and 10 in one regime, and 8 and 3 in the other,
# and $\mu$ is 20.

# %% tags=["hide-input", "table_lemmas"]
tables.table_lemmas(run, scenarios)

# %% [markdown]
# IPA equals the difference quotient for a tiny $\Delta z$, and for a large one the change in level
# keeps its bounds. The theorems are about means. With exponential times, a solver of ours gives
# those without simulation.
#
# **How the exact solver works.** The server's state and the source's regime form a small Markov
# chain. The marks $z_0$, $z_1$ and $B$ cut the levels into four layers, and within a layer that
# chain sets the drift. For each layer the solver finds where a path that enters it will leave, and
# after how long. It finds that first for a thin band of levels. The answer for one band gives the
# answer for two of them, one on top of the other, so the height can be doubled again and again. The
# passages from layer to layer are then another small Markov chain, whose long-run averages give $Q$
# and $R$. The discrete system of the next section is solved in the same way, with bands of whole
# levels.

# %% tags=["table_unbiased"]
with experiments.poor_estimates_expected():  # of a reader's model, whose overflow may be rare
    fluid = hedging.estimate(one, thresholds=point, horizon=T, seed=run.seed("fluid"))
tables.table_unbiased(run, fluid, hedging.exact(one, thresholds=point), point)

# %% [markdown]
# Nothing in the estimator depends on how long outages last, or on what the rates do between events.
# That is its chief merit, so let us try it. We make up Weibull outages and rates that wander
# smoothly, and show `ipa` only the endogenous events. To check it, we `replay` the same outages
# and rates with each hedging point a little higher.

# %% tags=["figure_varying_rates", "table_varying_rates"]
rates = experiments.varying_rates(run)


def replayed(z0, z1):
    """The path under these hedging points, and its Q and R."""
    marks = {"thresholds": (z0, z1), "overflow_level": 100}
    path = hedging.replay(rates, **marks)
    with experiments.poor_estimates_expected():  # we want this path's totals, no interval
        totals = hedging.from_log(path, penalty=0, **marks)
    return path, np.array([totals.throughput.mean, totals.overflow.mean])


wavy, QR = replayed(30, 60)
seen = wavy[wavy["event"].isin(["z↑", "z↓", "z+", "z-", "B↑", "B↓", "empty"])]
by_ipa = np.transpose(ipa(seen, wavy["time"].iloc[-1]))
by_difference = np.array([replayed(30 + 1e-5, 60)[1] - QR, replayed(30, 60 + 1e-5)[1] - QR]) / 1e-5
figures.figure_varying(run, wavy, seen)
tables.table_varying(run, by_ipa, by_difference)

# %% [markdown]
# From the dots alone, IPA gives what the differences give from the whole curves. It does so here
# even though $\lambda_{max}$ and $\mu$ cross, which Assumption 3 would forbid.
#
# ## The discrete system
#
# A real workcenter moves whole parts: it is a *discrete event system* (DES). In the paper's
# examples they arrive as a Poisson process, at the rate $\lambda_{max}$ or $\lambda_{min}$, and
# take exponential times to serve. We use the slow feed from $x = z$ upwards.
#
# For a yardstick the paper simulates every whole pair $(z_0, z_1)$ in some range, all from one
# seed. With such *common random numbers* the noise of two points nearly cancels in their
# difference. We solve every pair exactly, and simulate up to 77 around the top in that way. That
# tells how small a loss of $J$ one run of length $T$ can detect.


# %% tags=["figure_3", "figure_4", "table_points"]
def search(number):
    """Simulate the pairs around the top of a scenario's surface, on common random numbers."""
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
# Both tops are very flat, as the paper says. It puts the range of Figure 4 at about 20% of the
# optimum, and over all positive pairs we find 17%.
#
# ## Tuning on line
#
# *The table of optima also needs the cells of [The discrete system](#The-discrete-system).*
#
# *Stochastic approximation* runs the system for a time $T$, estimates the gradient $H_n$ of $J$
# from that run, and takes a step along it. The next run goes on from the state in which this one
# ended.
#
# $$z^{(n+1)} = z^{(n)} + \nu_n H_n, \qquad \nu_n = \frac{1}{50\,n^{0.99}}. \qquad (13, 14)$$
#
# On the fluid this is (13), though the paper states this $\nu_n$ only for (14). That is the same
# iteration on the discrete system, with a bold approximation: watch the real level, and apply the
# *fluid* formulas whenever it crosses a mark. So there are several ways to get $H_n$. This section
# uses the first three. Its figures call them "SFM", "DES, literal" and "DES, ours", where DES is
# the discrete event system.
#
# | Estimator | Model | Whose | What it does | `method` |
# |---|---|---|---|---|
# | IPA | fluid | the paper's | Equations (8) and (12) | `"ipa"` |
# | literal | discrete | the paper's | Applies those at every crossing of a mark | `"literal"` |
# | variant | discrete | ours | Ignores the crossings that come by chance | `"ipa"` |
# | finite | discrete | ours | Gives the gain from one whole part more, unbiased | `"finite"` |
# | smoothed | fluid | ours | Counts time near $B$ in place of crossings of $B$ | `"smoothed"` |
#
# We multiply the paper's steps by $T$, which is our choice: a factor 25 times smaller works too in
# Scenario 1. [Our reasons](#Where-we-differ) for that and for the variant follow.


# %% tags=["figure_5", "figure_6", "table_points"]
def tune(number, model, method, count=iterations, length=T, first_step=5e6 / 50):
    """So many iterations of this length each, with the steps `first_step` / n^0.99."""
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
    (2, "SFM"): tune(2, "fluid", "ipa", count=4 * iterations),  # it settles slowly
    (2, "DES, literal"): tune(2, "discrete", "literal", count=6),  # it goes astray for good
    (2, "DES, ours"): tune(2, "discrete", "ipa"),
}
figures.figure_5(run, two, walks=walks)

# %% [markdown]
# Our factor makes the first steps overshoot, so the paper's figure may well be smoother. Then the
# objective converges to within the noise of one run, except under the literal estimator. The
# fluid's lies a little higher, since it is spared the randomness of single arrivals and services.

# %% tags=["hide-input", "figure_6"]
figures.figure_6(run, two, walks=walks)

# %% [markdown]
# Our steps throw all three to the limits at first. Two recover, and end further apart in $z_1$,
# along which the surface is flattest, than in $z_0$. The literal one stays in a corner, although it
# works well in Scenario 1.
#
# ### The seven optima
#
# Now we tune Scenario 1 too. On so flat a top, two good points can lie far apart. So we give the
# $J$ that each loses. On the scorecard, a tuned point agrees if it lies within the span of the
# shaded patch of Figure 3 or 4. For the fluid we allow the same loss of $J$ around its own optimum.
#
# An exhaustive optimum gets more room. The paper's "same random seed" need not keep every arrival
# and service the same, as our search does. So we allow the loss that runs cannot detect if they
# share only their outages and regimes.

# %% tags=["table_points"]
walks[1, "SFM"] = tune(1, "fluid", "ipa")
walks[1, "DES, literal"] = tune(1, "discrete", "literal")
walks[1, "DES, ours"] = tune(1, "discrete", "ipa", length=T / 5)  # only to set beside it
tables.table_points(run, scenarios, {1: search_1, 2: search_2}, walks, T)

# %% [markdown]
# The paper's conclusion stands: a gradient derived for the fluid tunes the discrete system to
# within a hair of its best, in Scenario 2 with our rule for chance crossings. Yet the fluid
# overrates $J$ itself by more than 1%.
#
# ## Where we differ
#
# *This section also needs the cells of [The discrete system](#The-discrete-system) and
# [Tuning on line](#Tuning-on-line).*
#
# ### The first event of a buffering period
#
# The paper has no $d_r$, and goes straight from the delay of one z event to that of the next. It
# numbers these events by $j$ within a buffering period.
#
# | In the paper | Meaning | Our symbol |
# |---|---|---|
# | $G_j$, $F_j$ | the drifts before and after the event | $a$, $b$ |
# | $B_j$, $C_j$ | the drifts below and above the hedging point; $B_j$ is not the level $B$ | |
# | $\varphi_{j+1}$ | the change in $e_r$ from one event to the next | |
#
# Putting our $d_r = e_r - b\,\tau'$ into the next delay gives its recursion:
#
# $$\tau'_{j+1} = \frac{F_j}{G_{j+1}}\,\tau'_j + \frac{\varphi_{j+1}}{G_{j+1}}. \qquad (9)$$
#
# We differ only in how that starts:
#
# $$\text{paper: } \tau'_1 = \frac{e_r}{B_1} \qquad \text{ours: } \tau'_1 = \frac{e_r}{G_1}.$$
#
# The two are the same if the level first meets a hedging point from below. But the level can rise
# past $z_0$ while the server is on, and then past $z_1$ while it is off, meeting neither. It then
# meets $z_1$ from above, at the drift $C_1$. That needs $\lambda_{max} > \mu$, so it never happens
# in Scenario 1.

# %% tags=["hide-input", "table_equation_9"]
findings.first_event(run, scenarios, T)

# %% [markdown]
# ### The step
#
# At our starting point the gradient of $J$ is below 0.01, and $\nu_n$ is at most 0.02. The paper
# gives that step for (14), so we try it there. Then we try multiples of it.

# %% tags=["table_steps"]
with experiments.poor_estimates_expected():
    printed_step = {"start": (0.4 * B, 0.5 * B), "steps": 1 / 50, "iterations": 3, "horizon": T}
    stuck = hedging.optimize(
        one, model="discrete", method="literal", seed=run.seed("printed step"), **printed_step
    )
findings.printed_steps(run, one, stuck)

# %% [markdown]
# ### Crossings by chance
#
# A discrete level crosses a mark many times, in both directions. A crossing and its return cancel
# in the formulas, so mostly this does no harm. But in the heavy regime of Scenario 2 the drift
# above $z_1$ is 0.002. A fluid hardly moves then, while the discrete level wanders freely. Each
# time that it ends up across $B$, the formulas divide by 0.002.
#
# Our variant takes the path one stretch at a time, from one exogenous event to the next. It records
# an event at a hedging point only if a fluid could have had it in that stretch. For a crossing, it
# compares only the levels at the start and at the end.
#
# | It records | If, in the stretch, |
# |---|---|
# | z↑ | the level went up to the hedging point or past it, and the slow feed exceeds the output |
# | z↓ | the level went down past that point, and the output exceeds the fast feed |
# | z+ or z- | the level touched that point, and a fluid would stick there |
# | empty | the level touched 0 while the server was on |
#
# A fluid that crosses $B$ at the drift $a$ spends the time $1 / |a|$ in each unit of level there.
# So in place of $d_r / |a|$ in (12), the variant adds $d_r$ times the mean of the times spent at
# the levels $B - 1$ and $B$. It never divides by a drift there.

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
# The two approximations aim at the slope, and our finite estimator at the gain from one more part.
# In Scenario 1 all three are close to their aim. In Scenario 2 our variant finds much too little of
# the slope in $z_1$, and its walk ends low. There the paper's own iteration did settle, so its
# program evidently treats these crossings in some way that we have not guessed. Exercise 2 tries
# one more reading.
#
# ### The theoretical optimum
#
# That of Scenario 1 involves no sampling, so it should match to the digit.

# %% tags=["hide-input"]
findings.theoretical_point(run, one)

# %% [markdown]
# ## Beyond the paper
#
# ### An unbiased gradient for the discrete system
#
# This is the *finite* estimator. Beside the path, imagine a copy with the hedging point $z_r + 1$.
# It holds the same number of parts or one more. Let $d_r$ now be the probability of one more, given
# the path so far. The copy gains throughput if it serves that part while the path is empty. It
# alone is in overflow if it holds that part while the path is at $B - 1$. So
#
# $$\Delta Q = \frac{1}{T} \int_0^T \mu\,d_r\,1[x = 0, \text{ server on}]\,dt, \qquad
# \Delta R = \frac{1}{T} \int_0^T d_r\,1[x = B - 1]\,dt.$$
#
# While the path is at $z_r$ in the server's state $r$, $d_r$ rises at the rate
# $(\lambda_{max} - \lambda_{min})\,(1 - d_r)$. While it is empty and the server is on, $d_r$ falls
# at the rate $\mu\,d_r$. An arrival that brings it up to the other hedging point, while that one is
# in force, multiplies $d_r$ by $\lambda_{min} / \lambda_{max}$.
# [The extension](extensions/after_yu_cassandras.ipynb#The-finite-estimator) derives these rules.
# The result has no bias, as the last table shows. Unlike the paper's approximation, it needs
# Poisson arrivals and exponential services.
#
# ### Steps that need no tuning
#
# By default `optimize` uses that estimator. It lengthens a step while the gradient keeps its sign,
# shortens it on overshooting, and averages at the end. This works in any units and from any start,
# here the worst corner, on a sixth of the time that we gave to (14).

# %%
with experiments.poor_estimates_expected():
    tuned = hedging.optimize(
        two, model="discrete", start=(0, 0), horizon=T / 60, seed=run.seed("adaptive")
    )
print(f"found {tuned.thresholds}, exact {experiments.solved(two, 'discrete').thresholds}")

# %% [markdown]
# ### A skewed estimator
#
# That drift of 0.002 troubles the fluid too. A few slow crossings of $B$ carry much of the mean of
# IPA, and most runs see none. Counting the time spent near $B$ in place of crossings
# (`method="smoothed"`) costs a slight bias.

# %% tags=["hide-input", "figure_skew"]
findings.skew(run, two, T)

# %% [markdown]
# ## Your own workcenter
#
# This is the use that the paper proposes: read the gradient from a log of the real system. Give the
# `data` parameter a file with the `time`, `level` and `server_on` after each event, such as
# `data/samples/synthetic_events.csv`, and `data_thresholds` the hedging points that were in force.
# The overflow level, the penalty, and any rates that the log lacks are those of Scenario 1. Without
# a file, that sample stands in, with the paper's values.
#
# The gradient says which way to move. To see whether a whole step would pay, we replay your outages
# under both pairs. The *bootstrap* repeats that on logs pieced together from your own buffering
# periods, which shows how far the answer could move had you recorded another stretch of time.


# %% tags=["table_account", "figure_timeline", "table_your_workcenter"]
def measured(log, thresholds, **options):
    """J and its gradient, from a log that was recorded under these hedging points."""
    return hedging.from_log(log, thresholds=thresholds, **costs, **options)


def replayed_J(log, thresholds):
    """J on the log's outages and rates, had these hedging points been in force."""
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
# A dearer overflow should lower both hedging points. What does a source that can slow down further
# do to them?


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
# buffer is empty, stays off for 30 units of time, and then drains the buffer. By hand, find how
# much the total feed and the time in overflow gain from a unit more of each hedging point.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Follow the pair $d = (d_0, d_1)$ from $(0, 0)$ through the four events.
#
# 1. The level rises through $z_0$, with $a = 12$ and $b = 6$. The delay is $(1/12, 0)$. So the feed
#    gains $(1/2, 0)$, and $d$ becomes $(1/2, 0)$.
# 2. It rises through $B$ at the drift 6, and the overflow gains $d / 6$.
# 3. The server is back. The level falls through $B$ at the drift $-14$, and the overflow gains
#    $d / 14$.
# 4. It falls through $z_1$, with $a = -14$ and $b = -8$. The delay is $(1/28, -1/14)$, and the feed
#    gains $-6$ times that.
#
# In all, the feed gains $(2/7, 3/7)$, and the time in overflow $(5/42, 0)$.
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
run.claim("Exercise 1: the largest error by hand", error, 1e-12, relation="≤")
print("feed", computed[:2].round(4), "overflow", computed[2:].round(4))

# %% [markdown]
# **Exercise 2.** The paper defines z↑ and B↑ for a positive drift, z↓ and B↓ for a negative one,
# and has each at most once between two exogenous events. Perhaps that is its rule for chance
# crossings. Label a discrete path of Scenario 2 in this way, and give it to `ipa`. Is the estimate
# rescued?

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# No. In the heavy regime the drift above $z_1$ is 0.002, which is positive. So a chance crossing of
# $B$ upwards still counts, and (12) gives it the weight $1 / 0.002 = 500$. That weight is right for
# a fluid, which at this drift very seldom crosses $B$. Whole parts cross it often, so the estimate
# is far too large.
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
print(f"dR/dz0 is estimated as {found[0]:.2g}, and is exactly {exact[0]:.2g}")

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
# | Section 2: the model, the policy (1), Figure 1 | [The problem](#The-problem) |
# | Section 3.1: events and periods, Figure 2 | [The idea](#The-idea) |
# | Lemmas 3.1 and 3.2: the throughput's estimator, (8) | [The idea](#The-idea) |
# | The recursion (9) | [Where we differ](#Where-we-differ) |
# | Section 4: the overflow's estimator, (12) | [The idea](#The-idea) |
# | Both estimators at work | [The estimator](#The-estimator) |
# | Assumptions 1 to 3, Lemma 3.3, Theorems 3.1 and 4.1 | [Unbiased](#Why-it-is-unbiased) |
# | Rates that vary, and outages of any law | [Unbiased](#Why-it-is-unbiased) |
# | The proofs, in the appendix and in a report | Not shown: we check their conclusions |
# | Section 5: the exhaustive search, Figures 3 and 4 | [Discrete system](#The-discrete-system) |
# | Section 5: (13), (14), Figures 5 and 6, the seven optima | [Tuning on line](#Tuning-on-line) |
# | Section 5: the equations of reference [4] | Not shown: we solve that model in another way |
# | Section 6: scheduling | [The extension](extensions/after_yu_cassandras.ipynb) |
# | More server states; workcenters in series | Not shown: the paper only names them |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
