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
# # What is one more unit of buffer worth?
#
# A companion to Michael Fu and Xiaolan Xie, *Derivative Estimation for Buffer Capacity of
# Continuous Transfer Lines Subject to Operation-Dependent Failures*, Discrete Event Dynamic
# Systems, doi:10.1023/A:1019759524969. We had the paper's text and captions, but not its images.
#
# **What we found**
#
# - The estimators work as the paper says. Every estimate in Tables 1 and 2 agrees with ours, and
#   ours agree with a numerical solver that uses no simulation. The estimates from the shortest runs
#   are too noisy to be a strong test.
# - We found no error that changes a result. A sign and a pair of labels are misprinted, and one
#   detail of the experiments is not given.
# - The paper's confidence intervals are about 10% narrower than ours. A different, commonly used
#   formula for the half-width would explain this.
# - We add a numerical solution of the second example, and estimators for general distributions and
#   for lines of any length.
#
# **How to read this notebook.** Equations, tables and figures are numbered as in the paper. The
# number after ± is the half-width of a 95% confidence interval. Under each result, a folded section
# contains all its code. The library implements the paper's method in three files: the
# [dynamics](../fluidlib/transfer_line/paper/dynamics.py),
# [IPA](../fluidlib/transfer_line/paper/ipa.py) and [SPA](../fluidlib/transfer_line/paper/spa.py).
#
# **Going further.** [The extension](extensions/after_fu_xie.ipynb) shows why infinitesimal
# perturbation analysis alone is enough for time-dependent failures, and derives our estimator for
# longer lines.
#
# **Contents.** [The problem](#The-problem) · [The IPA estimator](#The-IPA-estimator) ·
# [What IPA misses](#What-IPA-misses) · [Three estimators](#Three-estimators-for-long-runs) ·
# [The estimator in Python](#The-estimator-in-Python) · [The experiments](#The-experiments) ·
# [Where we differ](#Where-we-differ) · [Beyond the paper](#Beyond-the-paper) ·
# [Longer lines](#Longer-lines) · [Your own line](#Your-own-line) · [Try it](#Try-it) ·
# [Running this notebook](#Running-this-notebook) · [Coverage](#Coverage) · [Summary](#Summary)

# %% tags=["parameters"]
seed = 0
scale = "paper"  # or "quick"
out = "build"
replications = 20
data = ""  # a stoppage log with the columns machine, start, end
data_machines = ""  # machine names in flow order, separated by commas; needed for more than two
data_buffers = [600.0]  # as production time at full speed; in seconds if the log has timestamps
data_extra = 0.0  # extra space to evaluate, in the same unit; 0 means about one mean repair time
data_options = {}  # options for reading the log, such as {"dayfirst": True}
# The model
mean_up = 1.0  # Example 1: two identical machines with exponential times
mean_repair = 1.0
capacities = [0.5, 1.0, 2.0]
up1 = "Erlang(2, 1)"  # Example 2
repair1 = "Exponential(1)"
up2 = "Exponential(1)"
repair2 = "Erlang(2, 1)"
capacity = 1.0

# %% tags=["hide-input", "opening"]
from dataclasses import replace
from itertools import count
from math import inf

from fluidlib import traces, transfer_line
from fluidlib.companion.notebook import start
from fluidlib.estimates import Estimate
from fluidlib.laws import Empirical, Erlang, Exponential, Lognormal, Weibull
from fluidlib.transfer_line import Line, Machine
from fluidpapers.fu_xie import experiments, figures, findings, own_data, tables

run = start("fu_xie_transfer_line", globals())
run.check_data()

# %% [markdown]
# ## The problem
#
# Material flows like a fluid through two machines of speed 1, with a buffer between them. Each
# machine works for a random *up time*, fails, and is repaired. While machine 2 is down, the buffer
# fills, and when the buffer is full, machine 1 is *blocked*. While machine 1 is down, the buffer
# drains, and when the buffer is empty, machine 2 is *starved*.
#
# A machine ages only while it works, so a blocked or starved machine cannot fail. Such
# *operation-dependent* failures are generally considered more realistic than time-dependent ones,
# and they make the problem hard. We want $dL/dc$, the derivative of the throughput with respect to
# the buffer capacity. It tells how much output one more unit of buffer would add.
#
# | Symbol | Meaning |
# |---|---|
# | $c$, $x_t$ | the capacity of the buffer, and its level at time $t$ |
# | $X_i$, $Y_i$ | an up time of machine $M_i$, counted only while it works, and a repair time |
# | $\lambda_i$, $\mu_i$ | the failure rate $1 / E[X_i]$ and the repair rate $1 / E[Y_i]$ |
# | $F_i$, $f_i$ | the distribution function and the density of $X_i$ |
# | $G_i$ | the distribution function of $Y_i$ |
# | $h_1 = f_1 / (1 - F_1)$ | the *hazard rate* of machine 1: its failure rate at a given age |
# | $E_2 = \mu_2 / (\lambda_2 + \mu_2)$ | the *efficiency* of machine 2: its throughput if alone |
# | $L_t$, $L$ | the output up to time $t$, divided by $t$; and its limit, the *throughput* |
#
# The paper has two examples. In both, all four *laws* (probability distributions) have the mean 1.
# In **Example 1** all four laws are exponential, and $c$ is 0.5, 1 or 2. In **Example 2**, $c = 1$,
# and $X_1$ and $Y_2$ have two-stage Erlang laws. Each of these is the sum of two exponential times,
# so the hazard rate of machine 1 increases with its age.

