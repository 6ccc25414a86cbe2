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
# # A queue's gradient, read from the dual of a linear program
#
# A companion to He Zhang and Wai Kin (Victor) Chan, *Mathematical Programming-Based Perturbation
# Analysis for GI/G/1 Queues*. The paper is theoretical, and prints no table or figure. So we turn
# its main claims into computations, and all examples here are ours.
#
# **What we found**
#
# - The method works. Solve one path of a queue as a linear program, and the solver also tells how
#   the mean wait would change with the service times. Our examples bear out the paper's theorems.
# - We found no error that changes a result, and two misprints: a sign, and a missing divisor.
# - We add a quick way to find how far a parameter can move before that answer changes.
#
# **How to read it.** Theorems keep the paper's numbers, and ± is half the width of a 95% interval.
# The fold under a result has all its code. The library's form of the method is in
# [one file](../fluidlib/gg1/paper.py).
#
# **Going further.** [The extension](extensions/after_zhang_chan.ipynb) gives bounds that survive a
# change of basis, and compares LP-IPA with a score estimator.
#
# **Contents.** [The problem](#The-problem) ·
# [A path as a linear program](#A-path-as-a-linear-program) · [The estimator](#The-estimator) ·
# [Critical regions](#Critical-regions) · [When it is unbiased](#When-it-is-unbiased) ·
# [Finite steps](#Finite-steps) · [Where we differ](#Where-we-differ) ·
# [Beyond the paper](#Beyond-the-paper) · [Your own queue](#Your-own-queue) · [Try it](#Try-it) ·
# [Running this notebook](#Running-this-notebook) · [Coverage](#Coverage) · [Summary](#Summary)

# %% tags=["parameters"]
seed = 0
scale = "paper"  # or "quick"
out = "build"
customers = None  # sets the length of the runs; by default 1,000,000, or 100,000 at quick scale
replications = 20
data = ""  # a log with one row a customer, such as "data/samples/synthetic_customers.csv"
data_arrival = "arrival"  # the names of its two columns
data_service = "service"
data_service_unit = 1.0  # multiplies the service column, to put it in the unit of the arrivals
data_options = {}  # for the reader, such as {"dayfirst": True}
# The model
interarrival = "Exponential(1)"
service = "Exponential(0.5)"

# %% tags=["hide-input", "opening"]
import numpy as np
from scipy import optimize, sparse, stats

from fluidlib import gg1, traces
from fluidlib.companion.notebook import if_solvable, start
from fluidlib.estimates import Estimate
from fluidpapers.zhang_chan import experiments, figures, findings, own_data, tables

run = start("zhang_chan_lp_ipa", globals())
run.check_data()

# %% [markdown]
# ## The problem
#
# Customers queue for one server, and are served in the order in which they come. The gaps between
# arrivals are independent draws from one law, and the service times from another: that is what
# *GI/G/1* stands for. How much longer would customers wait if service were a little slower?
#
# | Symbol | Meaning |
# |---|---|
# | $n$ | the number of customers in one observed or simulated *path* |
# | $a_i$ | the gap between the arrivals of customers $i - 1$ and $i$ |
# | $s_i$ | the service time of customer $i$ |
# | $W_i$ | how long customer $i$ waits before service begins |
# | $F$, $\theta$ | the distribution function of the service times, and a parameter of it |
# | $\rho$ | the *load*, $E[s] / E[a]$, which must be below 1 |
#
# We want the derivative of the mean wait by $\theta$, and we want it *from a single path*, without
# ever trying another $\theta$. Methods that do so are called *infinitesimal perturbation analysis*,
# or IPA.
#
# Our example is the M/M/1 queue, in which both laws are exponential. The mean gap is 1, and
# $\theta$ is the mean service time, 0.5. The long-run mean wait is known to be
# $\theta^2 / (1 - \theta) = 0.5$, so its derivative is
# $\theta\,(2 - \theta) / (1 - \theta)^2 = 3$. That is the number to find. The library calls it
# `gradient`, and the derivative by the mean gap `arrival_gradient`.

# %% tags=["opening"]
queue = gg1.Queue(interarrival=run.law("interarrival"), service=run.law("service"))
run.uses(queue)
theta = queue.service.mean
length = customers or run.size(10**6, 10**5)

