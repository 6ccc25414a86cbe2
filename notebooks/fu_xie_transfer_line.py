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
# - The estimators work as the paper says. Every estimate of Tables 1 and 2 agrees with ours, and
#   ours with a solver that needs no simulation. The shortest runs are too noisy to show much.
# - We found no error that changes a result. A sign and a pair of labels are misprinted, and one
#   detail of the experiments is not given.
# - The printed intervals are about a tenth narrower than ours. Another common formula for them
#   would account for that.
# - We add a numerical solution of the second example, and estimators for any laws and any length.
#
# **How to read it.** Numbered equations, tables and figures keep the paper's numbers, and ± is half
# the width of a 95% interval. The fold under a result has all its code. The library's form of the
# method is in its [dynamics](../fluidlib/transfer_line/paper/dynamics.py),
# [IPA](../fluidlib/transfer_line/paper/ipa.py) and [SPA](../fluidlib/transfer_line/paper/spa.py).
#
# **Going further.** [The extension](extensions/after_fu_xie.ipynb) shows why IPA alone works for
# time-dependent failures, and derives our estimator for longer lines.
#
# **Contents.** [The problem](#The-problem) · [The obvious estimator](#The-obvious-estimator) ·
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
data_machines = ""  # their names in the order of flow, with commas; needed for more than two
data_buffers = [600.0]  # in time at full speed: seconds, if the log has timestamps
data_extra = 0.0  # more space to ask about, in the same unit; 0 means about one mean repair
data_options = {}  # for the reader, such as {"dayfirst": True}
# The model
mean_up = 1.0  # Example 1: two equal machines with exponential times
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
# machine works for a random time, fails, and is repaired. While machine 2 is down the buffer fills,
# and once it is full machine 1 is *blocked*. While machine 1 is down it drains, and once it is
# empty machine 2 is *starved*.
#
# A machine wears only while it works, so a blocked or starved one cannot fail. Such
# *operation-dependent* failures are commonly held to be the more realistic kind, and they are what
# makes the problem hard. We want $dL/dc$: the output that one more unit of buffer would buy.
#
# | Symbol | Meaning |
# |---|---|
# | $c$, $x_t$ | the buffer's capacity, and its level at the time $t$ |
# | $X_i$, $Y_i$ | an up time of machine $M_i$, counted while it works, and a repair time |
# | $\lambda_i$, $\mu_i$ | one over the mean of $X_i$, and of $Y_i$ |
# | $F_i$, $f_i$, $G_i$ | the distribution function and density of $X_i$; that function for $Y_i$ |
# | $h_1 = f_1 / (1 - F_1)$ | machine 1's *hazard*: its rate of failing, at a given age |
# | $E_2 = \mu_2 / (\lambda_2 + \mu_2)$ | the share of time for which machine 2 would work alone |
# | $L_t$, $L$ | the output up to $t$, over $t$; and its limit, the *throughput* |
#
# The paper has two examples, and in both all four means are 1. In **Example 1** all times are
# exponential, and $c$ is 0.5, 1 or 2. In **Example 2**, $c = 1$, and $X_1$ and $Y_2$ are two-stage
# Erlang: each is the sum of two exponential times, so machine 1 ages.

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
# A run starts empty, with both machines new. Its events are failures (F1, F2), repairs (R1, R2),
# and the buffer becoming full (BF) or empty (BE). A *cycle* takes the buffer from empty to full, at
# the time $t_H$, and back to empty, at $t_O$. The next one begins when machine 1 is repaired.

# %% tags=["hide-input", "figure_2"]
figures.figure_2(run)

# %% [markdown]
# Machine 1 is blocked twice here: once from BF, and once because machine 2 fails while the buffer
# is still full. Both count as *blockings* in what follows.
#
# ## The obvious estimator
#
# One could simulate two capacities and subtract, but a small difference of noisy numbers is very
# noisy. *Infinitesimal perturbation analysis* (IPA) needs only one run. It asks how this *nominal*
# path would change if the buffer were larger by a tiny $\Delta$, and the events kept their order.
#
# Follow Figure 2. Machine 1 works $\Delta$ longer before it is first blocked. It is then $\Delta$
# ahead, so it fails and is repaired $\Delta$ earlier, and machine 2 is starved for $\Delta$ less.
# The second blocking adds nothing, as the extra space is already filled. So each completed cycle
# moves all later events $\Delta$ earlier.