# %% tags=["opening"]
plain = Machine(up=Exponential(mean_up), repair=Exponential(mean_repair))
example_1 = [Line([plain, plain], buffers=[c]) for c in capacities]

first = Machine(up=run.law("up1"), repair=run.law("repair1"))
second = Machine(up=run.law("up2"), repair=run.law("repair2"))
example_2 = Line([first, second], buffers=[capacity])
run.uses((example_1, example_2))

# %% tags=["hide-input", "figure_1"]
figures.figure_1(run)

# %% [markdown]
# A run starts with an empty buffer and two new machines. The events are failures (F1, F2), repairs
# (R1, R2), and the buffer becoming full (BF) or empty (BE). In one *cycle*, the buffer goes from
# empty to full, at time $t_H$, and back to empty, at time $t_O$. The next cycle begins when machine
# 1 is repaired.

# %% tags=["hide-input", "figure_2"]
figures.figure_2(run)

# %% [markdown]
# In this path machine 1 is blocked twice: once at the event BF, and once because machine 2 fails
# while the buffer is still full. We call both kinds a *blocking*.
#
# ## The IPA estimator
#
# One could simulate two capacities and subtract the throughputs, but such a finite difference has a
# large variance when the capacities are close. *Infinitesimal perturbation analysis* (IPA) needs
# only one run, the *nominal* path. IPA computes how this path would change if the capacity were
# larger by a tiny amount $\Delta$, assuming that the events keep their order.
#
# Consider Figure 2 with the larger buffer. Machine 1 works $\Delta$ longer before it is first
# blocked. It is then ahead by $\Delta$, so it fails and is repaired $\Delta$ earlier, and the
# starvation of machine 2 is $\Delta$ shorter. The second blocking adds nothing, because the extra
# space is already full. So each completed cycle moves all later events earlier by $\Delta$.

# %% tags=["hide-input", "figure_perturbed"]
figures.figure_perturbed(run)

# %% [markdown]
# For every event, the paper's Theorems 1 and 2 give four perturbations: of the event time, of the
# buffer level, and of each machine's remaining time until its next failure or repair. We check them
# against a second run with a slightly larger buffer.

# %% tags=["hide-input"]
tables.theorem_2(run, example_2)

# %% [markdown]
# If $Q$ cycles are complete by time $t$, the line has gained the time $Q \Delta$, in which it
# produces $L_t\,Q \Delta$. Dividing by $t$ and by $\Delta$ gives
#
# $$\mathrm{IPA} = L_t\,\frac{Q}{t}.$$
#
# Theorems 3 to 5 give three forms of the estimator, which differ in where the run stops. If the run
# stops at a repair of machine 2 (IPA1) or at any event (IPA3), the estimator is asymptotically
# equal to the formula above. If the run stops at a fixed time (IPA2), the estimator is $Q/t$ if
# machine 2 is working at that time, and 0 otherwise.

# %% tags=["hide-input", "figure_ipa_forms"]
figures.figure_ipa_forms(run, example_2)

# %% [markdown]
# IPA1 and IPA3 converge, and IPA2 does not. All three have the same long-run mean, but this mean is
# not the true derivative: IPA is biased.
#
# ## What IPA misses
#
# The events do not always keep their order. At each blocking of a cycle, whether it is the first or
# a later one, machine 1 has worked $\Delta$ longer than in the nominal path, and it may fail in
# that extra time. If its age is $a$, the probability of such a failure is $h_1(a)\,\Delta$.

# %% tags=["hide-input", "figure_7"]
figures.figure_7(run)

