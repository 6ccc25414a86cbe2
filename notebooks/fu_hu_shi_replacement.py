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
# # When to replace parts that have not failed yet
#
# A companion to Michael C. Fu, Jian-Qiang Hu and Leyuan Shi, *An Application of Perturbation
# Analysis to a Replacement Problem in Maintenance Theory*, Winter Simulation Conference, 1993. We
# had the paper's text and captions, but not its images.
#
# **What we found**
#
# - The paper estimates how the cost of maintenance depends on the parts' lifetimes, and on the
#   threshold age beyond which parts are replaced early. It prints no numerical results, so we
#   compare its estimators with exact values.
# - The idea works. For two parts, the estimator of the derivative with respect to the threshold is
#   correct as printed. Otherwise, four details need correction. With these corrections, the
#   authors' own estimators agree with every reference value that we tried.
# - The authors warn that their estimators are expensive, because they need extra simulations. We
#   also find that this cost grows quickly with the number of parts. We add an estimator with a
#   lower variance, an estimator for a maximum age, and a cost of failure.
#
# **How to read this notebook.** Equations, tables and figures are numbered as in the paper. The
# number after ± is the half-width of a 95% confidence interval. Under each result, a folded section
# contains all its code. The library implements the paper's method in two files: the
# [dynamics](../fluidlib/replacement/paper/dynamics.py) and the
# [estimators](../fluidlib/replacement/paper/estimators.py).
#
# **Going further.** [The extension](extensions/after_fu_hu_shi.ipynb) tries the standard clock
# method, which the authors suggest, and derives our form of their estimator.
#
# **Contents.** [The problem](#The-problem) · [The idea](#The-idea) ·
# [When the lifetimes change](#When-the-lifetimes-change) · [The estimator](#The-estimator) ·
# [Two parts](#Two-parts) · [Where we differ](#Where-we-differ) ·
# [Beyond the paper](#Beyond-the-paper) · [Your own parts](#Your-own-parts) · [Try it](#Try-it) ·
# [Running this notebook](#Running-this-notebook) · [Coverage](#Coverage) · [Summary](#Summary)

# %% tags=["parameters"]
seed = 0
scale = "paper"  # or "quick"
out = "build"
epochs = None  # epochs in a typical replication; by default 50,000, or 5,000 at quick scale
replications = 20
data = ""  # a file of observed lifetimes
data_column = "lifetime"
data_options = {}  # options of traces.read_lifetimes, such as {"failed": "status"}
# The model
components = 2
lifetime = "Uniform(0, 1)"
threshold = 0.4
intervention_cost = 5.0
replacement_cost = 1.0
failure_cost = 0.0

# %% tags=["hide-input", "opening"]
import random
from dataclasses import replace

from fluidlib import replacement, traces
from fluidlib.companion.notebook import if_solvable, start
from fluidlib.estimates import Estimate
from fluidlib.laws import Exponential, Uniform, Weibull
from fluidlib.replacement import Policy
from fluidpapers.fu_hu_shi import experiments, figures, findings, own_data, tables

run = start("fu_hu_shi_replacement", globals())
run.check_data()

# %% [markdown]
# ## The problem
#
# A machine has several identical parts, which the paper calls components. When a part fails, a crew
# intervenes and replaces it at once. The moment of this intervention is an *epoch*. An intervention
# is expensive, so the crew also replaces every part that is older than a threshold. A low threshold
# wastes good parts, and with a high threshold the next intervention comes soon.
#
# | Symbol | Meaning | In the example |
# |---|---|---|
# | $N$ | number of parts | 2 |
# | $Y$; $f$, $F$ | time to failure (*lifetime*); its density and distribution function | uniform |
# | $\theta_1$ | a parameter of the lifetime distribution | its upper bound, 1 |
# | $\theta_2$ | the threshold | 0.4 |
# | $c_I$, $c_R$ | cost of an intervention, and of each part replaced | 5, 1 |
# | $g_i$ | cost of epoch $i$: $c_I$, plus $c_R$ for each part replaced | 6 or 7 |
# | $J$ | the long-run mean of $g_i$, which is the paper's performance measure | |
# | $C$ | the long-run cost per unit of time: $J$ divided by the mean time between epochs | |
#
# The paper's example has two parts with uniformly distributed lifetimes. The numerical values are
# ours. We explain the method on this `example`. The `policy` that the parameters at the top
# describe is simulated [further on](#Beyond-the-paper), where we also explain our own parameter
# `failure_cost`.

