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
# # The gradient of a queue's mean wait, from the dual of a linear program
#
# A companion to He Zhang and Wai Kin (Victor) Chan, *Mathematical Programming-Based Perturbation
# Analysis for GI/G/1 Queues*. The paper is theoretical, and has no tables or figures. We therefore
# test its main claims by computation, and all the examples here are ours.
#
# **What we found**
#
# - The method works. If one sample path of a queue is solved as a linear program, the solver also
#   gives the derivative of the mean wait with respect to a parameter of the service times. Our
#   examples confirm the paper's theorems.
# - We found no error that changes a result. There are two misprints: a sign, and a missing divisor.
# - We add a fast way to find how far the parameter can move before the dual values change.
#
# **How to read this notebook.** Theorems are numbered as in the paper. The number after ± is the
# half-width of a 95% confidence interval. Under each result, a folded section contains all its
# code. The library implements the paper's method in [one file](../fluidlib/gg1/paper.py).
#
# **Going further.** [The extension](extensions/after_zhang_chan.ipynb) gives bounds that remain
# valid when the basis of the linear program changes. It also compares the paper's estimator,
# LP-IPA, with the score function estimator.
#
# **Contents.** [The problem](#The-problem) ·
# [A path as a linear program](#A-path-as-a-linear-program) · [The estimator](#The-estimator) ·
# [Critical regions](#Critical-regions) · [When LP-IPA is unbiased](#When-LP-IPA-is-unbiased) ·
# [Finite steps](#Finite-steps) · [Where we differ](#Where-we-differ) ·
# [Beyond the paper](#Beyond-the-paper) · [Your own queue](#Your-own-queue) · [Try it](#Try-it) ·
# [Running this notebook](#Running-this-notebook) · [Coverage](#Coverage) · [Summary](#Summary)

# %% tags=["parameters"]
seed = 0
scale = "paper"  # or "quick"
out = "build"
customers = None  # sets the run lengths; by default 1,000,000, or 100,000 at quick scale
replications = 20
data = ""  # a log with one row per customer, such as "data/samples/synthetic_customers.csv"
data_arrival = "arrival"  # the names of its two columns
data_service = "service"
data_service_unit = 1.0  # the factor that converts service times to the unit of the arrivals
data_options = {}  # options for reading the log, such as {"dayfirst": True}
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
# Customers queue for one server, and are served first come, first served. The interarrival times
# are independent draws from one *law* (probability distribution), and the service times are
# independent draws from another. This model is the *GI/G/1* queue. How much longer would customers
# wait if service were a little slower?
#
# | Symbol | Meaning |
# |---|---|
# | $n$ | the number of customers in one observed or simulated *sample path*, or *path* for short |
# | $a_i$ | the interarrival time between customers $i - 1$ and $i$, called `gaps` in the code |
# | $s_i$ | the service time of customer $i$ |
# | $W_i$ | the *wait* of customer $i$: the time from arrival until service begins |
# | $F$, $\theta$ | the distribution function of the service times, and one of its parameters |
# | $\rho$ | the *load*, or traffic intensity, $E[s] / E[a]$, which must be below 1 |
#
# We want the derivative of the mean wait with respect to $\theta$, and we want it *from a single
# path*, without simulating any other value of $\theta$. *Infinitesimal perturbation analysis* (IPA)
# does this by differentiating the path itself.
#
# Our example is the M/M/1 queue, in which both laws are exponential. The mean interarrival time is
# 1, and $\theta$ is the mean service time, 0.5. The long-run mean wait is known to be
# $\theta^2 / (1 - \theta) = 0.5$, so its derivative is $\theta\,(2 - \theta) / (1 - \theta)^2 = 3$.
# Our estimates should converge to this value. The library calls this derivative `gradient`, and it
# calls the derivative with respect to the mean interarrival time `arrival_gradient`.