# %% tags=["hide-input", "figure_perturbed"]
figures.figure_perturbed(run)

# %% [markdown]
# The paper's Theorems 1 and 2 give, for every event, the shift of its time, of the level, and of
# the time left on each machine's clock. We check them against a second run with a larger buffer.

# %% tags=["hide-input"]
tables.theorem_2(run, example_2)

# %% [markdown]
# With $Q$ cycles completed by the time $t$, the line has gained the time $Q \Delta$, in which it
# makes $L_t\,Q \Delta$. Dividing by $t$ and by $\Delta$ gives
#
# $$\mathrm{IPA} = L_t\,\frac{Q}{t}.$$
#
# Theorems 3 to 5 give three forms, by where the run stops. Stopped at a repair of machine 2 (IPA1)
# or at any event (IPA3), the estimate tends to this. Stopped at a fixed time (IPA2), it is $Q/t$ if
# machine 2 happens to be working then, and 0 if not.

# %% tags=["hide-input", "figure_ipa_forms"]
figures.figure_ipa_forms(run, example_2)

# %% [markdown]
# IPA1 and IPA3 settle, and IPA2 never does. All three have the same mean, and it is the wrong one.
#
# ## What IPA misses
#
# Events do not always keep their order. At each blocking of a cycle, first or later, machine 1 has
# worked $\Delta$ longer than in the nominal path, and it may fail in that extra time. At the age
# $a$, the chance is $h_1(a)\,\Delta$.

# %% tags=["hide-input", "figure_7"]
figures.figure_7(run)

# %% [markdown]
# The chance is small, but the effect is not. Machine 1's repair now runs *during* that of machine
# 2, when it would have stood idle anyway. A chance of the order of $\Delta$, times a gain that does
# not shrink with $\Delta$, adds to the derivative. Yet as $\Delta \to 0$ no path ever shows it.
#
# The paper's appendix goes through every way in which two events can trade places. Only those at a
# blocking matter: its case F (iii), which Figure 7 shows, and its case C, at a buffer already full.
#
# *Smoothed perturbation analysis* (SPA) does not wait for the rare change. At every blocking it
# adds the change's rate times its effect. The effect is the gap between two continuations:
#
# - the *perturbed path* (PP), in which machine 1 fails just before it would be blocked;
# - the *degenerate nominal path* (DNP), in which it is blocked with no life left, and so fails as
#   soon as it works again.
#
# With $a_k$ machine 1's age at the blocking $k$, the estimator of the derivative of $E[L_t]$ is
#
# $$\mathrm{IPA2} + \sum_k h_1(a_k)\,(L_t^{PP,k} - L_t^{DNP,k}). \qquad (1)$$
#
# The paper adds an end effect $v_t / t$, and bounds $v_t$ by 2. We leave it out because it is
# exactly 0: by Theorem 2, an event that comes $\Delta$ earlier within its cycle finds machine 2
# with $\Delta$ less work done. Theorem 6 says that (1) is unbiased if $F_1$ is Lipschitz
# continuous, which means that $X_1$ has a bounded density. Both examples have; an up time of fixed
# length has not. The paper does not simulate (1), so we do, at two short horizons.

# %% tags=["table_finite_horizon"]
line = experiments.short_case(run, example_2)  # SPA needs a density
unit = experiments.time_unit(line)  # the mean of the four means: 1 in the paper
short_runs = {
    t: transfer_line.finite_horizon(line, horizon=t, runs=run.size(15_000, 2000), seed=run.seed(t))
    for t in (4 * unit, 10 * unit)
}
tables.table_finite_horizon(run, short_runs)

# %% [markdown]
# Equation (1) agrees with the difference of two capacities, and its first term alone does not.
#
# ## Three estimators for long runs
#
# If there is a steady state, IPA2's mean tends to the limit of IPA (Lemma 1). So for a long run the
# paper puts IPA in its place, and outlines why the result converges:
#
# $$\frac{dL}{dc} \approx L_t\,\frac{Q}{t} + \sum_k h_1(a_k)\,(L_t^{PP,k} - L_t^{DNP,k}).
# \qquad (2)$$
#
# But following PP and DNP to the end, at every blocking, costs too much.
#
# **SPA0** follows them only to a *regeneration point*: a state from which the future does not
# depend on the past. At the end of a starvation, say, the buffer is empty and machine 1 is new.
# Only machine 2's age is left from the past, and that does not matter if $X_2$ is exponential.