exact = if_solvable(gg1.exact, queue)  # None for a model that has no formula
exact

# %% [markdown]
# **How the exact solver works.** For exponential gaps it uses Pollaczek and Khinchine's formula,
# $E[W] = E[s^2] / (2\,(E[a] - E[s]))$. Otherwise both laws must be of *phase type*, that is, made
# of exponential stages. The long-run wait has the law of the highest point of the random walk that
# adds services and subtracts gaps. The rises from one record height of that walk to the next are
# independent, and have one law. With stages, linear algebra gives their mean, and the probability
# that no further record comes. These two give the mean wait $w(\theta)$. Its derivative is
# $\mathrm{Im}\,w(\theta + i\epsilon) / \epsilon$ for a tiny $\epsilon$. This *complex step*
# subtracts nothing, and so loses no digits.
#
# ## A path as a linear program
#
# The first customer does not wait. Each later one waits for what is left of the previous customer's
# wait and service, if anything is. That is Lindley's recursion:
#
# $$W_i = \max(0,\; W_{i-1} + s_{i-1} - a_i).$$
#
# A maximum is the *least* number that is at or above both of its arguments. So the waits are also
# the solution of a linear program, which the paper calls GG1-LP(W):
#
# $$\min \frac{1}{n} \sum_{i=1}^n W_i \quad \text{with} \quad
# W_i - W_{i-1} \ge s_{i-1} - a_i \quad \text{and} \quad W_i \ge 0.$$
#
# Why go to that trouble? Because a linear program comes with its own sensitivities. Each constraint
# has a *dual value*: the rate at which the optimum grows with that constraint's right-hand side.
# And the service times appear *only* on the right-hand sides.
#
# Three customers show where those values come from. Write $b_i = s_{i-1} - a_i$. Multiply the
# constraints $W_2 - W_1 \ge b_2$ and $W_3 - W_2 \ge b_3$ by any numbers $V_2, V_3 \ge 0$, and each
# $W_i \ge 0$ by some $U_i \ge 0$. Adding all five gives
#
# $$(U_1 - V_2)\,W_1 + (U_2 + V_2 - V_3)\,W_2 + (U_3 + V_3)\,W_3 \ge b_2 V_2 + b_3 V_3.$$
#
# If we make each bracket 1, the left side is the total wait, and the right side is a lower bound on
# it. Suppose that customers 2 and 3 both wait. The best choice is then $U_2 = U_3 = 0$, so that
# $V_3 = 1$ and $V_2 = 2$. The bound $2 b_2 + b_3$ is exact, since $W_2 = b_2$ and
# $W_3 = b_2 + b_3$. So $V_i$ is the rate at which the total wait grows with $s_{i-1}$.
#
# For $n$ customers, the search for the best bound is the *dual program*,
#
# $$\max \frac{1}{n} \sum_{i=2}^n (s_{i-1} - a_i)\,V_i \quad \text{with} \quad
# U_i + V_i - V_{i+1} = 1 \quad \text{and} \quad U_i, V_i \ge 0,$$
#
# in which $V_1$ and $V_{n+1}$ count as 0. Its optimum is the mean wait again. Since the objective
# is a mean, a solver reports the dual values as $V_i / n$ and $U_i / n$.
#
# What do the dual values mean? Look at them along a path, cut into *busy periods*: runs of
# customers whom the server serves without a break.

# %% tags=["hide-input", "figure_duals"]
figures.figure_duals(run, queue)

# %% [markdown]
# The dual values count down each busy period: $V_i$ is the number of customers from $i$ to its end,
# or 0 if $i$ opens it. They are exactly those who would wait longer if customer $i - 1$ were served
# a little longer.
#
# ## The estimator
#
# A small change of $\theta$ moves every service time, but leaves the busy periods as they are, and
# with them the $V_i$. So the dual objective can be differentiated term by term. The paper credits
# this idea to earlier work by Chan, and calls the result LP-IPA:
#
# $$Z = \frac{1}{n} \sum_{i=2}^n V_i\,\frac{ds_{i-1}}{d\theta}.$$
#
# How does one service time move? Think of it as drawn by solving $F(s) = u$ for a uniform random
# number $u$, and keep that $u$ while $\theta$ changes. Differentiating $F(s) = u$ gives the *slope*
#
# $$\frac{ds}{d\theta} = -\frac{\partial F / \partial \theta}{\partial F / \partial s}.$$
#
# If $\theta$ stretches all service times in proportion, as our mean does, that is $s / \theta$. If
# it adds the same time to each, it is 1. Here is the whole method, with SciPy's solver, HiGHS.