# %% tags=["opening"]
queue = gg1.Queue(interarrival=run.law("interarrival"), service=run.law("service"))
run.uses(queue)
theta = queue.service.mean
length = customers or run.size(10**6, 10**5)

exact = if_solvable(gg1.exact, queue)  # None if the model has no exact solution
exact

# %% [markdown]
# **How the exact solver works.** For exponential interarrival times, the solver uses the
# Pollaczek-Khinchine formula, $E[W] = E[s^2] / (2\,(E[a] - E[s]))$. Otherwise both laws must be of
# *phase type*, that is, composed of exponential stages. The stationary wait has the same law as the
# maximum of a random walk that adds service times and subtracts interarrival times. The increases
# from one record height of this walk to the next, its *ladder heights*, are independent and
# identically distributed. For phase-type laws, linear algebra gives their mean, and the probability
# that no further record occurs. These two numbers determine the mean wait $w(\theta)$. Its
# derivative is computed as $\mathrm{Im}\,w(\theta + i\epsilon) / \epsilon$ for a tiny $\epsilon$.
# This *complex-step derivative* involves no subtraction, so it loses no digits to cancellation.
#
# ## A path as a linear program
#
# The first customer does not wait. Each later customer waits for whatever remains of the previous
# customer's wait and service time. This is Lindley's recursion:
#
# $$W_i = \max(0,\; W_{i-1} + s_{i-1} - a_i).$$
#
# The maximum of two numbers is the *smallest* number that is greater than or equal to both. So the
# waits are also the solution of a linear program, which the paper calls GG1-LP(W):
#
# $$\min \frac{1}{n} \sum_{i=1}^n W_i \quad \text{with} \quad
# W_i - W_{i-1} \ge s_{i-1} - a_i \quad \text{and} \quad W_i \ge 0.$$
#
# The advantage of a linear program is that its solution includes a sensitivity analysis. Each
# constraint has a *dual value*: the derivative of the optimum with respect to the right-hand side
# of that constraint. In this program, the service times appear *only* on the right-hand sides.
#
# An example with three customers shows where the dual values come from. Write
# $b_i = s_{i-1} - a_i$. Multiply the constraints $W_2 - W_1 \ge b_2$ and $W_3 - W_2 \ge b_3$ by any
# numbers $V_2, V_3 \ge 0$, and multiply each constraint $W_i \ge 0$ by some $U_i \ge 0$. The sum of
# all five inequalities is
#
# $$(U_1 - V_2)\,W_1 + (U_2 + V_2 - V_3)\,W_2 + (U_3 + V_3)\,W_3 \ge b_2 V_2 + b_3 V_3.$$
#
# If we make each expression in parentheses equal to 1, the left side is the total wait, and the
# right side is a lower bound on it. Suppose that customers 2 and 3 both wait. The largest bound
# then has $U_2 = U_3 = 0$, so that $V_3 = 1$ and $V_2 = 2$. This bound, $2 b_2 + b_3$, equals the
# total wait, since $W_2 = b_2$ and $W_3 = b_2 + b_3$. So $V_i$ is the derivative of the total wait
# with respect to $s_{i-1}$.
#
# For $n$ customers, the problem of finding the largest lower bound is the *dual program*,
#
# $$\max \frac{1}{n} \sum_{i=2}^n (s_{i-1} - a_i)\,V_i \quad \text{with} \quad
# U_i + V_i - V_{i+1} = 1 \quad \text{and} \quad U_i, V_i \ge 0,$$
#
# in which $V_1$ and $V_{n+1}$ are defined as 0. Its optimum is again the mean wait. Since the
# objective is a mean, a solver reports the dual values as $V_i / n$ and $U_i / n$.
#
# What do the dual values mean? The next figure shows them along a path that is divided into *busy
# periods*: groups of consecutive customers whom the server serves without becoming idle.

# %% tags=["hide-input", "figure_duals"]
figures.figure_duals(run, queue)