# %% tags=["opening"]
example = Policy(2, Uniform(0, 1), threshold=0.4, intervention_cost=5, replacement_cost=1)

costs = intervention_cost, replacement_cost
policy = Policy(components, run.law("lifetime"), threshold, *costs, failure_cost=failure_cost)
run.uses(policy)

n = epochs or run.size(50_000, 5000)
sizes = {"replications": replications, "epochs": max(n // 4, 1000)}  # for shorter runs

# %% [markdown]
# To tune a policy, we want to estimate the derivatives of $J$ with respect to $\theta_1$ and
# $\theta_2$ from one simulated sample path. *Infinitesimal perturbation analysis* (IPA) would
# differentiate the cost of that path. But the cost depends only on the number of parts replaced, so
# a very small change of either parameter leaves it unchanged.

# %%
nudged = {
    "nominal": example,
    "longer lifetimes": replace(example, lifetime=Uniform(0, 1 + 1e-9)),
    "higher threshold": replace(example, threshold=0.4 + 1e-9),
}
for name, case in nudged.items():
    path = replacement.sample_path(case, epochs=1000, seed=run.seed("IPA"))
    print(f"{name}: {(path['event'] != 'kept').sum()} parts replaced in 1,000 epochs")

truth = replacement.exact(example).cost_gradient
print(f"Our exact solver gives dJ/dθ1 = {truth[0]:.4f} and dJ/dθ2 = {truth[1]:.4f}")

# %% [markdown]
# So IPA gives zero, which is wrong.
#
# **How the exact solver works.** A system of two parts regenerates whenever both are replaced
# together. Within a regenerative cycle, the state after an epoch is one number: the age of the part
# that was kept. The expected number of epochs that leave each age satisfies a linear integral
# equation of the renewal type. The solver discretises the ages on a grid, and refines the grid
# until the result has converged to six digits. $J$ is the mean cost of a cycle, divided by the mean
# number of epochs in a cycle. For exponential lifetimes there is a formula for any $N$, because the
# failure times then do not depend on the ages.
#
# ## The idea
#
# The derivative comes entirely from rare jumps in the cost. One part fails just as another passes
# the threshold, and with a slightly higher threshold that other part would have been kept.
# *Smoothed perturbation analysis* (SPA) does not wait for such a coincidence. At every epoch it
# computes the conditional probability of one, per unit change of the parameter. We call this the
# *rate* of the coincidence. SPA then sums
#
# $$(\text{rate of the coincidence}) \times (\text{its effect on all later cost}). \qquad (1)$$
#
# Consider the system just after epoch $i$, at the time $t_i$. Part $j$ has the age $\nu_j$ and the
# lifetime $Y_j$. The part that will fail next is the *starred part*, $*$. It fails after the time
# $\tau = Y_* - \nu_*$. Each other part is in one of three situations.

# %% tags=["hide-input", "figure_1"]
figures.situations(run, example)

# %% [markdown]
# Only a part in the first situation is replaced together with the starred part. Now condition on
# everything except $\tau$, including which parts are replaced. This confines $\tau$ to an interval,
# which we call the *window*:
#
# - $\tau$ is later than $\xi$, the time at which the last of the parts that are replaced early
#   passes the threshold. That part is the *minus part*. If there is no such part, $\xi$ is 0.
# - $\tau$ is earlier than $\eta$, the next time at which another part passes the threshold or
#   fails. That part is the *plus part*.

# %% tags=["hide-input", "figure_2"]
figures.window(run, example)

# %% [markdown]
# The conditional distribution of $\tau$ is the lifetime distribution, truncated to the window. Its
# density is
#
# $$r(x) = \frac{f(\nu_* + x)}{F(\nu_* + \eta) - F(\nu_* + \xi)}.$$
#
# Raise the threshold by a small amount $\Delta$. The minus part then passes the threshold at
# $\xi + \Delta$. It is kept if $\tau$ is earlier than that, which has the probability
# $r(\xi)\,\Delta$. This illustrates the general rule for the rate in (1): the density at one end of
# the window, times the speed at which that end moves inwards as the parameter increases.
#
# Parts that were installed together have exactly the same age, and we call them a *cohort*. They
# pass the threshold together, so the whole cohort of the minus part is kept, except for the starred
# part if it belongs to that cohort. The effect $D$ of this change is found by comparing two sample
# paths, which both start with a failure exactly at $\xi$. On the *perturbed path* (PP) the cohort
# is kept, at the age $\theta_2$. On the *degenerate nominal path* (DNP) the cohort is replaced. $D$
# is the total cost of PP minus the total cost of DNP, over the same number of epochs. In general,
# both of these *side paths* must be simulated for every epoch.
#
# ## When the lifetimes change
#
# A change of $\theta_1$ moves the epochs themselves. Write a dot for a derivative with respect to
# $\theta_1$. In the example all lifetimes grow in proportion, $\dot Y = Y / \theta_1$, so
# $\theta_1$ is a *scale parameter*. Let $T_j$ be the time at which part $j$ was installed. The time
# of the next epoch has the derivative $\dot T_* + \dot Y_*$, and every part that is installed at
# that epoch inherits this derivative as its own $\dot T$.

# %% tags=["hide-input", "figure_perturbed"]
figures.perturbed(run, example)

# %% [markdown]
# The estimator needs the speed at which an end of the window moves, relative to the failure of the
# starred part. This speed is
#
# $$\dot\delta = \dot T_j - \dot T_* - \dot Y_*,$$
#
# where $j$ is the part that determines this end. If the end is the failure of part $j$, then
# $\dot Y_j$ is added. The path changes only if the starred part fails exactly at this end, so
# $\dot Y_*$ is evaluated for a lifetime that ends there. An end that moves inwards can cross $\tau$
# in four ways. In the table, a part is *old* if it has passed the threshold at that end of the
# window, and *young* otherwise.
#
# | Case | End | What happens instead | Effect |
# |---|---|---|---|
# | 1 | $\xi$ | the minus part's cohort is kept | $D$ |
# | 2 | $\eta$ | the plus part's cohort passes the threshold, and is replaced | $-D$ |
# | 3 | $\eta$ | an old plus part fails before a young starred part | $c_I - J$ |
# | 4 | $\eta$ | a young plus part fails before an old starred part | $J - c_I$ |
#
# In case 3 the young part is kept. But it was about to fail, so it causes another intervention a
# moment later. The same parts are replaced, in two epochs instead of one. The extra epoch costs
# $c_I$. In a run with a fixed number of epochs, it also displaces one ordinary epoch, whose mean
# cost is $J$. Case 4 is the reverse. If both parts are old or both are young, the order of their
# failures has no effect.
#
# For example, let two new parts have the lifetimes 0.2 and 0.9. The window extends from 0 to 0.4,
# when the second part would pass the threshold, so $r$ is $1 / 0.4$. Only case 2 can occur. A
# lifetime that ends at 0.4 has $\dot Y_* = 0.4$, so $\dot\delta = -0.4$: the upper end moves
# inwards. The rate is $0.4 / 0.4 = 1$, and this epoch contributes $-D$.
#
# ## The estimator
#
# One formula holds for both parameters, so now let a dot be the derivative with respect to either.
# Write $\dot\delta_-$ and $\dot\delta_+$ for the speeds of the lower and the upper end. Write $G$
# for the effect in case 2, 3 or 4, or 0 if none of these cases applies. Over $n$ epochs,
#
# $$\frac{\partial J}{\partial \theta} \approx \frac{1}{n} \sum_{\text{epochs}} \left(
# r(\xi)\,\max(\dot\delta_-, 0)\,D + r(\eta)\,\max(-\dot\delta_+, 0)\,G \right). \qquad (2', 3')$$
#
# The first term is included only at epochs that have a minus part. For $\theta_1$, this formula is
# the paper's equation (2) with our corrections. For $\theta_2$, the lower end has the speed 1, and
# the upper end never moves inwards. So only $r(\xi)\,D$ remains, which is the paper's equation (3).
#
# ### As the paper prints it
#
# The paper's equation (2) has one sum for each of the four cases, and its equation (3) has one sum,
# for case 1. Let $j$ be the minus part in case 1, and the plus part otherwise. Each sum is over the
# epochs at which its case applies and its end of the window moves inwards. It has the form
#
# $$\frac{1}{n} \sum_{\text{epochs}}
# \frac{f(\nu_* + \theta_2 - \nu_j)}{F(\nu_* + \eta) - F(\nu_* + \theta_2 - \nu_j)}
# \,\left| \dot\delta \right| \times (\text{effect}). \qquad (2, 3)$$
#
# In case 1, the fraction is our $r(\xi)$. The printed formula differs from ours in four details,
# which we test [further on](#Where-we-differ). In the code and its output, these four corrections
# are called `repairs`.
#
# | Detail | As printed | Corrected |
# |---|---|---|
# | Window | the same fraction in cases 2 to 4 | $r(\eta)$ |
# | Boundary | $\dot Y_*$ of the sampled lifetime | $\dot Y_*$ at the end of the window |
# | Cohort | PP and DNP differ in one part | they differ in a whole cohort |
# | Swap | the effects $-c_R$ and $c_R$ in cases 3 and 4 | $c_I - J$ and $J - c_I$ |
#
# If there are only two parts, none of the four corrections affects equation (3).
#
# ## Two parts
#
# With two parts, the side paths always start from the same states: PP from the ages
# $(0, \theta_2)$, and DNP from $(0, 0)$. After some number $\hat n$ of epochs, PP replaces both
# parts together. From then on, PP can also serve as DNP.

# %% tags=["hide-input", "figure_3"]
figures.shared_path(run, example)

# %% [markdown]
# So PP saves $c_R$ at the start, and then has $\hat n$ epochs that DNP lacks. In a run with a fixed
# number of epochs, these displace $\hat n$ ordinary epochs at the end, each with the mean cost $J$.
# For a long run, the effect is therefore
#
# $$D = -c_R + E \sum_{i=1}^{\hat n} (g_i - J). \qquad (4)$$
#
# This is a single number, which can be estimated from separate short runs. (The paper's equation
# (4) is the sum alone, divided by $n + \hat n$. The paper subtracts $c_R / n$ later.)
#
# The next cell implements (3) and (4) for two parts. `draw(age)` samples a lifetime, conditional on
# its exceeding `age`.


# %% tags=["estimator"]
def next_epoch(ages, lives, theta2, draw):
    """Advance to the next failure, and return the number of parts replaced."""
    tau = min(lives[0] - ages[0], lives[1] - ages[1])
    goes = [lives[j] - ages[j] == tau or ages[j] + tau > theta2 for j in (0, 1)]
    for j in (0, 1):
        ages[j], lives[j] = (0, draw(0)) if goes[j] else (ages[j] + tau, lives[j])
    return sum(goes)


def effect(J, theta2, c_I, c_R, draw):
    """Return one sample of D, by equation (4)."""
    ages, lives = [0, theta2], [draw(0), draw(theta2)]
    total = -c_R
    replaced = 1
    while replaced < 2:
        replaced = next_epoch(ages, lives, theta2, draw)
        total += c_I + c_R * replaced - J
    return total


def by_threshold(n, theta2, c_I, c_R, f, F, draw):
    """Estimate dJ/dtheta2 from n epochs, by equation (3)."""
    ages, lives = [0, 0], [draw(0), draw(0)]
    rates = cost = 0
    for _ in range(n):
        star, other = (0, 1) if lives[0] - ages[0] < lives[1] - ages[1] else (1, 0)
        nu = ages[star]
        tau = lives[star] - ages[star]
        xi, eta = theta2 - ages[other], lives[other] - ages[other]
        if tau > xi:  # the other part is replaced early: it is the minus and the plus part
            rates += f(nu + xi) / (F(nu + eta) - F(nu + xi))
        cost += c_I + c_R * next_epoch(ages, lives, theta2, draw)
    samples = [effect(cost / n, theta2, c_I, c_R, draw) for _ in range(n // 4)]
    return rates / n * sum(samples) / len(samples)


# %% [markdown]
# The result should agree with the library's estimator without any correction, and with the exact
# solver.

# %%
rng = random.Random(run.seed("plain Python"))
uniform = {"f": lambda y: 1, "F": lambda y: min(y, 1), "draw": lambda age: rng.uniform(age, 1)}
plain = Estimate.of([by_threshold(2000, 0.4, 5, 1, **uniform) for _ in range(20)])

truth = replacement.exact(example).cost_gradient
as_printed = replacement.paper_estimate(example, repairs=[], seed=run.seed("two"), **sizes)
library = as_printed.cost_gradient[1]
run.claim("The estimator in plain Python agrees with the library", plain, library)
run.claim("Equation (3) as printed is unbiased for two parts", library, truth[1])
print(f"plain Python {plain}, library {library}, exact {truth[1]:.4f}")

# %% [markdown]
# ## Where we differ
#
# To show the effect of each of the four corrections, we add them one at a time. We use the example,
# and also five parts with exponential lifetimes, for which the exact gradient is known too.

# %% tags=["figure_divergence", "figure_threshold", "table_repairs"]
five = replace(example, components=5, lifetime=Exponential(1))
repairs = ["window", "boundary", "cohort"]


def one_by_one(case, label, length):
    options = {"epochs": max(length, 1000), "replications": replications, "seed": run.seed(label)}
    steps = [replacement.paper_estimate(case, repairs=repairs[:k], **options) for k in range(4)]
    return experiments.Ladder(case, steps)


two_parts = one_by_one(example, "two", n // 4)
five_parts = one_by_one(five, "five", n // 10)

# %% [markdown]
# ### The window
#
# The density in cases 2 to 4 is
#
# $$\text{paper: }
# \frac{f(\nu_* + \theta_2 - \nu_+)}{F(\nu_* + \eta) - F(\nu_* + \theta_2 - \nu_+)}$$
#
# $$\text{ours: } r(\eta) = \frac{f(\nu_* + \eta)}{F(\nu_* + \eta) - F(\nu_* + \xi)}.$$
#
# In case 2, $\theta_2 - \nu_+$ equals $\eta$, so the printed denominator is zero. For two parts,
# the paper substitutes $Y_+ - \nu_+$ for $\eta$. Each term is then finite, but its expectation is
# infinite.

# %% tags=["hide-input", "figure_divergence"]
findings.window_rate(run, two_parts, five_parts)

# %% [markdown]
# ### The boundary
#
# The lifetime of the starred part is the only value on which we did not condition, and two events
# change their order only if this lifetime ends at the boundary of the window. So $\dot Y_*$ must be
# evaluated at that boundary. With the lifetimes 0.2 and 0.9 above, $\dot\delta$ is $-0.4$, whereas
# the sampled lifetime would give $-0.2$. For a scale parameter, $\dot\delta$ is always
# $-\theta_2 / \theta_1$ in cases 1 and 2, and 0 in the other cases, so only the second sum remains.
# The paper's own example keeps all four sums, each with a $\dot\delta$ from the sample path. So the
# paper does use the sampled lifetime.

# %% tags=["hide-input"]
findings.boundary(run, two_parts)

# %% [markdown]
# ### The cohort
#
# The paper's PP keeps one part. But if the minus part's cohort has $m$ parts, not counting the
# starred part, then PP must keep them all, and saves $m\,c_R$ at the start. With two parts, $m$ is
# always 1. At a low threshold, cohorts are large.

# %% tags=["hide-input", "figure_threshold"]
findings.cohort(run, five_parts)

# %% tags=["hide-input", "table_repairs"]
tables.ladder(run, two_parts, five_parts)

# %% [markdown]
# ### The swap
#
# In case 3 the paper uses the effect $-c_R$, because the young part is kept. It omits that this
# part fails a moment later, which makes the effect $c_I - J$. Case 4 is the opposite. These two
# cases contribute only if $\theta_1$ is not a scale parameter. So let $\theta_1$ be a shift that is
# added to every lifetime, which gives $\dot Y = 1$.


# %%
def shifted(theta1):
    return replace(example, lifetime=Uniform(theta1, 1 + theta1))


options = {"theta1": "shift", "epochs": max(n, 1000), "seed": run.seed("shift")}
three, four = (
    replacement.paper_estimate(shifted(0.1), repairs=made, **options).cost_gradient[0]
    for made in (repairs, [*repairs, "swap"])
)
slope = (replacement.exact(shifted(0.101)).cost - replacement.exact(shifted(0.099)).cost) / 0.002
findings.swap(run, three, four, slope)

# %% [markdown]
# ### Two misprints
#
# Our copy of the paper is inconsistent in two places, so we run both versions of each. The
# conditions under its four rates have the opposite signs to the conditions in equation (2). And
# section 2 starts both paths of case 2 from the same ages, whereas section 3 does not.

# %% tags=["hide-input"]
findings.misprints(run, two_parts)

# %% [markdown]
# ### Left-hand derivatives
#
# The paper derives right-hand estimators, by increasing each parameter. It says that the left-hand
# estimators, which decrease the parameter, have the same expectation. The ends of the window then
# move in the opposite direction, so cases 1 and 2 exchange their roles.

# %% tags=["table_sides"]
sides = {
    side: replacement.paper_estimate(example, side=side, seed=run.seed(side), **sizes)
    for side in ("right", "left")
}
tables.both_sides(run, example, sides)

# %% [markdown]
# The two estimators have the same expectation, as the paper says.
#
# ### The failure rate
#
# The paper assumes lifetimes with an increasing failure rate, without which early replacement has
# no benefit. Its estimators do not need this assumption. In the next example, the failure rate
# decreases.

# %%
improving = replace(example, lifetime=Weibull(0.8, 1))
slopes = replacement.paper_estimate(improving, seed=run.seed("decreasing"), **sizes).cost_gradient
exactly = replacement.exact(improving).cost_gradient
for by in (1, 2):
    run.claim(f"dJ/dθ{by} with a decreasing failure rate", slopes[by - 1], exactly[by - 1])
print(f"repaired {slopes}, exact {exactly.round(4)}")

# %% [markdown]
# ## Beyond the paper
#
# ### Conditioning on the ages alone
#
# A window can be very narrow, and the rate in (1) is then very large.

# %% tags=["hide-input"]
findings.heavy_weights(run, example)

# %% [markdown]
# Our form of SPA conditions only on the ages, and not on the lifetimes of the other parts. There is
# then no window, and the rate of each coincidence is at most the failure rate of one part. The
# derivative with respect to a scale parameter follows from the derivative with respect to the
# threshold, with no extra simulation.
# [The extension](extensions/after_fu_hu_shi.ipynb#Our-form-of-SPA) derives both.
#
# [Our form](../fluidlib/replacement/beyond/spa.py) is the library's default if PP and DNP soon
# reach the same state. Otherwise the library takes *finite differences* between runs at nearby
# thresholds, with common random numbers. The next cell simulates the policy that the parameters at
# the top describe. Each gradient lists the derivative with respect to $\theta_1$, and then the
# derivative with respect to $\theta_2$.

# %% tags=["table_per_epoch", "table_per_time"]
found = replacement.estimate(policy, epochs=n, replications=replications, seed=run.seed("policy"))
solved = if_solvable(replacement.exact, policy)
run.headline("cost rate", found.cost_rate, solved and solved.cost_rate)
run.headline("dJ/dθ2", found.cost_gradient[1], solved and solved.cost_gradient[1])
found

# %% tags=["hide-input", "table_per_epoch", "table_per_time"]
tables.every_estimator(run, policy, found, example, n)

# %% [markdown]
# All three estimators agree with the exact values, and with each other where no exact value is
# known. An occasional miss must be expected among so many 95% confidence intervals. The paper notes
# that the gradient of $C$ follows by the chain rule. The same side paths also give the effect on
# the elapsed time.
#
# ### Computational cost
#
# The paper concludes that its estimators do not appear computationally efficient, except for two
# parts or a threshold of 0, because every term needs side paths.

# %% tags=["hide-input", "figure_work"]
figures.work(run, example)

# %% [markdown]
# The paper considers the number of side paths. We find that their length matters too. With more
# parts, PP and DNP take longer to reach the same state, while the cost of finite differences grows
# only slowly. Measured in simulated epochs, the paper's estimator is cheaper than finite
# differences for two or three parts, similar for five, and more expensive for eight. With eight
# parts, our form of SPA is still cheaper than finite differences, by a factor of about two.
#
# ### An age cap, and a cost of failure
#
# The paper adapts a problem of L'Ecuyer's, in which a part that reaches the age $\theta_1$ also
# causes an intervention. We call this maximum age an *age cap*. The paper treats the cap as an
# upper bound on the lifetime, and notes that a failure and a planned intervention then cannot have
# different costs. We charge an extra cost $c_F$ for each epoch that is caused by a failure.
#
# Many lifetimes now end exactly at the cap, so their distribution has no density there, and the
# paper's rates do not apply. A cap also creates a new kind of jump. A cohort can reach the cap, and
# so cause an intervention, at exactly the moment when younger parts reach the threshold. Our form
# of SPA has a term for this coincidence.

# %%
capped = Policy(2, Weibull(2, 1), 0.5, 5, 1, age_cap=0.8, failure_cost=20)
simulated = replacement.estimate(capped, epochs=max(n // 2, 1000), seed=run.seed("cap"))
exactly = replacement.exact(capped)
for symbol, field in (("J", "cost_gradient"), ("C", "cost_rate_gradient")):
    by_cap = getattr(simulated, field)[0]
    right = getattr(exactly, field)[0]
    run.claim(f"d{symbol}/dθ1 with an age cap", by_cap, right, estimator="our SPA with an age cap")
    print(f"d{symbol}/dθ1 is estimated as {by_cap}, and its exact value is {right:.4f}")

# %% [markdown]
# The derivative of $C$ is positive, so a lower cap would reduce the cost rate. With a single part,
# choosing the cap is the classical problem of *age replacement*.

# %% tags=["figure_age_cap"]
part = Policy(1, Weibull(2.5, 1000), threshold=0, intervention_cost=1, replacement_cost=0)
best = {c: replacement.optimize(replace(part, failure_cost=c), over="age_cap") for c in (0, 1, 4)}
figures.age_cap(run, part, best)

# %% [markdown]
# The more a failure costs, the lower the optimal cap. If a failure costs nothing extra, the part
# should run until it fails.
#
# ## Your own parts
#
# Set `data` to a table of lifetimes, such as `data/samples/synthetic_bearings.csv`, and set the
# number of parts and the three costs. The table may also say which units are still running (right
# censoring), how many units a row represents, at what age observation began (left truncation), and
# between which inspections a unit failed (interval censoring). See
# [your data](../docs/your-data.md). `traces.read_lifetimes` reads the table. The fitted
# distributions are then plotted against the Kaplan–Meier estimate, which is nonparametric.
#
# The optimal cap is uncertain, because the data are only a sample. So the *bootstrap* resamples the
# units with replacement, repeats the fit and the optimisation for each resample, and reports the
# central 95% of the results. Without a file, the notebook uses a synthetic sample, with the
# example's costs and a `failure_cost` of 20.


# %% tags=["table_account", "figure_timeline", "figure_your_law", "table_your_cap", "table_your_policy"]
def decide(lives, family):
    """Return the optimal cap for one part, the cost rates without and with it, and the saving."""
    one = replace(yours, components=1, lifetime=traces.fit(lives, family))
    without = replacement.exact(one).cost_rate
    best = replacement.optimize(one, over="age_cap")
    return [best.age_cap, without, float(best.cost_rate), without - float(best.cost_rate)]


with run.noting_warnings():
    lives = own_data.the_log(run)  # your lifetimes; or, with no file, the sample
    yours = policy if data else replace(example, failure_cost=20)
    fits = traces.compare_fits(lives)
    family = fits.index[0]
    draws = {"resamples": run.size(200, 99), "seed": run.seed("data")}
    decision = traces.bootstrap(lambda sample: decide(sample, family), lives, **draws)
    own_data.fitted_laws(run, lives, fits)
    own_data.best_cap(run, lives, decision)
    if data:
        own_data.your_threshold(run, yours, lives, family)

# %% [markdown]
# ## Try it
#
# *Exercise 1 also needs the cells of [Two parts](#Two-parts).*
#
# $J$ is smallest if no part is ever replaced early, so a planner should minimise $C$ instead. Take
# two parts that cost 1 each. A Weibull shape above 1 means that the parts wear out. How does the
# optimal threshold change if they wear out faster, or if an intervention (`visit_cost`) costs more?
# When is it best never to replace a part early?


# %% tags=["figure_explore"]
def thresholds(shape=3.0, visit_cost=0.5):
    pair = Policy(2, Weibull(shape, 1), 0.5, intervention_cost=visit_cost, replacement_cost=1)
    return figures.best_threshold(pair, replacement.optimize(pair, method="exact"))


run.explore(
    thresholds,
    "The exact cost rate of two parts as a function of the threshold, and its minimum.",
    shape=[1.0, 1.5, 2.0, 3.0, 5.0],
    visit_cost=[0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0],
)

# %% [markdown]
# **Exercise 1.** Implement the corrected equation (2) for the example, in which only case 2
# remains. Start from `by_threshold`. At which epochs does the other part contribute a term, and
# what are $\xi$ and $\eta$ at those epochs?

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# The other part contributes if it is still younger than the threshold at the failure, but its
# lifetime exceeds the threshold. No part is then replaced early, so $\xi = 0$, and
# $\eta = \theta_2 - \nu_+$. For a scale parameter, the upper end moves at the speed
# $\dot\delta_+ = -\theta_2 / \theta_1$, and the effect is $-D$. Summing over these epochs gives
#
# $$\frac{\partial J}{\partial \theta_1} \approx -\frac{\theta_2}{\theta_1}\,\frac{D}{n} \sum
# \frac{f(\nu_* + \eta)}{F(\nu_* + \eta) - F(\nu_*)}.$$
#
# </details>


# %% tags=["solution"]
# The solution in code
def by_scale(n, theta1, theta2, c_I, c_R, f, F, draw):
    ages, lives = [0, 0], [draw(0), draw(0)]
    rates = cost = 0
    for _ in range(n):
        star, other = (0, 1) if lives[0] - ages[0] < lives[1] - ages[1] else (1, 0)
        nu = ages[star]
        tau = lives[star] - ages[star]
        eta = theta2 - ages[other]
        if tau < eta and lives[other] > theta2:
            rates += f(nu + eta) / (F(nu + eta) - F(nu)) * theta2 / theta1
        cost += c_I + c_R * next_epoch(ages, lives, theta2, draw)
    samples = [effect(cost / n, theta2, c_I, c_R, draw) for _ in range(n // 4)]
    return -rates / n * sum(samples) / len(samples)


rng.seed(run.seed("exercise 1"))
mine = Estimate.of([by_scale(2000, 1, 0.4, 5, 1, **uniform) for _ in range(20)])
run.claim("Exercise 1: the corrected equation (2) in plain Python", mine, truth[0])
print(f"{mine}, exact {truth[0]:.4f}")

# %% [markdown]
# **Exercise 2.** At the threshold 0, all $N$ parts are replaced at every epoch. Find
# $\partial J / \partial \theta_2$ at this threshold by hand, in terms of $f(0)$. By what factor is
# an estimator wrong if its PP keeps only one part? Check both answers for four parts with uniform
# lifetimes.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Take a very small threshold $t$. The probability that some part fails before the age $t$ is
# $N f(0)\,t$. The other $N - 1$ parts are then kept. They are almost new, so later costs do not
# change. The derivative is therefore $-c_R\,N\,(N - 1)\,f(0)$, which is $-12$ for four parts with
# uniform lifetimes. An estimator that keeps only one part lacks the factor $N - 1$, and gives $-4$.
#
# </details>

# %% tags=["solution"]
# The solution in code
at_zero = replace(example, components=4, threshold=0)
for made, by_hand in ((["cohort"], -4 * 3), ([], -4)):
    result = replacement.paper_estimate(at_zero, repairs=made, epochs=2000, seed=run.seed("zero"))
    run.claim(
        f"Exercise 2: dJ/dθ2 at the threshold 0 is {by_hand}", result.cost_gradient[1], by_hand
    )
    print(f"repairs {made}: {result.cost_gradient[1]}, by hand {by_hand}")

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
# | Section 1: the model. Section 2: IPA is zero | [The problem](#The-problem) |
# | Section 1: an increasing failure rate | [Where we differ](#Where-we-differ): it is not needed |
# | Section 1: cost per unit of time; the age cap | [Beyond the paper](#Beyond-the-paper) |
# | Section 2: (1), Figures 1 and 2 | [The idea](#The-idea) |
# | Section 2: propagation, four cases | [When the lifetimes change](#When-the-lifetimes-change) |
# | Section 2: (2) and (3) | [The estimator](#The-estimator) |
# | Section 2: (2) and (3), simulated for any N | [Where we differ](#Where-we-differ) |
# | Section 2: θ1 other than a scale; left-hand estimators | [Where we differ](#Where-we-differ) |
# | Section 2: the estimators over a finite horizon | Not shown: we check only the long run |
# | Section 2: (2) for an age cap | Not shown: its rates need a density; our SPA handles a cap |
# | Section 3: the threshold 0 | [Where we differ](#Where-we-differ), [Exercise 2](#Try-it) |
# | Section 3: no side paths at the threshold 0 | Not shown: we still simulate them |
# | Section 3: two parts, (4), Figure 3 | [Two parts](#Two-parts) |
# | Section 3: the uniform example | [Two parts](#Two-parts), [Exercise 1](#Try-it) |
# | Section 4: the cost of side paths | [Beyond the paper](#Beyond-the-paper) |
# | Section 4: unbiasedness | Not shown: the paper omits the proofs; we check by simulation |
# | Section 4: the standard clock | [The extension](extensions/after_fu_hu_shi.ipynb) |
# | Section 4: option pricing | Not shown: the paper only mentions it |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