# %% [markdown]
# This probability is small, but the effect is not. Machine 1 is now repaired *during* the repair of
# machine 2, when it would have been blocked anyway. A probability of order $\Delta$, multiplied by
# a gain that does not decrease with $\Delta$, contributes to the derivative. But in the limit
# $\Delta \to 0$ the failure occurs on no sample path, so IPA misses this contribution.
#
# The paper's appendix examines every way in which two events can change their order. Only the
# changes at a blocking affect the derivative. They are the paper's case F (iii), which Figure 7
# shows, and its case C, in which the buffer is already full.
#
# *Smoothed perturbation analysis* (SPA) uses conditional expectation, so it does not have to
# observe the rare change of order. At every blocking, SPA adds the probability rate of the change
# multiplied by its effect. The effect is the difference between two continuations of the path:
#
# - the *perturbed path* (PP), in which machine 1 fails just before it would be blocked;
# - the *degenerate nominal path* (DNP), in which machine 1 is blocked with no up time left, and so
#   fails as soon as it works again.
#
# Let $a_k$ be the age of machine 1 at blocking $k$. The estimator of the derivative of $E[L_t]$ is
#
# $$\mathrm{IPA2} + \sum_k h_1(a_k)\,(L_t^{PP,k} - L_t^{DNP,k}). \qquad (1)$$
#
# The paper adds an end effect $v_t / t$, where $|v_t| \le 2$. We omit this term because it is
# exactly 0: by Theorem 2, when an event occurs $\Delta$ earlier within its cycle, machine 2 has
# done $\Delta$ less work at that event. Theorem 6 says that (1) is unbiased if $F_1$ is Lipschitz
# continuous, which means that $X_1$ has a bounded density. Both examples satisfy this condition,
# but a deterministic up time does not. The paper does not simulate (1), so we simulate it for two
# short horizons.

# %% tags=["table_finite_horizon"]
line = experiments.short_case(run, example_2)  # SPA needs a density
unit = experiments.time_unit(line)  # the average of the four mean times: 1 in the paper
short_runs = {
    t: transfer_line.finite_horizon(line, horizon=t, runs=run.size(15_000, 2000), seed=run.seed(t))
    for t in (4 * unit, 10 * unit)
}
tables.table_finite_horizon(run, short_runs)

# %% [markdown]
# Equation (1) agrees with the finite difference between two capacities. Its first term alone does
# not.
#
# ## Three estimators for long runs
#
# If the line has a steady state, the mean of IPA2 converges to the limit of IPA (Lemma 1). So for a
# long run the paper replaces IPA2 by IPA, and outlines why the resulting estimator converges:
#
# $$\frac{dL}{dc} \approx L_t\,\frac{Q}{t} + \sum_k h_1(a_k)\,(L_t^{PP,k} - L_t^{DNP,k}).
# \qquad (2)$$
#
# But simulating PP and DNP to the end of the run, for every blocking, is too expensive.
#
# **SPA0** simulates PP and DNP only until a *regeneration point*: a state from which the future is
# independent of the past. For example, at the end of a starvation the buffer is empty and machine 1
# is new. Only the age of machine 2 depends on the past, and this age does not matter if $X_2$ is
# exponential.

# %% tags=["hide-input", "figure_3"]
figures.figure_3(run)

# %% [markdown]
# At each marked point, one machine is blocked or starved, and the other starts a new up time or a
# new repair. The events BF and BE are not marked, because a repair is then in progress, and its law
# would also have to be exponential. The paper notes that a phase-type up time, such as an Erlang
# one, also gives regeneration points if its current phase is included in the state.
#
# Now let blocking $k$ start at $t_k$, and end when machine 2 is repaired at $t_{k+1}$. Call its
# duration $r_k$. Until $t_{k+1}$, PP and DNP have the same buffer level and the same output. In
# DNP, machine 1 fails at $t_{k+1}$. In PP there are two cases at that time: (i) machine 1 is still
# down, or (ii) it has been repaired. Case (ii) has the probability $G_1(r_k)$.

# %% tags=["hide-input", "figure_4"]
figures.figure_4(run)

# %% [markdown]
# In case (i), machine 1 is under repair in both paths just after $t_{k+1}$. If $Y_1$ is
# exponential, the remaining time of a repair has the same law as a new repair time. The two paths
# can then be made identical, as they are in the figure.

# %% tags=["hide-input", "figure_5"]
figures.figure_5(run)

# %% [markdown]
# In case (ii), PP has one whole extra up time of machine 1, which takes the time $T$, including any
# blockings. SPA1 will use this fact. SPA0 treats both cases in the same way. It simulates two *side
# paths*: piece I of DNP and piece II of PP. Each piece runs from $t_{k+1}$ to the regeneration
# point, which the paper calls sr.

# %% tags=["hide-input", "figure_6"]
figures.figure_6(run)