# %% [markdown]
# The dual values count down through each busy period. $V_i$ is the number of customers from $i$ to
# the end of the busy period, or 0 if customer $i$ starts the busy period. These are exactly the
# customers who would wait longer if the service of customer $i - 1$ took a little longer.
#
# ## The estimator
#
# A small change of $\theta$ changes every service time. But it does not change who belongs to which
# busy period, so the $V_i$ stay the same. The dual objective can therefore be differentiated term
# by term. The paper credits this idea to earlier work by Chan, and calls the resulting estimator
# LP-IPA:
#
# $$Z = \frac{1}{n} \sum_{i=2}^n V_i\,\frac{ds_{i-1}}{d\theta}.$$
#
# How does one service time depend on $\theta$? Suppose that it is generated by inversion, that is,
# by solving $F(s) = u$ for a uniform random number $u$. Keep $u$ fixed while $\theta$ changes.
# Differentiating $F(s) = u$ gives the derivative of the service time, which we call its *slope*:
#
# $$\frac{ds}{d\theta} = -\frac{\partial F / \partial \theta}{\partial F / \partial s}.$$
#
# If $\theta$ is a *scale parameter*, which multiplies all service times as our mean does, the slope
# is $s / \theta$. If $\theta$ is a *location parameter*, which is added to each service time, the
# slope is 1. Here is the whole method, using SciPy's solver HiGHS.


# %% tags=["estimator", "table_programs", "table_culprits"]
def program(rises, floors):
    """Minimise the mean of x, with x[i] - x[i-1] >= rises[i-1] and x[i] >= floors[i].

    Returns x, and n times the dual values of the first kind of constraint.
    """
    n = len(floors)
    steps = sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n)  # a row is x[i] - x[i-1]
    bounds = [(floor, None) for floor in floors]

    # The solver takes constraints of the form A x <= b, so both sides and the duals change sign.
    found = optimize.linprog(np.full(n, 1 / n), A_ub=-steps, b_ub=-rises, bounds=bounds)
    return found.x, n * abs(found.ineqlin.marginals)


def lp_ipa(gaps, services, slopes):
    """The mean wait of a path, and its derivative Z. The first entry of `gaps` is not used."""
    n = len(gaps)
    W, V = program(rises=services[:-1] - gaps[1:], floors=np.zeros(n))
    return W.mean(), V @ slopes[:-1] / n


# %% [markdown]
# First work through an example by hand. Five customers have the interarrival times 1, 1, 5 and 1,
# and the service times 2, 2, 1, 3 and 2. Their waits are 0, 1, 2, 0 and 2. So the first busy period
# has three customers and the second has two, and $V_2$ to $V_5$ are 2, 1, 0 and 1. With the mean
# service time $\theta = 2$,
# $Z = (2 \cdot 2 + 1 \cdot 2 + 0 \cdot 1 + 1 \cdot 3) / (5 \cdot 2) = 0.9$.
#
# The library needs no solver, because it finds the dual values from the busy periods, in two passes
# over the path. For 2,000 simulated customers, it should give the same numbers as HiGHS.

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
# **Other programs.** The paper notes that its results also apply to linear programs whose unknowns
# are the start times or the finish times of service. It does not state those programs, but our
# function `program` can solve both. A service starts no earlier than the customer's arrival, and no
# earlier than $s_{i-1}$ after the previous start. It finishes $s_i$ after it starts.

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
# All four programs give the same mean wait and the same $Z$.
#
# ## Critical regions
#
# The derivation above requires that the $V_i$ stay constant while $\theta$ changes a little. The
# paper makes this precise. An optimal solution has a *basis*, which here says which customers share
# a busy period. The paths that have the same basis form a *critical region*. By **Theorem 1**, each
# region is closed, and its interior is open. So a path in the interior of a region stays in that
# region under any sufficiently small perturbation.
#
# For three customers we can draw the regions, since only $s_1 - a_2$ and $s_2 - a_3$ matter.