# %% tags=["hide-input", "figure_3"]
figures.figure_3(run)

# %% [markdown]
# At each marked point one machine stands idle at a wall of the buffer, and the other starts a new
# up time or repair. BF and BE are not marked: a repair is then under way, and would have to be
# exponential too. The paper notes that an up time made of exponential phases, such as an Erlang
# one, will also do if its phase is counted in the state.
#
# Now let the blocking $k$ last from $t_k$ until machine 2 is repaired at $t_{k+1}$, for the time
# $r_k$. Until then PP and DNP have the same level and the same output. At $t_{k+1}$ machine 1 fails
# in DNP. In PP there are two cases: it is (i) still down, or (ii) repaired, which has the chance
# $G_1(r_k)$.

# %% tags=["hide-input", "figure_4"]
figures.figure_4(run)

# %% [markdown]
# In case (i) both paths leave $t_{k+1}$ with machine 1 in repair. If $Y_1$ is exponential, what is
# left of a repair is as long as a new one, so the two can be made identical, as they are here.

# %% tags=["hide-input", "figure_5"]
figures.figure_5(run)

# %% [markdown]
# In case (ii) PP has a whole life of machine 1 in hand, which lasts for the time $T$. SPA1 will
# make use of that. SPA0 treats both cases alike: it simulates a piece I of DNP and a piece II of
# PP, each from $t_{k+1}$ to the regeneration point, which the paper calls sr.

# %% tags=["hide-input", "figure_6"]
figures.figure_6(run)

# %% [markdown]
# What follows that point can be the same in both, and drops out. Let the pieces take the times
# $t_I$ and $t_{II}$, and make the amounts $P_I$ and $P_{II}$. A piece is worth what it makes, less
# the $L_t$ a unit of time that the line would have made anyway. So
#
# $$\mathrm{SPA0} = \mathrm{IPA} + \frac{1}{t} \sum_k h_1(a_k)
# \left( L_t\,(t_I - t_{II}) + P_{II} - P_I \right). \qquad (3)$$
#
# **SPA1** needs no extra simulation, if $Y_1$ and $X_2$ are exponential. Case (i) is then worth
# nothing. In case (ii), PP is DNP with one portion inserted, which lasts until machine 1 fails
# (Figure 5). Machine 2 has aged by then, which does not matter, as $X_2$ is exponential. The
# portion makes $1/\lambda_1$ on average. The buffer is full throughout, so the line runs like
# machine 2 alone, and the portion's mean length $T$ is $1/(\lambda_1 E_2)$. Its worth is therefore
# $(1 - L_t/E_2)/\lambda_1$, and
#
# $$\mathrm{SPA1}
# = \mathrm{IPA} + \frac{1 - L_t / E_2}{\lambda_1\,t} \sum_k G_1(r_k)\,h_1(a_k). \qquad (4)$$
#
# **SPA2** is for four exponential laws. The hazard is then $\lambda_1$, and machine 1 wins the race
# of the two repairs with the chance $\mu_1/(\mu_1 + \mu_2)$. So we only count the $N$ blockings:
#
# $$\mathrm{SPA2}
# = \mathrm{IPA} + (1 - L_t / E_2)\,\frac{\mu_1}{\mu_1 + \mu_2}\,\frac{N}{t}. \qquad (5)$$
#
# The paper writes $N$ as `#(t, BF)`, and defines it as the number of blocking *states*. Take care
# to count both kinds that Figure 2 shows, and not only the events BF ([Exercise 1](#Try-it)).
#
# ## The estimator in Python
#
# Here is SPA1 in full: an event simulation of the line, two counts, and equation (4).