# %% [markdown]
# After the regeneration point, both paths can continue identically, so that part cancels in the
# difference. Let the pieces have the durations $t_I$ and $t_{II}$, and the outputs $P_I$ and
# $P_{II}$. The net gain from a piece is its output, minus what the line would have produced in the
# same time at the rate $L_t$. So
#
# $$\mathrm{SPA0} = \mathrm{IPA} + \frac{1}{t} \sum_k h_1(a_k)
# \left( L_t\,(t_I - t_{II}) + P_{II} - P_I \right). \qquad (3)$$
#
# **SPA1** needs no extra simulation, but assumes that $Y_1$ and $X_2$ are exponential. Case (i)
# then contributes nothing. In case (ii), PP equals DNP with one inserted portion, which lasts until
# machine 1 fails (Figure 5). Machine 2 ages during this portion, but that does not matter, because
# $X_2$ is exponential. The mean output of the portion is $1/\lambda_1$. The buffer is full
# throughout, so the line produces like machine 2 in isolation, and the duration $T$ of the portion
# has the mean $1/(\lambda_1 E_2)$. The expected net gain is therefore $(1 - L_t/E_2)/\lambda_1$,
# and
#
# $$\mathrm{SPA1}
# = \mathrm{IPA} + \frac{1 - L_t / E_2}{\lambda_1\,t} \sum_k G_1(r_k)\,h_1(a_k). \qquad (4)$$
#
# **SPA2** assumes that all four laws are exponential. The hazard rate is then $\lambda_1$, and
# machine 1 is repaired before machine 2 with probability $\mu_1/(\mu_1 + \mu_2)$. So we only need
# the number of blockings, $N$:
#
# $$\mathrm{SPA2}
# = \mathrm{IPA} + (1 - L_t / E_2)\,\frac{\mu_1}{\mu_1 + \mu_2}\,\frac{N}{t}. \qquad (5)$$
#
# The paper writes $N$ as `#(t, BF)`, and defines it as the number of blocking *states*. So $N$ must
# count both kinds of blocking in Figure 2, and not only the events BF ([Exercise 1](#Try-it)).
#
# ## The estimator in Python
#
# Here is all of SPA1: a discrete-event simulation of the line that records the cycles and the
# blockings, followed by equation (4).


# %% tags=["estimator"]
def spa1(line, horizon, X1, Y1, X2, Y2):
    """One run, with durations from four iterators. Returns the IPA term and the SPA term."""
    one, two = line.machines
    c = line.buffers[0]
    t = x = made = 0.0
    working1, working2, life1 = True, True, next(X1)
    left1, left2 = life1, next(X2)  # the time until each machine's next failure or repair
    cycles, was_full, ages, waits = 0, False, [], []
    while t < horizon:
        blocked = working1 and not working2 and x == c
        starved = working2 and not working1 and x == 0
        if blocked:
            was_full = True
            ages.append(life1 - left1)  # a_k
            waits.append(left2)  # r_k
        if starved and was_full:
            cycles, was_full = cycles + 1, False

        # Advance to the next event. The clock of a blocked or starved machine is stopped.
        inflow, outflow = working1 and not blocked, working2 and not starved
        due = {"M1": inf if blocked else left1, "M2": inf if starved else left2}
        if inflow != outflow:
            due["boundary"] = c - x if inflow else x
        event = min(due, key=due.get)
        dt = due[event]
        t, x, made = t + dt, x + (inflow - outflow) * dt, made + outflow * dt
        left1 = left1 if blocked else left1 - dt
        left2 = left2 if starved else left2 - dt
        if event == "boundary":
            x = c if inflow else 0.0
        elif event == "M1":
            working1 = not working1
            left1 = life1 = next(X1 if working1 else Y1)
        else:
            working2 = not working2
            left2 = next(X2 if working2 else Y2)

    L = made / t
    rate_of_case_ii = (one.repair.cdf(waits) * one.up.hazard(ages)).sum() / t
    return L * cycles / t, rate_of_case_ii * (1 - L / two.efficiency) * one.up.mean


# %% [markdown]
# The library's compiled version should give the same results, within the sampling error.


# %%
def durations(law, *label):
    for block in count():
        yield from law.sample(2000, seed=run.seed(block, *label)).tolist()


def replicated(line, horizon, label):
    """The two terms of `spa1`, from 20 independent runs."""
    laws = [law for machine in line.machines for law in (machine.up, machine.repair)]
    runs = ([durations(law, label, n, k) for k, law in enumerate(laws)] for n in range(20))
    return Estimate.of([spa1(line, horizon, *sources) for sources in runs])


line = experiments.short_case(run, example_2)  # SPA needs a density
unit = experiments.time_unit(line)
ipa, jumps = replicated(line, 4000 * unit, "plain Python")
library = transfer_line.compare_estimators(
    line, horizon=2e4 * unit, spa0=False, seed=run.seed("spa")
)
run.claim("IPA in plain Python agrees with the library", ipa, library.ipa)
run.claim("SPA1 in plain Python agrees with the library", ipa + jumps, library.spa1)
print(f"plain Python: IPA {ipa}, SPA1 {ipa + jumps}")
print(f"the library:  IPA {library.ipa}, SPA1 {library.spa1}")