# %% tags=["hide-input", "figure_regions"]
figures.figure_regions(run)

# %% [markdown]
# On the boundary between two regions, a customer arrives at exactly the instant when the server
# becomes free. We call this a *tie*. The program is then *degenerate*: that customer can be
# assigned to either busy period, and the mean wait has a kink. By **Theorem 2** and its corollary,
# a tie has probability zero if both laws are continuous. This hypothesis matters in practice, since
# many logs record times in whole minutes.

# %% tags=["hide-input", "table_degeneracy"]
tables.table_degeneracy(run)

# %% [markdown]
# The continuous path has no ties, and its left and right derivatives are equal. The rounded path
# has thousands of ties, and its two derivatives differ.
#
# ## When LP-IPA is unbiased
#
# We have seen that $Z$ is the exact derivative of one path's mean wait. But is the *expectation* of
# $Z$ the derivative of the expected wait? Change $\theta$ by a step $\Delta\theta$, and split the
# change of each service time into a linear part and a remainder $r$:
#
# $$\frac{s(\theta + \Delta\theta) - s(\theta)}{\Delta\theta} = \frac{ds}{d\theta} + r.$$
#
# The paper writes $r$ as $o(\Delta\theta) / \Delta\theta$. As long as the basis does not change,
# the difference quotient of the mean wait is therefore $Z$ plus the *error term*
#
# $$\frac{1}{n} \sum_{i=2}^n V_i\,r_{i-1}.$$
#
# The paper takes the $V_i$ of a stable queue to have a bounded mean, which is true if the service
# times have a finite variance. The error term is then small if every $r$ is small. This gives
# **Theorem 3**: if $r$ tends to 0 with the step, *uniformly* over all service times and over an
# interval of $\theta$, then LP-IPA is unbiased. The authors point out that this is the condition of
# uniform differentiability in a 1985 paper by X. R. Cao.
#
# Their proof uses a step that does not change the basis. We add a remark of our own: a change of
# basis causes no bias as the step tends to 0, because the mean wait has only a kink there, and no
# jump.
#
# In our example $r$ is exactly 0, as it is for any scale or location parameter.

# %% tags=["hide-input", "figure_convergence"]
figures.figure_convergence(run, queue, exact, length)

# %% [markdown]
# The low values on the left of the figure are not a bias. A short path that starts with an empty
# queue really has a smaller expected wait, with a smaller derivative. Theorem 3 is about such
# finite paths, so we test it on them, for the M/M/1 queue of the text. Let $S_k$ be the sum of $k$
# service times minus the sum of $k$ interarrival times. By Spitzer's identity, $E[W_i]$ is the sum
# of $E[S_k^+] / k$ over $k < i$. The derivative of each term is the probability that $k + 1$
# service times add up to more than $k$ interarrival times, which is a binomial probability.

# %%
for n in (5, 32):
    k = np.arange(1, n)
    exactly = stats.binom.sf(k - 1, 2 * k, 0.5 / (1 + 0.5)) @ (n - k) / n

    # Many paths are joined into one. A very long interarrival time makes each start empty.
    many_gaps, many_services = experiments.one_path(run, experiments.MM1, 32_000 * n, f"n = {n}")
    many_gaps[::n] = 1000
    groups = zip(np.split(many_gaps, 20), np.split(many_services, 20), strict=True)
    mean_Z = Estimate.of([gg1.solve(*group, theta=0.5).gradient for group in groups])
    run.claim(
        f"Theorem 3 holds for {n} customers", mean_Z, exactly, estimator="LP-IPA, short paths"
    )
    print(f"n = {n}: the mean of Z is {mean_Z}, and the exact derivative is {exactly:.4f}")

# %% [markdown]
# The results agree with the theorem. On long paths, $Z$ converges to the long-run derivative. With
# `scale = "paper"`, the next cell simulates 25 million customers, which is enough to detect a bias
# of 1%.