# %% tags=["estimator"]
def spa1(line, horizon, X1, Y1, X2, Y2):
    """One run, on durations from the four iterators. Returns IPA, and SPA's term to add to it."""
    one, two = line.machines
    c = line.buffers[0]
    t = x = made = 0.0
    working1, working2, life1 = True, True, next(X1)
    left1, left2 = life1, next(X2)  # until each machine's next failure or repair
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

        # Flow until the next event. The clock of a blocked or starved machine stands still.
        inflow, outflow = working1 and not blocked, working2 and not starved
        due = {"M1": inf if blocked else left1, "M2": inf if starved else left2}
        if inflow != outflow:
            due["wall"] = c - x if inflow else x
        event = min(due, key=due.get)
        dt = due[event]
        t, x, made = t + dt, x + (inflow - outflow) * dt, made + outflow * dt
        left1 = left1 if blocked else left1 - dt
        left2 = left2 if starved else left2 - dt
        if event == "wall":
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
# The library's compiled version should agree.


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
# The paper runs each example to four horizons, 20 times, and applies all its estimators. SD is the
# *symmetric difference* of two runs on the same random numbers. The paper gives $\Delta c = 0.05$,
# which we read as $c \pm 0.05$. In Example 1 the truth is known:
#
# $$L = \frac{1 + c}{3 + 2c}, \qquad \frac{dL}{dc} = \frac{1}{(3 + 2c)^2}.$$
#
# Our rows marked *exact* give what each column tends to in an endless run, which for a biased
# estimator is not $dL/dc$.
#
# **How the exact solver works.** It needs laws of *phase type*, that is, made of exponential
# stages. The pair of stages that the machines are in is then a Markov chain, and sets the rate at
# which the level moves. Such a model is a *Markov fluid queue*. The long-run density of its level
# solves linear differential equations, and the two walls hold probabilities of their own. At a wall
# the idle machine's stages stand still. Machine 2 makes $E_2$ per unit of the time in which it is
# not starved, so $L = E_2\,(1 - P(\text{starved}))$. The derivative is
# $\mathrm{Im}\,L(c + i\epsilon) / \epsilon$ for a tiny $\epsilon$. This *complex step* subtracts
# nothing, and so loses no digits.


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
# Each tenfold horizon narrows the intervals about threefold. SPA1 and SPA2 are about five times as
# precise as SD, and more so than SPA0, with no second path. Of so many 95% intervals, about one in
# twenty should miss. So when we say that two numbers *agree*, we mean within a wider margin, which
# is set for all our comparisons together.

# %% tags=["hide-input", "figure_gradient"]
figures.figure_gradient(run, results_1)

# %% [markdown]
# Four estimators find the true curve. IPA finds another, with narrow intervals that give no hint of
# it.
#
# ### Example 2
#
# Here $Y_1$ and $X_2$ are still exponential, so SPA1 applies, but SPA2 does not.

# %% tags=["table_2"]
results_2 = experiment("Table 2", example_2, unit=experiments.time_unit(example_2))
tables.table_2(run, example_2, results_2)

# %% [markdown]
# SPA2 is 6% too low, and SPA1, SPA0 and SD are right. The authors could only compare the estimators
# with each other, and the exact row confirms what they concluded.
#
# ### The closing remark
#
# In both examples IPA is half the truth. The paper warns that this is no general rule, and shows it
# by halving machine 1's mean up time.

# %% tags=["table_closing_remark"]
weaker = Line([replace(first, up=first.up.scaled(0.5)), second], [capacity])
results_weaker = experiment("Section 5", weaker, experiments.time_unit(example_2), horizons=[10**5])
tables.table_closing_remark(run, weaker, results_weaker)

# %% [markdown]
# Here IPA finds only 40%.
#
# ## Where we differ
#
# ### Two slips before equation 3
#
# Our copy of the paper has a sign in $L_t^{PP} - L_t^{DNP}$ that the line above it does not lead
# to:
#
# $$\text{paper: } \frac{L_t\,(t_I + t_{II}) + P_{II} - P_I}{t}$$
#
# $$\text{ours: } \frac{L_t\,(t_I - t_{II}) + P_{II} - P_I}{t}.$$
#
# And one list gives piece I to PP and piece II to DNP, where the text and (3) do the opposite. We
# put numbers into both forms of the line, and run SPA0 with both sets of labels.

# %% tags=["hide-input"]
findings.slips_before_3(run)

# %% [markdown]
# Either may come from the conversion of the paper to text.
#
# ### The half-widths
#
# One half-width from 20 replications is itself uncertain by a sixth, so no single one tells much.
# We measure the scatter of one replication from hundreds of runs, work out the half-width to expect
# at each horizon, and pool the printed ones by column.
#
# From $n$ values with the sum of squared deviations $S$, our half-width is the first of these, with
# Student's quantile for $n = 20$. The second is also common, and is 9% less:
#
# $$2.093\,\sqrt{\frac{S}{n\,(n - 1)}}, \qquad 1.96\,\frac{\sqrt{S}}{n}.$$
#
# The half-widths also tell how the authors ran SPA0 and SD, since we can try each in two ways.