# %% [markdown]
# ## The experiments
#
# The paper simulates each example for four horizons, with 20 replications each, and applies all its
# estimators. SD is the *symmetric difference*, a central finite difference with common random
# numbers. The paper gives $\Delta c = 0.05$, which we interpret as the capacities $c \pm 0.05$. For
# Example 1 the exact values are known:
#
# $$L = \frac{1 + c}{3 + 2c}, \qquad \frac{dL}{dc} = \frac{1}{(3 + 2c)^2}.$$
#
# The rows marked *exact* give the limit of each column as the horizon tends to infinity. For a
# biased estimator, this limit is not $dL/dc$.
#
# **How the exact solver works.** The solver needs laws of *phase type*, that is, laws composed of
# exponential stages. The current stages of the two machines then form a Markov chain, which
# determines the rate of change of the buffer level. Such a model is a *Markov fluid queue*. The
# stationary density of the level satisfies linear differential equations, and the two boundaries
# (empty and full) have probability masses of their own. At a boundary, the stage of a blocked or
# starved machine does not change. Machine 2 produces at the mean rate $E_2$ while it is not
# starved, so $L = E_2\,(1 - P(\text{starved}))$. The derivative is computed as
# $\mathrm{Im}\,L(c + i\epsilon) / \epsilon$ for a tiny $\epsilon$. This *complex-step derivative*
# involves no subtraction, so it loses no digits to cancellation.


# %% tags=["table_1", "table_2", "table_closing_remark", "figure_gradient"]
def experiment(name, line, unit, horizons=(10**3, 10**4, 10**5, 10**6)):
    options = {"replications": replications, "spa0": experiments.suits_spa0(run, line)}
    found = {}
    lengths = {t: run.size(t, min(t, 10**4)) for t in horizons}
    for t in set(lengths.values()):
        own = run.seed(name, line.buffers[0], t)
        found[t] = transfer_line.compare_estimators(line, horizon=t * unit, seed=own, **options)
    return {t: (length * unit, found[length]) for t, length in lengths.items()}


# %% tags=["table_1", "figure_gradient"]
results_1 = {one: experiment("Table 1", one, unit=experiments.time_unit(one)) for one in example_1}
tables.table_1(run, results_1)

# %% [markdown]
# A horizon ten times as long makes the confidence intervals about three times narrower. SPA1 and
# SPA2 need no second path, yet they are about five times as precise as SD, and also more precise
# than SPA0. With so many 95% confidence intervals, about one in twenty should miss the true value.
# So when we say that two numbers *agree*, we use a wider margin, which is chosen for all our
# comparisons together.

# %% tags=["hide-input", "figure_gradient"]
figures.figure_gradient(run, results_1)

# %% [markdown]
# Four estimators agree with the exact curve. IPA converges to a different curve, and its narrow
# confidence intervals give no sign of this bias.
#
# ### Example 2
#
# Here $Y_1$ and $X_2$ are still exponential, so SPA1 applies, but SPA2 does not.

# %% tags=["table_2"]
results_2 = experiment("Table 2", example_2, unit=experiments.time_unit(example_2))
tables.table_2(run, example_2, results_2)

# %% [markdown]
# SPA2 is 6% too low, and SPA1, SPA0 and SD agree with the exact derivative. The authors could only
# compare the estimators with each other. The exact row confirms their conclusions.
#
# ### The closing remark
#
# In both examples, IPA gives half of the true derivative. The paper warns that this is not a
# general rule, and shows it by halving the mean up time of machine 1.

# %% tags=["table_closing_remark"]
weaker = Line([replace(first, up=first.up.scaled(0.5)), second], [capacity])
results_weaker = experiment("Section 5", weaker, experiments.time_unit(example_2), horizons=[10**5])
tables.table_closing_remark(run, weaker, results_weaker)

# %% [markdown]
# Here IPA gives only 40% of the derivative.
#
# ## Where we differ
#
# ### Two misprints before equation 3
#
# In our copy of the paper, the expression for $L_t^{PP} - L_t^{DNP}$ has a sign that does not
# follow from the preceding line:
#
# $$\text{paper: } \frac{L_t\,(t_I + t_{II}) + P_{II} - P_I}{t}$$
#
# $$\text{ours: } \frac{L_t\,(t_I - t_{II}) + P_{II} - P_I}{t}.$$
#
# Also, one list assigns piece I to PP and piece II to DNP, whereas the text and (3) do the
# opposite. We evaluate both forms of the expression numerically, and run SPA0 with both
# assignments.

# %% tags=["hide-input"]
findings.slips_before_3(run)