# %% tags=["estimator", "table_programs", "table_culprits"]
def program(rises, floors):
    """Minimise the mean of x, with x[i] - x[i-1] >= rises[i-1] and x[i] >= floors[i].

    Returns x, and n times the dual values of the first kind of constraint.
    """
    n = len(floors)
    steps = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)  # a row is x[i] - x[i-1]
    bounds = [(floor, None) for floor in floors]

    # The solver wants "at most", so both sides change sign, and so do the dual values.
    found = optimize.linprog(np.full(n, 1 / n), A_ub=-steps, b_ub=-rises, bounds=bounds)
    return found.x, n * abs(found.ineqlin.marginals)


def lp_ipa(gaps, services, slopes):
    """The mean wait of a path, and its derivative Z. The first gap plays no part."""
    n = len(gaps)
    W, V = program(rises=services[:-1] - gaps[1:], floors=np.zeros(n))
    return W.mean(), V @ slopes[:-1] / n


# %% [markdown]
# Try it by hand first. Five customers come after gaps of 1, 1, 5 and 1, and need 2, 2, 1, 3 and 2.
# They wait 0, 1, 2, 0 and 2, so the busy periods hold three customers and two, and $V_2$ to $V_5$
# are 2, 1, 0 and 1. With $\theta = 2$, the mean service time,
# $Z = (2 \cdot 2 + 1 \cdot 2 + 0 \cdot 1 + 1 \cdot 3) / (5 \cdot 2) = 0.9$.
#
# The library needs no solver: two passes over a path count down its busy periods.
# On 2,000 simulated customers it should give the same numbers.

# %% tags=["table_programs", "table_culprits"]
five_gaps, five_services = np.array([[0, 1, 1, 5, 1], [2, 2, 1, 3, 2]])
wait, Z = lp_ipa(five_gaps, five_services, five_services / 2)
print(f"five customers:     mean wait {wait:.6f}, Z = {Z:.6f}")

gaps = queue.interarrival.sample(2000, seed=run.seed("gaps"))
services = queue.service.sample(2000, seed=run.seed("services"))
wait, Z = lp_ipa(gaps, services, services / theta)
solved = gg1.solve(gaps, services, theta=theta)
print(f"2,000, by HiGHS:    mean wait {wait:.6f}, Z = {Z:.6f}")
print(f"2,000, the library: mean wait {solved.wait:.6f}, Z = {solved.gradient:.6f}")
tables.check_plain_python(run, solved, wait, Z)

# %% [markdown]
# **Other programs.** The paper notes that its results carry over to programs in the times at which
# service starts, or finishes. It does not write them out, but both fit our `program`. Service
# starts no sooner than the customer arrives, and no sooner than $s_{i-1}$ after the previous start.
# It finishes $s_i$ later.

# %% tags=["table_programs"]
arrivals = gaps.cumsum()
starts, duals_of_starts = program(rises=services[:-1], floors=arrivals)
finishes, duals_of_finishes = program(rises=services[1:], floors=arrivals + services)
others = {
    "start times": (starts - arrivals, duals_of_starts),
    "finish times": (finishes - services - arrivals, duals_of_finishes),
}
tables.table_programs(run, solved, others)

# %% [markdown]
# All give the same waits and the same $Z$.
#
# ## Critical regions
#
# The argument above needs the $V_i$ to stay put while $\theta$ moves a little. The paper makes that
# exact. An optimal solution rests on a *basis*, which here is the choice of who shares a busy
# period with whom. The paths that have the same basis form a *critical region*. By **Theorem 1**
# each region is closed, and its interior is open. So a path inside a region can move a little in
# any direction, and stay there.
#
# For three customers we can draw the regions, since only $s_1 - a_2$ and $s_2 - a_3$ matter.