# %% tags=["hide-input", "table_half_widths"]
findings.half_widths(run)

# %% [markdown]
# The gap shows in $L_t$ too, so it does not come from an estimator. There it tends to be wider than
# the second formula explains, so that may not be the whole reason. The scorecard's pooled test asks
# for more than a 95% interval, and may let so small a gap pass.
# None of this touches the paper's estimates or its conclusions.
#
# ## Beyond the paper
#
# ### Why IPA finds a half
#
# With exponential laws, our solver finds that IPA's share of the gradient does not depend on $c$.
# We have not proved it, but it is
#
# $$\frac{\mathrm{IPA}}{dL/dc} = \frac{\mu_1 + \mu_2}{\lambda_1 + \lambda_2 + \mu_1 + \mu_2}.$$

# %% tags=["hide-input", "table_ipa_share"]
tables.ipa_share(run, example_2)

# %% [markdown]
# For two equal machines that is their efficiency: IPA misses 10% if they are down 10% of the time.
#
# ### Any laws
#
# The paper leaves open how to price a blocking without a regeneration point. Run PP and DNP on the
# *same* random numbers. The next repair of machine 2 that blocks DNP also blocks PP, whose machine
# 1 is never behind. At its end both have made the same, and are in the same state, so they differ
# only by the time $s_k$ that PP has saved.

# %% tags=["hide-input", "figure_paired"]
figures.figure_paired(run)

# %% [markdown]
# In that time the line makes $L_t\,s_k$, so (2) becomes
#
# $$\frac{dL}{dc} \approx \mathrm{IPA} + \frac{L_t}{t} \sum_k h_1(a_k)\,s_k.$$
#
# This is `method="paired"`, and it needs only a density for $X_1$. Here it is on laws that have no
# regeneration point, beside a difference.

# %%
ageing = Machine(up=Weibull(shape=2, scale=1.5), repair=Lognormal(mean=0.7, cv=1))
erratic = Machine(up=Lognormal(mean=2, cv=0.8), repair=Weibull(shape=1.5, scale=1))
general = Line([ageing, erratic], buffers=[1])

paired = transfer_line.estimate(general, horizon=run.size(5e4, 1e4), seed=run.seed("paired"))
other = transfer_line.compare_estimators(
    general, horizon=run.size(2e5, 2e4), spa0=False, seed=run.seed("SD")
)
run.claim("Weibull and lognormal laws: paired equals SD", paired.gradient[0], other.difference)
print(f"{paired.method} {paired.gradient[0]}, SD {other.difference}, SPA1 {other.spa1}")

# %% [markdown]
# It agrees with SD, where SPA1, whose assumptions fail, does not. By default `estimate` takes the
# first of SPA2, SPA1, `paired` and `longest_path` that is sound for the line, and otherwise a
# difference. This is what each costs on Example 2; `longest_path` is the subject of the next
# section.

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
# The paper's SPA1 needs the fewest events. Side paths on shared numbers need dozens of times fewer
# than SPA0's independent ones.
#
# ## Longer lines
#
# A machine wears by its output, so its failures lie at fixed points of that output, whatever the
# buffers are. The time that a line needs to make a given amount is then the length of a longest
# path, as in a project plan. This *critical path* runs along one machine and collects its repairs.
# It steps downstream where a machine was starved, and upstream where one was blocked.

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
# Read the path backwards from its end. Where its machine had been waiting, it steps to the repair
# that caused the wait. A machine also waits, in effect, while a slower neighbour holds it back at a
# full or an empty buffer. That explains the steps with no blocked or starved bar beside them. A
# repair that the path does not touch cost no output.
#
# Now read the path forwards. Each step upstream ends a blocking, and skips one buffer's worth of
# work. So the number of those steps gives the time that one more unit of that buffer saves, as $Q$
# did for two machines. This is IPA. The count is also a dual solution, as in Zhang and Chan's
# paper.
#
# Fu and Xie's term is what the count misses: a machine with more room may fail where it would have
# been blocked. The effect of that is how much the longest path shortens. A second pass, backwards
# in time, gives it for all blockings at once. In this way
# [one run](../fluidlib/transfer_line/beyond/longest_path.py) gives every gradient, at any speeds.
# [The extension](extensions/after_fu_xie.ipynb#The-critical-path) works one path by hand, and
# derives the effect and the rate of such a failure.