# %% [markdown]
# Either misprint may have been introduced when the paper was converted to text.
#
# ### The half-widths
#
# A half-width that is estimated from 20 replications has a relative standard error of about one
# sixth, so a single half-width tells little. We therefore estimate the standard deviation of one
# replication from hundreds of runs, and compute the expected half-width for each horizon. We then
# pool the ratios of the printed half-widths to the expected ones, column by column.
#
# Let $S$ be the sum of the squared deviations of $n$ values from their mean. Our half-width is the
# first formula below, with the quantile of Student's $t$ distribution for $n = 20$. The second
# formula is also common, and gives a half-width that is 9% smaller:
#
# $$2.093\,\sqrt{\frac{S}{n\,(n - 1)}}, \qquad 1.96\,\frac{\sqrt{S}}{n}.$$
#
# The half-widths also indicate how the authors ran SPA0 and SD. Each can be run in two ways, which
# give different half-widths.

# %% tags=["hide-input", "table_half_widths"]
findings.half_widths(run)

# %% [markdown]
# The discrepancy also appears in the column $L_t$, so it does not come from a gradient estimator.
# In that column it tends to be larger than the second formula explains, so the formula may not be
# the only reason. The scorecard's pooled test uses a wider margin than a 95% confidence interval,
# and may accept a discrepancy this small. None of this affects the paper's estimates or its
# conclusions.
#
# ## Beyond the paper
#
# ### Why IPA gives half of the gradient
#
# For exponential laws, our solver shows that the fraction of the gradient that IPA captures does
# not depend on $c$. The results fit the following formula, which we have not proved:
#
# $$\frac{\mathrm{IPA}}{dL/dc} = \frac{\mu_1 + \mu_2}{\lambda_1 + \lambda_2 + \mu_1 + \mu_2}.$$

# %% tags=["hide-input", "table_ipa_share"]
tables.ipa_share(run, example_2)

# %% [markdown]
# For two identical machines, this fraction is their efficiency. So IPA misses 10% of the gradient
# if each machine in isolation is down 10% of the time.
#
# ### Any laws
#
# The paper leaves open how to evaluate the effect of a blocking without a regeneration point. Our
# solution is to simulate PP and DNP with *common random numbers*. The next repair of machine 2 that
# blocks machine 1 in DNP also blocks it in PP, because machine 1 is never behind in PP. At the end
# of that repair, both paths have the same output and are in the same state. So they differ only by
# the time $s_k$ that PP has saved.

# %% tags=["hide-input", "figure_paired"]
figures.figure_paired(run)

# %% [markdown]
# In that time the line produces $L_t\,s_k$, so (2) becomes
#
# $$\frac{dL}{dc} \approx \mathrm{IPA} + \frac{L_t}{t} \sum_k h_1(a_k)\,s_k.$$
#
# This estimator is `method="paired"`. It requires only that $X_1$ has a density. Below we apply it
# to laws that give no regeneration point, and compare it with a finite difference.

# %%
ageing = Machine(up=Weibull(shape=2, scale=1.5), repair=Lognormal(mean=0.7, cv=1))
erratic = Machine(up=Lognormal(mean=2, cv=0.8), repair=Weibull(shape=1.5, scale=1))
general = Line([ageing, erratic], buffers=[1])

paired = transfer_line.estimate(general, horizon=run.size(5e4, 1e4), seed=run.seed("paired"))
other = transfer_line.compare_estimators(
    general, horizon=run.size(2e5, 2e4), spa0=False, seed=run.seed("SD")
)
run.claim("General laws: the paired method agrees with SD", paired.gradient[0], other.difference)
print(f"{paired.method} {paired.gradient[0]}, SD {other.difference}, SPA1 {other.spa1}")

# %% [markdown]
# The paired estimator agrees with SD. SPA1 does not, because its assumptions are violated. By
# default, `estimate` uses the first of SPA2, SPA1, `paired` and `longest_path` that is valid for
# the line, and a finite difference if none is. The next table shows the cost of each method for
# Example 2. The next section explains `longest_path`.

# %% tags=["table_work"]
lengths = {"auto": 3e4, "paired": 6e4, "longest_path": 7e4, "spa0": 1e4, "difference": 3e5}
by_method = {}
n = run.size(48, 20)
for method in experiments.usable(run, example_2, lengths):  # all five, for the paper's line
    horizon = lengths[method] * run.size(1, 0.1) * experiments.time_unit(example_2)
    found = transfer_line.estimate(
        example_2, method=method, horizon=horizon, replications=n, seed=run.seed(method)
    )
    by_method.setdefault(found.method, found)
tables.table_work(run, example_2, by_method)

# %% [markdown]
# The paper's SPA1 needs the fewest events. The paired side paths, with common random numbers, need
# dozens of times fewer events than the independent side paths of SPA0.
#
# ## Longer lines
#
# A machine ages in proportion to its output, so it fails at fixed values of its cumulative output,
# whatever the buffer capacities are. The time that the line needs to produce a given amount is then
# the length of a longest path, as in project scheduling. This *critical path* runs along one
# machine at a time, and includes that machine's repairs. It steps downstream where a machine was
# starved, and upstream where a machine was blocked.