# %% tags=["hide-input", "figure_regions"]
figures.figure_regions(run)

# %% [markdown]
# On a border, a customer arrives at the very instant when the server becomes free. The program is
# then *degenerate*: that customer may be counted in either busy period, and the mean wait has a
# kink. By **Theorem 2** and its corollary, this has probability zero if both laws are continuous.
# That hypothesis matters in practice, since many logs are kept in whole minutes.

# %% tags=["hide-input", "table_degeneracy"]
tables.table_degeneracy(run)

# %% [markdown]
# The continuous path has no tie, and one slope. The rounded path has thousands, and two slopes.
#
# ## When it is unbiased
#
# So $Z$ is the exact derivative of one path's mean wait. But is its *expectation* the derivative of
# the expected wait? Change $\theta$ by a step $\Delta\theta$, and split the change of each service
# time into a linear part and a remainder:
#
# $$\frac{s(\theta + \Delta\theta) - s(\theta)}{\Delta\theta} = \frac{ds}{d\theta} + r.$$
#
# The paper writes $r$ as $o(\Delta\theta) / \Delta\theta$. While the basis holds, the difference
# quotient of the mean wait is therefore $Z$, plus the *error term*
#
# $$\frac{1}{n} \sum_{i=2}^n V_i\,r_{i-1}.$$
#
# In a stable queue the paper takes the $V_i$ to have a bounded mean, which holds if the services
# have a finite variance. Then this term is small if every $r$ is. That gives **Theorem 3**: if $r$
# tends to 0 with the step, *uniformly* over all service times and over an interval of $\theta$,
# then LP-IPA is unbiased. The authors point out that this is the condition of uniform
# differentiability in a paper of 1985 by X. R. Cao.
#
# Their proof takes a step that keeps the basis. We add a remark of our own: a change of basis does
# no harm as the step shrinks, since the mean wait has only a kink there, and no jump.
#
# In our example $r$ is exactly 0, as it is for any parameter that stretches or shifts.

# %% tags=["hide-input", "figure_convergence"]
figures.figure_convergence(run, queue, exact, length)

# %% [markdown]
# The low values on the left are no bias: a short path from an empty start really has a smaller
# expected wait, with a smaller derivative. Theorem 3 is about such finite paths, so we test it on
# them, for the M/M/1 queue of the text. By Spitzer's identity, $E[W_i]$ is the sum of
# $E[S_k^+] / k$ over $k < i$, where $S_k$ is the sum of $k$ services less $k$ gaps. The derivative
# of that term is the probability that $k + 1$ services outlast $k$ gaps, which is binomial.

# %%
for n in (5, 32):
    k = np.arange(1, n)
    exactly = stats.binom.sf(k - 1, 2 * k, 0.5 / (1 + 0.5)) @ (n - k) / n

    # Many paths are solved as one. A very long gap before each makes it start empty.
    many_gaps, many_services = experiments.one_path(run, experiments.MM1, 32_000 * n, f"n = {n}")
    many_gaps[::n] = 1000
    groups = zip(np.split(many_gaps, 20), np.split(many_services, 20), strict=True)
    mean_Z = Estimate.of([gg1.solve(*group, theta=0.5).gradient for group in groups])
    run.claim(f"Theorem 3 for {n} customers", mean_Z, exactly, estimator="LP-IPA, short paths")
    print(f"n = {n}: the mean of Z is {mean_Z}, and the exact derivative {exactly:.4f}")

# %% [markdown]
# The theorem holds. On long paths $Z$ converges to the long-run value. At the paper scale the next
# cell takes 25 million customers, for a test that a bias of 1% would fail.