# %% tags=["figure_losses"]
options = {"horizon": run.size(1e5, 3e4), "seed": run.seed("four")}
slopes = transfer_line.estimate(four, **options)
shares = transfer_line.estimate(four, gradient=False, **options)
figures.figure_losses(run, four, shares, slopes)

# %% [markdown]
# Machines early in the line are blocked and late ones starved. The repairs of machines 2 and 3 cost
# the most, and the buffer between them is the one to enlarge.
# `transfer_line.optimize` follows these gradients until every buffer is worth the same.
#
# ## Your own line
#
# Give the `data` parameter a log of stoppages, such as `data/samples/synthetic_stoppages.csv`, and
# the same chart appears here for that line, under its account and timeline. Without a file, that
# sample stands in. Up times must be working time: hours spent blocked, starved or off shift make a
# machine look more reliable than it is. [The guide](../docs/your-data.md) has the `data_options`
# that deal with this.
#
# Would more buffer pay? A simulation can be made as precise as one likes, but a log of a few
# hundred stoppages cannot. The *bootstrap* draws new logs from yours and repeats the calculation on
# each, with the same random numbers. The range of the answers is what your data allow.


# %% tags=["table_account", "figure_timeline", "figure_your_laws", "figure_your_losses", "table_your_line"]
def now_and_gain(log):
    """The throughput, and what the extra space adds, with the log's own times as the laws."""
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
# How wrong is an estimator outside its assumptions? This is Example 2 as in the paper, with machine
# 1 to change. One stage is an exponential law, and more stages make a time more regular. Find a
# setting that breaks SPA1, and one at which IPA is nearly right.


# %% tags=["figure_explore"]
def tendencies(mean_up_time=1.0, up_time_stages=2, mean_repair_time=1.0, repair_stages=1):
    changed = Machine(Erlang(up_time_stages, mean_up_time), Erlang(repair_stages, mean_repair_time))
    return figures.limit_curves(Line([changed, Machine(Exponential(1), Erlang(2, 1))], [1]))


run.explore(
    tendencies,
    "What three of the paper's estimators tend to, from the solver.",
    mean_up_time=[0.25, 0.5, 1, 2, 4],
    up_time_stages=[1, 2, 3, 5],
    mean_repair_time=[0.1, 0.25, 0.5, 1, 2],
    repair_stages=[1, 2, 3, 5],
)

# %% [markdown]
# **Exercise 1.** Work out SPA2 by hand from one `transfer_line.sample_path` of Example 1 with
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
# The events BF miss case C, in which machine 2 fails while the buffer is already full. These are
# half of all blockings here, and the blockings carry half of the gradient. So a quarter is lost,
# and the result is 0.03.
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
# **Exercise 2.** SPA1 treats the two machines differently. Yet a line makes the same if it is
# reversed, since empty space flows backwards through it as material flows forwards. Take
# exponential up times, an Erlang $Y_1$ and an exponential $Y_2$, so that SPA1 is biased. Use `spa1`
# to get the right gradient all the same.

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
# Run the three *opening cells* first: the parameters, the setup, and the model. After those you can
# run any section alone, unless its first line names others that it needs. `scale` sets the sample
# sizes, and `out` the folder for results. `run` hands out seeds and records results, which
# `tables`, `figures` and `findings` show and compare with the paper.
#
# ## Coverage
#
# | In the paper | Here |
# |---|---|
# | Section 1: time-dependent failures | [The extension](extensions/after_fu_xie.ipynb) |
# | Section 2: the model, Figures 1 and 2 | [The problem](#The-problem) |
# | Section 3, Theorems 1 to 5: IPA | [The obvious estimator](#The-obvious-estimator) |
# | Appendix: the critical event changes, Figure 7 | [What IPA misses](#What-IPA-misses) |
# | Equation (1); Theorem 6 and its condition | [What IPA misses](#What-IPA-misses) |
# | Section 4.1: (2), (3), Figures 3 to 6 | [Three estimators](#Three-estimators-for-long-runs) |
# | Section 4.2: (4) and (5) | [Three estimators](#Three-estimators-for-long-runs) |
# | Lemma 1: the limit of IPA | Column IPA, in [the experiments](#The-experiments) |
# | Section 5: Tables 1 and 2, the closing remark | [The experiments](#The-experiments) |
# | The proofs | Not shown: for Theorems 1 and 6 the details are in a report that we have not seen |
# | SPA for runs that stop at an event | Not shown: the paper only says that it is analogous |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