# %%
found = gg1.estimate(queue, customers=length // 4, replications=5 * replications, seed=run.seed())
tables.check_long_run(run, found, exact)
found

# %% [markdown]
# We now try three harder cases. Each is defined by the service time as a function of a uniform
# random number $u$, by its slope, and by a value of $\theta$. The interarrival times are
# exponential with mean 1. So the exact derivative follows from the Pollaczek-Khinchine formula for
# the mean wait, $E[s^2] / (2\,(1 - E[s]))$.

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
# - The first law satisfies the condition of Theorem 3. Its largest remainder decreases as the step
#   decreases, however far into the tail we look, and LP-IPA agrees with the exact derivative.
# - The Weibull shape parameter does not satisfy the condition: for any step, the remainder grows
#   without bound in the tail. LP-IPA is nevertheless correct, because such long service times are
#   rare. The theorem does not claim that its condition is necessary, and the paper cites other
#   sufficient conditions.
# - In the third case, a service time *jumps* when $\theta$ passes a certain value, which the
#   paper's assumptions exclude. The remainder then grows as the step decreases. Every slope is 0,
#   and LP-IPA is wrong.
#
# ## Finite steps
#
# If $F$ has no closed form, the slopes may be hard to compute. Section 3 of the paper then uses a
# finite difference: simulate one path at $\theta$ and one at $\theta + \Delta\theta$, and divide
# the difference of their mean waits by $\Delta\theta$. Following Cao, the paper lets the two paths
# use either independent random numbers or common random numbers.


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
# A large step gives a biased estimate with both methods. With independent random numbers, a small
# step gives a very large variance. This is the additional randomness that the paper warns of. With
# common random numbers, the difference quotient converges to LP-IPA, which needs one path instead
# of two.
#
# For common random numbers, the paper bounds the error term. Suppose that the step does not change
# the basis, and that $|r| \le \lambda$ for every customer. Then the error is at most $\lambda$
# times the mean of the $V_i$. The dual values of a busy period with $B$ customers add up to
# $B\,(B - 1) / 2$, and there are about $n / E[B]$ busy periods. So for a long path the bound is
#
# $$\frac{\lambda}{2} \left( \frac{\mathrm{var}(B)}{E[B]} + E[B] - 1 \right).$$
#
# The factor that multiplies $\lambda$ is the long-run mean of $V$. For the M/M/1 queue, this mean
# is $\rho / (1 - \rho)^2$.

# %% tags=["hide-input", "table_busy_periods"]
periods = tables.busy_periods(run, queue, length)

# %% [markdown]
# The formula agrees with the mean dual value.
#
# ### The size of the step
#
# To test the bound we need a remainder that is not 0, so we use the Weibull shape parameter again.
# On one path, $\lambda$ is simply the largest remainder that occurs.

# %% tags=["hide-input", "figure_finite_steps"]
figures.figure_finite_steps(run, length)

# %% [markdown]
# In the left panel, the error stays below the bound for as long as the basis does not change. For
# larger steps it may still do so, but there is no guarantee. The right panel shows that the largest
# step which keeps the basis decreases like $1 / n$. The reason is that a longer path is more likely
# to contain a near tie.
#
# ## Where we differ
#
# *This section also needs the cells of [Finite steps](#Finite-steps).*
#
# ### The last dual constraint
#
# $$\text{paper: } U_n - V_n = 1 \qquad \text{ours: } U_n + V_n = 1.$$
#
# Our version is the general constraint with $V_{n+1} = 0$. With the minus sign, nothing limits
# $V_n$, and the dual program is unbounded whenever the last customer has to wait. The estimator is
# not affected, since a solver computes the dual values from the primal program, GG1-LP(W).

# %% tags=["hide-input"]
findings.dual_sign(run, queue)

# %% [markdown]
# ### From busy periods to the long run
#
# Section 2.4 says that $Z$ converges to the expectation of a sum over one busy period, and says the
# same of the mean wait. The limit of $Z$ is
#
# $$\text{paper: } E\left[\sum_{i=1}^B V_i\,\frac{ds_{i-1}}{d\theta}\right]$$
#
# $$\text{ours: } \frac{1}{E[B]}\,E\left[\sum_{i=1}^B V_i\,\frac{ds_{i-1}}{d\theta}\right].$$
#
# A sum per busy period becomes a mean per customer only when it is divided by $E[B]$. The paper's
# next displayed equation interchanges the derivative and the expectation, and needs the same
# divisor. On the right side of that equation the divisor belongs *inside* the derivative, since
# $E[B]$ also depends on $\theta$. The paper does divide by $E[B]$ in section 3, and neither $Z$ nor
# Theorem 3 uses these limits.

# %% tags=["hide-input"]
findings.missing_divisor(run, periods, exact)

# %% [markdown]
# ## Beyond the paper
#
# *This section also needs the cells of [The estimator](#The-estimator).*
#
# **How far can the parameter move?** The paper ends with this question, and cites preliminary
# results in matrix form. If $\theta$ is a scale or location parameter, every wait and every idle
# time is linear in $\theta$ within a critical region. So one pass over the path finds the nearest
# $\theta$, on each side, at which a wait or an idle time reaches zero. The library returns these
# two values as `basis_range`, from which the right panel of the last figure was drawn.

# %%
print("Our 2,000 customers keep their duals from θ = {:.5f} to {:.5f}".format(*solved.basis_range))

# %% tags=["hide-input"]
tables.check_basis_range(run)

# %% [markdown]
# **Who causes the waiting?** The product $s_i\,V_{i+1}$ is a service time multiplied by the number
# of customers whom that service delays. It is the contribution of customer $i$ to $n\,\theta Z$,
# and we call it that customer's *blame*.

# %% tags=["table_culprits"]
caption = (
    "The five customers with the most blame. The saving is the reduction of the total wait if that "
    "one customer's service took no time."
)
culprits = solved.culprits(5).rename(index=lambda i: i + 1)  # the text counts from 1, Python from 0
run.table("culprits", culprits.reset_index(), caption, title="Blame")

# %% [markdown]
# The saving can be less than the blame, because without that service the queue might have become
# empty earlier.
#
# ## Your own queue
#
# If $\theta$ is a scale or location parameter, LP-IPA needs only the interarrival times and the
# service times. It can therefore be applied directly to a log, without fitting a law. Set the
# `data` parameter to a file with one row per customer. The file is read by
# `traces.read_customers(data, "arrival", "service")`. Without a file, the notebook uses a synthetic
# sample. First check the log's *account*, which says how every row was used, and its timeline.
#
# The results are exact for that log. But next month's log would be different, so we also want a
# confidence interval. The *bootstrap* builds new logs by resampling the original one, and solves
# each of them. Arrivals often come in bursts, and resampling single customers would destroy this
# dependence. So we resample long blocks of consecutive customers.


# %% tags=["table_account", "figure_timeline", "table_your_culprits", "table_your_queue"]
def answers(log):
    gaps, services = log
    now = gg1.solve(gaps, services)
    faster = gg1.solve(gaps, 0.9 * services)
    by_duals = 0.01 * now.theta * now.left_gradient  # faster service needs the left derivative
    return [now.wait, by_duals, now.wait - faster.wait]


with run.noting_warnings():
    log = own_data.the_log(run)
    block = max(1, len(log[0]) // 25)
    ranges = traces.bootstrap(answers, log, block=block, seed=run.seed("bootstrap"))
own_data.own_queue(run, log, ranges)

# %% [markdown]
# A 10% reduction of the service times saves less than ten times as much as a 1% reduction, because
# the mean wait is convex in the service times. Use the dual values to see what matters. For a large
# change, replay the log with the changed times.
#
# ## Try it
#
# *The exercises also need the cells of [The estimator](#The-estimator).*
#
# The mean wait of one path is a piecewise linear function of $\theta$, with one piece for each
# critical region. $Z$ is the slope of the piece that contains the current $\theta$. How long must
# the path be before this slope is a useful estimate? Try a higher load, or more variable service
# times. `service_cv` is their coefficient of variation: the standard deviation divided by the mean.


# %% tags=["figure_explore"]
def tangent(load=0.6, service_cv=1.0, customers=300):
    return figures.path_and_truth(run, load, service_cv, customers)


run.explore(
    tangent,
    "The mean wait with exponential interarrival times of mean 1 and gamma service times.",
    load=[0.2, 0.4, 0.6, 0.7, 0.8, 0.9],
    service_cv=[0.25, 0.5, 1, 1.5, 2, 3],
    customers=[10, 30, 100, 300, 1000, 3000, 9000],
)

# %% [markdown]
# **Exercise 1.** The interarrival times also appear on the right-hand sides. Use `solved.duals`,
# which holds $V_1$ to $V_n$, to find the derivative of the mean wait with respect to the mean
# interarrival time, treated as a scale parameter. Check your result by solving the path again with
# slightly shorter interarrival times.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# The right-hand side of constraint $i$ is $s_{i-1} - a_i$. If all interarrival times are
# proportional to their mean $m$, the slope of $a_i$ is $a_i / m$. So the derivative is
#
# $$-\frac{1}{n\,m} \sum_{i=2}^n V_i\,a_i.$$
#
# The dual values are the same for every parameter. Only the slopes change.
#
# </details>

# %% tags=["solution"]
# The solution in code
mean_gap = queue.interarrival.mean
by_gap = -(solved.duals @ gaps) / len(gaps) / mean_gap

replayed = (solved.wait - gg1.solve(gaps * (1 - 1e-7), services).wait) / (1e-7 * mean_gap)
run.claim("Exercise 1: the duals give the arrival gradient", by_gap, experiments.roughly(replayed))
print(f"from the duals {by_gap:.5f}, by replaying {replayed:.5f}")

# %% [markdown]
# **Exercise 2.** Compute $Z$ in one forward pass, with no solver and no dual values. *Hint:*
# differentiate Lindley's recursion. Why must the result be the same?

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Write a dot for a derivative with respect to $\theta$. If customer $i$ waits, Lindley's recursion
# gives $\dot W_i = \dot W_{i-1} + \dot s_{i-1}$. Otherwise $\dot W_i = 0$. So $\dot W_i$ is the sum
# of the slopes of all earlier service times in the busy period, and $Z$ is the mean of the
# $\dot W_i$. This is the classical form of IPA.
#
# In that mean, the slope $\dot s_{i-1}$ appears once for each later customer of the same busy
# period, that is, $V_i$ times. So both forms add the same terms. The classical form groups the
# terms by the customer who is delayed, and LP-IPA groups them by the customer who causes the delay.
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
# | Section 2.1: the program and its dual | [A linear program](#A-path-as-a-linear-program) |
# | Section 2.1: programs in start and finish times | [The estimator](#The-estimator), in our form |
# | Section 2.2: the cone of possible costs | Not shown: here every path has an optimum |
# | Section 2.3: Theorems 1 and 2, Corollary 1 | [Critical regions](#Critical-regions) |
# | Section 2.4: LP-IPA | [The estimator](#The-estimator) |
# | Section 2.4: Theorem 3 and its condition | [Unbiasedness](#When-LP-IPA-is-unbiased) |
# | Section 2.4: limits over a busy period | [Where we differ](#Where-we-differ) |
# | Section 3: finite differences, and the error bound | [Finite steps](#Finite-steps) |
# | Section 4: paths in different regions | [The extension](extensions/after_zhang_chan.ipynb) |
# | Section 4: the range of the parameter | [Beyond the paper](#Beyond-the-paper) |
# | The proofs, and the link to Cao's condition | Not shown: we test the statements on examples |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