# %%
found = gg1.estimate(queue, customers=length // 4, replications=5 * replications, seed=run.seed())
tables.check_long_run(run, found, exact)
found

# %% [markdown]
# Now three harder cases. Each gives the service time for a uniform number $u$, its slope, and a
# value of $\theta$. Gaps are exponential with mean 1, so Pollaczek and Khinchine's formula for the
# mean wait, $E[s^2] / (2\,(1 - E[s]))$, gives the exact derivative.

# %% tags=["table_theorem_3"]
families = {
    "F(s) = s to the power θ, for s < 1": experiments.Family(
        service=lambda u, theta: u ** (1 / theta),
        slope=lambda s, theta: -s * np.log(s) / theta,
        theta=1.5,
    ),
    "Weibull, with the shape θ": experiments.Family(
        service=lambda u, theta: 0.7 * (-np.log1p(-u)) ** (1 / theta),
        slope=lambda s, theta: -s * np.log(s / 0.7) / theta,
        theta=1.5,
    ),
    "longer by 1, with the chance θ": experiments.Family(
        service=lambda u, theta: u / 2 + (u > 1 - theta), slope=lambda s, theta: 0 * s, theta=0.2
    ),
}
tables.table_theorem_3(run, families, length)

# %% [markdown]
# - The first law meets the condition. Its largest remainder shrinks with the step, however far out
#   we look, and LP-IPA is right.
# - The Weibull shape does not: at any step, the remainder grows without limit in the tail. LP-IPA
#   is right all the same, because such services are rare. The theorem never says that its condition
#   is needed, and the paper cites others that also serve.
# - In the third, a service time *jumps* as $\theta$ passes a point, which the paper rules out. The
#   remainder then grows as the step shrinks. No path shows any slope, and LP-IPA is wrong.
#
# ## Finite steps
#
# If $F$ has no formula, the slopes may be out of reach. Section 3 then takes a finite step: run one
# path at $\theta$ and one at $\theta + \Delta\theta$, and divide the difference of their mean waits
# by $\Delta\theta$. Following Cao, it has the two paths use either independent random numbers or
# common ones.


# %% tags=["table_differences"]
def mean_wait(step, seed):
    slower = gg1.Queue(queue.interarrival, queue.service.scaled(1 + step / theta))
    return gg1.estimate(slower, customers=length // 20, replications=replications, seed=seed).wait


base = mean_wait(0, run.seed("common"))
quotients = {}
for step in (queue.interarrival.mean - theta) * np.array([0.1, 0.01, 0.001]):
    independent = (mean_wait(step, run.seed("independent", step)) - base) / step
    common = (mean_wait(step, run.seed("common")) - base) / step
    quotients[step] = independent, common
tables.table_differences(run, queue, quotients, exact, length // 20)

# %% [markdown]
# A large step is biased either way. With independent numbers a small step drowns in noise, which is
# the extra randomness that the paper warns of. With common numbers the quotient tends to LP-IPA,
# which needs one path instead of two.
#
# For common numbers the paper bounds the error term. Suppose that the step keeps the basis, and
# that no $r$ is larger in size than some $\lambda$. Then the error is at most $\lambda$ times the
# mean of the $V_i$. A busy period of $B$ customers has dual values that add up to $B\,(B - 1) / 2$,
# and there are about $n / E[B]$ periods. So for a long path the bound is
#
# $$\frac{\lambda}{2} \left( \frac{\mathrm{var}(B)}{E[B]} + E[B] - 1 \right).$$
#
# Its factor after $\lambda$ is the long-run mean of $V$, which for M/M/1 is $\rho / (1 - \rho)^2$.

# %% tags=["hide-input", "table_busy_periods"]
periods = tables.busy_periods(run, queue, length)

# %% [markdown]
# The formula holds.
#
# ### The size of the step
#
# To see the bound at work we need a remainder that is not 0, so we take the Weibull shape again.
# On one path, $\lambda$ is simply the largest remainder that occurs.

# %% tags=["hide-input", "figure_finite_steps"]
figures.figure_finite_steps(run, length)

# %% [markdown]
# On the left, the error stays under the bound for as long as the basis holds. After that it may
# still do so, but nothing is promised. On the right, a longer path has more chances to hold a near
# tie, so the step that keeps its basis shrinks like $1 / n$.
#
# ## Where we differ
#
# *This section also needs the cells of [Finite steps](#Finite-steps).*
#
# ### The last dual constraint
#
# $$\text{paper: } U_n - V_n = 1 \qquad \text{ours: } U_n + V_n = 1.$$
#
# Ours is the general constraint with $V_{n+1} = 0$. With the minus, nothing stops $V_n$ from
# growing, and the dual program is unbounded whenever the last customer has to wait. The estimator
# is not affected, since a solver takes the dual values from the first program.

# %% tags=["hide-input"]
findings.dual_sign(run, queue)

# %% [markdown]
# ### From busy periods to the long run
#
# Section 2.4 says that $Z$ tends to an expected sum over one busy period, and likewise the mean
# wait. The limit is
#
# $$\text{paper: } E\left[\sum_{i=1}^B V_i\,\frac{ds_{i-1}}{d\theta}\right]$$
#
# $$\text{ours: } \frac{1}{E[B]}\,E\left[\sum_{i=1}^B V_i\,\frac{ds_{i-1}}{d\theta}\right].$$
#
# A sum for each period becomes a mean for each customer only when it is divided by $E[B]$. The
# paper's next display swaps derivative and expectation. It needs the same divisor, and on its right
# side *inside* the derivative, since $E[B]$ depends on $\theta$ too. The paper does divide in
# section 3, and neither $Z$ nor Theorem 3 uses these limits.

# %% tags=["hide-input"]
findings.missing_divisor(run, periods, exact)

# %% [markdown]
# ## Beyond the paper
#
# *This section also needs the cells of [The estimator](#The-estimator).*
#
# **How far can the parameter move?** The paper ends on this question, and points to first results
# in matrix form. If $\theta$ stretches or shifts the services, every wait and every idle time is
# linear in it. So one pass finds the nearest $\theta$, on each side, at which one of them reaches
# zero. That is `basis_range`, which gave the right half of the last figure.

# %%
print("The duals of our 2,000 customers hold from θ = {:.5f} to {:.5f}".format(*solved.basis_range))

# %% tags=["hide-input"]
tables.check_basis_range(run)

# %% [markdown]
# **Who causes the waiting?** The product $s_i\,V_{i+1}$ is a service time times the number of
# customers whom it delays. It is customer $i$'s part of $n\,\theta Z$, so we call it that
# customer's *blame*.

# %% tags=["table_culprits"]
caption = "The five with the most blame, and the total waiting saved if that one took no time."
culprits = solved.culprits(5).rename(index=lambda i: i + 1)  # the text counts from 1, Python from 0
run.table("culprits", culprits.reset_index(), caption, title="Blame")

# %% [markdown]
# The saving can be less than the blame, since without that service the queue may have emptied
# sooner.
#
# ## Your own queue
#
# If $\theta$ stretches or shifts the services, LP-IPA needs only the gaps and the service times, so
# it works on a log as it stands, with no law fitted. Set the `data` parameter to a file with one
# row a customer. It is read by `traces.read_customers(data, "arrival", "service")`. Without a file,
# a synthetic sample stands in. Check its account and its timeline first.
#
# The answers are exact for that log. But next month's log would differ, so we also want a range.
# The *bootstrap* makes new logs from pieces of the old one, and solves each. Arrivals often come in
# bursts, which single customers drawn at random would break up. So we draw long blocks.


# %% tags=["table_account", "figure_timeline", "table_your_culprits", "table_your_queue"]
def answers(log):
    gaps, services = log
    now = gg1.solve(gaps, services)
    faster = gg1.solve(gaps, 0.9 * services)
    by_duals = 0.01 * now.theta * now.left_gradient  # faster service lies to the left
    return [now.wait, by_duals, now.wait - faster.wait]


with run.noting_warnings():
    log = own_data.the_log(run)
    block = max(1, len(log[0]) // 25)
    ranges = traces.bootstrap(answers, log, block=block, seed=run.seed("bootstrap"))
own_data.own_queue(run, log, ranges)

# %% [markdown]
# Ten times the gain of 1% overstates the gain of 10%, because the wait is convex in the service
# times. Use the duals to see what matters, and replay the log for a large change.
#
# ## Try it
#
# *The exercises also need the cells of [The estimator](#The-estimator).*
#
# One path's mean wait is a broken line in $\theta$, with a piece for each critical region that it
# crosses, and $Z$ is the slope of the piece that we stand on. How long must the path be before that
# slope is of any use? Try a higher load, or more variable service: `service_cv` is the standard
# deviation of a service time over its mean.


# %% tags=["figure_explore"]
def tangent(load=0.6, service_cv=1.0, customers=300):
    return figures.path_and_truth(run, load, service_cv, customers)


run.explore(
    tangent,
    "The mean wait with exponential gaps of mean 1 and gamma service times.",
    load=[0.2, 0.4, 0.6, 0.7, 0.8, 0.9],
    service_cv=[0.25, 0.5, 1, 1.5, 2, 3],
    customers=[10, 30, 100, 300, 1000, 3000, 9000],
)

# %% [markdown]
# **Exercise 1.** The gaps are on the right-hand sides too. From `solved.duals`, which holds $V_1$
# to $V_n$, find the derivative of the mean wait by the mean gap, when all gaps stretch in
# proportion. Check it by solving the path again with slightly shorter gaps.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# The right-hand side of constraint $i$ is $s_{i-1} - a_i$. If all gaps stretch with their mean $m$,
# the slope of $a_i$ is $a_i / m$. So the derivative is
#
# $$-\frac{1}{n\,m} \sum_{i=2}^n V_i\,a_i.$$
#
# The same dual values serve every parameter, and only the slopes change.
#
# </details>

# %% tags=["solution"]
# The solution in code
mean_gap = queue.interarrival.mean
by_gap = -(solved.duals @ gaps) / len(gaps) / mean_gap

replayed = (solved.wait - gg1.solve(gaps * (1 - 1e-7), services).wait) / (1e-7 * mean_gap)
run.claim("Exercise 1: the derivative by the mean gap", by_gap, experiments.roughly(replayed))
print(f"from the duals {by_gap:.5f}, by replaying {replayed:.5f}")

# %% [markdown]
# **Exercise 2.** Compute $Z$ in one pass forwards, with no solver and no dual values. *Hint:*
# differentiate Lindley's recursion. Why must the answer be the same?

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Write a dot for a derivative with respect to $\theta$. If customer $i$ waits, Lindley's recursion
# gives $\dot W_i = \dot W_{i-1} + \dot s_{i-1}$. Otherwise $\dot W_i = 0$. So $\dot W_i$ is the sum
# of the slopes of all earlier services in the busy period, and $Z$ is its mean. This is the
# classical form of IPA.
#
# In that mean, the slope $\dot s_{i-1}$ appears once for each later customer of its busy period,
# which is $V_i$ times. So both forms add the same terms. One groups them by who is delayed, and the
# other by who causes the delay.
#
# </details>

# %% tags=["solution"]
# The solution in code
W = dW = total = 0.0
for previous, gap in zip(services[:-1], gaps[1:], strict=True):
    W, dW = W + previous - gap, dW + previous / theta
    if W / theta < -1e-9:  # the server was idle; rounding must not decide a tie
        W = dW = 0.0
    total += dW
run.claim("Exercise 2: the classical recursion gives Z", total / len(gaps), solved.gradient)
print(f"one pass {total / len(gaps):.6f}, from the duals {solved.gradient:.6f}")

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
# | Section 2.1: the program and its dual | [A linear program](#A-path-as-a-linear-program) |
# | Section 2.1: programs in start and finish times | [The estimator](#The-estimator), in our form |
# | Section 2.2: the cone of possible costs | Not shown: here every path has an optimum |
# | Section 2.3: Theorems 1 and 2, Corollary 1 | [Critical regions](#Critical-regions) |
# | Section 2.4: LP-IPA | [The estimator](#The-estimator) |
# | Section 2.4: Theorem 3 and its condition | [When it is unbiased](#When-it-is-unbiased) |
# | Section 2.4: limits over a busy period | [Where we differ](#Where-we-differ) |
# | Section 3: independent and common numbers; the bound | [Finite steps](#Finite-steps) |
# | Section 4: paths in different regions | [The extension](extensions/after_zhang_chan.ipynb) |
# | Section 4: the range of the parameter | [Beyond the paper](#Beyond-the-paper) |
# | The proofs, and the link to Cao's condition | Not shown: we test the statements by examples |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