# %% tags=["figure_critical_path", "figure_losses"]
four = Line(
    [
        Machine(up=Weibull(2.5, 20), repair=Lognormal(3, 0.7), speed=1.1),
        Machine(up=Weibull(1.2, 30), repair=Lognormal(6, 0.7), speed=1.2),
        Machine(up=Exponential(25), repair=Lognormal(4, 0.7), speed=1.0),
        Machine(up=Weibull(1.5, 15), repair=Lognormal(2, 0.7), speed=1.15),
    ],
    buffers=[4, 2, 4],
)
figures.figure_critical_path(run, four)

# %% [markdown]
# Read the critical path backwards from its end. Wherever the current machine had been waiting, the
# path steps to the repair that caused the wait. In effect, a machine also waits while a slower
# neighbour limits its speed at a full or an empty buffer. This explains the steps that have no
# blocked or starved bar beside them. A repair that is not on the critical path cost no output.
#
# Now read the critical path forwards. Each step upstream ends a blocking, and skips an amount of
# work equal to the capacity of the buffer. So the number of these steps determines the time that
# one more unit of that buffer saves, as $Q$ did for two machines. This count is the IPA estimator.
# It is also the solution of a dual linear program, as in Zhang and Chan's paper.
#
# The count misses Fu and Xie's SPA term: with more buffer space, a machine may fail at a time when
# it would otherwise have been blocked. The effect of such a failure is the amount by which the
# longest path becomes shorter. A second pass, backwards in time, gives this effect for all
# blockings at once. In this way [one run](../fluidlib/transfer_line/beyond/longest_path.py) gives
# the gradient for every buffer, for any machine speeds.
# [The extension](extensions/after_fu_xie.ipynb#The-critical-path) works through one path by hand,
# and derives the effect and the rate of such a failure.

# %% tags=["figure_losses"]
options = {"horizon": run.size(1e5, 3e4), "seed": run.seed("four")}
slopes = transfer_line.estimate(four, **options)
shares = transfer_line.estimate(four, gradient=False, **options)
figures.figure_losses(run, four, shares, slopes)

# %% [markdown]
# The upstream machines are mainly blocked, and the downstream machines are mainly starved. The
# repairs of machines 2 and 3 cost the most output, and enlarging the buffer between them gains the
# most. `transfer_line.optimize` follows these gradients until one more unit of space has the same
# value in every buffer.
#
# ## Your own line
#
# Set the `data` parameter to a log of stoppages, such as `data/samples/synthetic_stoppages.csv`.
# This section then shows the log's *account*, which says how every row was used, its timeline, and
# the chart above for that line. Without a file, the notebook uses that sample. Up times must be
# working time: if they include hours spent blocked, starved or off shift, a machine looks more
# reliable than it is. [The guide](../docs/your-data.md) describes the `data_options` that correct
# for this.
#
# Would a larger buffer be worth its cost? The simulation error can be made as small as we like, but
# a log of a few hundred stoppages has a sampling error of its own. The *bootstrap* resamples your
# log, and repeats the calculation on each resample with common random numbers. The spread of the
# results gives a confidence interval that includes the sampling error of the data.


# %% tags=["table_account", "figure_timeline", "figure_your_laws", "figure_your_losses", "table_your_line"]
def now_and_gain(log):
    """The throughput and the gain from the extra space, with the log's empirical laws."""
    machines = [Machine(own_data.observed_up(r), Empirical(r.repair)) for r in log.values()]
    short = {"gradient": False, "horizon": 1e4 / question.line.failure_rate, "replications": 6}
    now, later = (
        transfer_line.estimate(
            Line(machines, one.buffers), seed=run.seed("CRN"), **short
        ).throughput
        for one in (question.line, question.larger)
    )
    return [now, later - now]


with run.noting_warnings():
    log = own_data.the_log(run)
    question = own_data.own_line(run, log)
    ranges = traces.bootstrap(now_and_gain, log, resamples=run.size(200, 99), seed=seed)
    own_data.answer(run, log, question, ranges)

# %% [markdown]
# ## Try it
#
# *Exercise 2 also needs the cells of [The estimator in Python](#The-estimator-in-Python).*
#
# How large is the bias of an estimator when its assumptions do not hold? The figure starts from the
# paper's Example 2, and lets you change machine 1. An Erlang law with one stage is exponential, and
# more stages make a time less variable. Find a setting for which SPA1 is biased, and one for which
# IPA is nearly unbiased.


# %% tags=["figure_explore"]
def tendencies(mean_up_time=1.0, up_time_stages=2, mean_repair_time=1.0, repair_stages=1):
    changed = Machine(Erlang(up_time_stages, mean_up_time), Erlang(repair_stages, mean_repair_time))
    return figures.limit_curves(Line([changed, Machine(Exponential(1), Erlang(2, 1))], [1]))


run.explore(
    tendencies,
    "The limits of three of the paper's estimators, from the exact solver.",
    mean_up_time=[0.25, 0.5, 1, 2, 4],
    up_time_stages=[1, 2, 3, 5],
    mean_repair_time=[0.1, 0.25, 0.5, 1, 2],
    repair_stages=[1, 2, 3, 5],
)

# %% [markdown]
# **Exercise 1.** Compute SPA2 yourself from one `transfer_line.sample_path` of Example 1 with
# $c = 1$, where $dL/dc = 0.04$. What do you get if $N$ counts only the events BF?

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Here $E_2 = 1/2$ and $\mu_1 / (\mu_1 + \mu_2) = 1/2$, so (5) is
# $L_t\,Q / t + (1 - 2 L_t)\,N / (2 t)$. A blocking is a row of the path in which machine 1 is up,
# machine 2 is down and the buffer is full. Counting those rows gives 0.04.
#
# Counting only the events BF misses case C, in which machine 2 fails while the buffer is already
# full. Here case C accounts for half of all blockings, and the blockings contribute half of the
# gradient. So a quarter of the gradient is lost, and the result is 0.03.
#
# </details>

# %% tags=["solution"]
# The solution in code
exponential = Line([Machine(Exponential(1), Exponential(1))] * 2, buffers=[1])
estimates = []
for n in range(10):
    path = transfer_line.sample_path(exponential, horizon=4000, seed=run.seed("count", n))
    L = path["output"].iloc[-1] / 4000
    Q = transfer_line.sensitivities(path)["cycles"].max()
    blockings = path["up_1"] & ~path["up_2"] & (path["level_1"] == 1)
    counts = blockings.sum(), (path["event"] == "BF").sum()
    estimates.append([(L * Q + (1 - L / 0.5) * 0.5 * N) / 4000 for N in counts])
every_blocking, only_bf = Estimate.of(estimates)
run.claim("Exercise 1: SPA2 with every blocking is unbiased", every_blocking, 1 / (3 + 2 * 1) ** 2)
print(f"every blocking {every_blocking}, the events BF alone {only_bf}")

# %% [markdown]
# **Exercise 2.** SPA1 treats the two machines differently. But a line has the same throughput when
# it is reversed, because empty space flows backwards through the line in the same way as material
# flows forwards. Take exponential up times, an Erlang $Y_1$ and an exponential $Y_2$, so that SPA1
# is biased. How can you still use `spa1` to get the correct gradient?

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# SPA1 needs $Y_1$ and $X_2$ to be exponential, and assumes nothing about $Y_2$. Exchange the two
# machines. The Erlang repair is then $Y_2$, so SPA1 is unbiased. The reversed line has the same
# throughput at every capacity, and therefore the same gradient. When you compare with the exact
# value, remember that one 95% confidence interval in twenty misses it.
#
# </details>

# %% tags=["solution"]
# The solution in code
regular = Machine(Exponential(1), Erlang(4, 1))
usual = Machine(Exponential(1), Exponential(1))
forwards = Line([regular, usual], [1])
backwards = Line([usual, regular], [1])
biased, right = (sum(replicated(one, 2000, "reversed")) for one in (forwards, backwards))
truth = transfer_line.exact(forwards).gradient[0]
run.claim("Exercise 2: SPA1 on the reversed line is unbiased", right, truth)
print(f"forwards {biased}, reversed {right}, exact {truth:.4f}")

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
# | Section 1: time-dependent failures | [The extension](extensions/after_fu_xie.ipynb) |
# | Section 2: the model, Figures 1 and 2 | [The problem](#The-problem) |
# | Section 3, Theorems 1 to 5: IPA | [The IPA estimator](#The-IPA-estimator) |
# | Appendix: the critical event changes, Figure 7 | [What IPA misses](#What-IPA-misses) |
# | Equation (1); Theorem 6 and its condition | [What IPA misses](#What-IPA-misses) |
# | Section 4.1: (2), (3), Figures 3 to 6 | [Three estimators](#Three-estimators-for-long-runs) |
# | Section 4.2: (4) and (5) | [Three estimators](#Three-estimators-for-long-runs) |
# | Lemma 1: the limit of IPA | Column IPA, in [the experiments](#The-experiments) |
# | Section 5: Tables 1 and 2, the closing remark | [The experiments](#The-experiments) |
# | The proofs | Not shown: the details for Theorems 1 and 6 are in a report that we have not seen |
# | SPA for runs that stop at an event | Not shown: the paper only says that it is analogous |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
