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
# - The paper asks how the cost of maintenance changes with the parts' lives, and with the age
#   beyond which they are replaced early. It prints no numbers, so we run its estimators beside
#   exact values.
# - The idea works, and the estimator by that age is right as printed for two parts. Otherwise four
#   details need repair. So repaired, the authors' own form agrees with every value we tried.
# - The authors warn that side paths make their estimators costly. We also find that this cost grows
#   quickly with the number of parts. We add a form with less variance, one for an age cap, and a
#   cost of failure.
#
# **How to read it.** Numbered equations, tables and figures keep the paper's numbers, and ± is half
# the width of a 95% interval. The fold under a result has all its code. The library's form of the
# method is in its [dynamics](../fluidlib/replacement/paper/dynamics.py) and
# [estimators](../fluidlib/replacement/paper/estimators.py).
#
# **Going further.** [The extension](extensions/after_fu_hu_shi.ipynb) tries the standard clock,
# which the authors suggest, and derives our form of their method.
#
# **Contents.** [The problem](#The-problem) · [The idea](#The-idea) ·
# [When the lives change](#When-the-lives-change) · [The estimator](#The-estimator) ·
# [Two parts](#Two-parts) · [Where we differ](#Where-we-differ) ·
# [Beyond the paper](#Beyond-the-paper) · [Your own parts](#Your-own-parts) · [Try it](#Try-it) ·
# [Running this notebook](#Running-this-notebook) · [Coverage](#Coverage) · [Summary](#Summary)

# %% tags=["parameters"]
seed = 0
scale = "paper"  # or "quick"
out = "build"
epochs = None  # of a typical replication; by default 50,000, or 5,000 at quick scale
replications = 20
data = ""  # a file of observed lifetimes
data_column = "lifetime"
data_options = {}  # for the reader, such as {"failed": "status"}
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
# A machine has several identical parts. When one fails, a crew comes and replaces it at once. That
# moment is an *epoch*. A visit is dear, so the crew also replaces every part that is older than a
# threshold. A low threshold wastes good parts, and a high one brings the crew back soon.
#
# | Symbol | Meaning | In the example |
# |---|---|---|
# | $N$ | number of parts | 2 |
# | $Y$; $f$, $F$ | a part's life if left alone; its density and distribution function | uniform |
# | $\theta_1$ | a parameter of that law | its upper end, 1 |
# | $\theta_2$ | the threshold | 0.4 |
# | $c_I$, $c_R$ | cost of an intervention, and of each part replaced | 5, 1 |
# | $g_i$ | cost of epoch $i$: $c_I$, plus $c_R$ for each part replaced | 6 or 7 |
# | $J$ | the long-run mean of $g_i$, which is the paper's measure | |
# | $C$ | the long-run cost per unit of time: $J$ over the mean time between epochs | |
#
# The paper's example has two parts with uniform lives, and the numbers are ours. We explain the
# method on that `example`. The `policy` that you can set at the top is simulated
# [further on](#Beyond-the-paper), where our own `failure_cost` is explained too.

# %% tags=["opening"]
example = Policy(2, Uniform(0, 1), threshold=0.4, intervention_cost=5, replacement_cost=1)

costs = intervention_cost, replacement_cost
policy = Policy(components, run.law("lifetime"), threshold, *costs, failure_cost=failure_cost)
run.uses(policy)

n = epochs or run.size(50_000, 5000)
sizes = {"replications": replications, "epochs": max(n // 4, 1000)}  # of a shorter run

# %% [markdown]
# To tune a policy we want the derivatives of $J$ by $\theta_1$ and $\theta_2$, from one simulated
# path. *Infinitesimal perturbation analysis* (IPA) would differentiate the cost of that path. But
# the cost only counts parts, so a tiny change of either parameter leaves it as it is.

# %%
nudged = {
    "as it is": example,
    "longer lives": replace(example, lifetime=Uniform(0, 1 + 1e-9)),
    "higher threshold": replace(example, threshold=0.4 + 1e-9),
}
for name, case in nudged.items():
    path = replacement.sample_path(case, epochs=1000, seed=run.seed("IPA"))
    print(f"{name}: {(path['event'] != 'kept').sum()} parts replaced in 1,000 epochs")

truth = replacement.exact(example).cost_gradient
print(f"Our exact solver gives dJ/dθ1 = {truth[0]:.4f} and dJ/dθ2 = {truth[1]:.4f}")

# %% [markdown]
# So IPA gives zero, and is wrong.
#
# **How the exact solver works.** Two parts start afresh whenever both are replaced together.
# Between two such epochs, the state after an epoch is one number: the age of the part that stayed.
# The expected number of epochs that leave each age solves a linear integral equation, of the
# renewal type. The solver puts the ages on a grid, and refines it until six digits have settled.
# $J$ is the mean cost of such a cycle, divided by its mean number of epochs. For exponential lives
# there is a formula for any $N$, since the times of failure then do not depend on the ages.
#
# ## The idea
#
# All the sensitivity lies in rare jumps. One part fails just as another passes the threshold, and
# a slightly higher threshold would have spared that other part. *Smoothed perturbation analysis*
# (SPA) does not wait for such a coincidence. At every epoch it works out how likely one was, and
# adds up
#
# $$(\text{rate of the coincidence}) \times (\text{its effect on all later cost}). \qquad (1)$$
#
# Stand just after epoch $i$, at the time $t_i$. Part $j$ has the age $\nu_j$ and the life $Y_j$.
# The part that will fail next is the *starred part*, $*$, and it does so after the time
# $\tau = Y_* - \nu_*$. Each other part is in one of three situations.

# %% tags=["hide-input", "figure_1"]
figures.situations(run, example)

# %% [markdown]
# Only the first of the three is replaced along with the starred part. Now hold fixed everything but
# $\tau$, including which parts are replaced. That confines $\tau$ to a *window*:
#
# - It is later than $\xi$, when the last of the parts replaced passes the threshold. That is the
#   *minus part*. If there is none, $\xi$ is 0.
# - It is earlier than $\eta$, when another part next passes the threshold, or fails. That is the
#   *plus part*.

# %% tags=["hide-input", "figure_2"]
figures.window(run, example)

# %% [markdown]
# Within the window, $\tau$ follows the law of a life, cut off at both ends. Its density is
#
# $$r(x) = \frac{f(\nu_* + x)}{F(\nu_* + \eta) - F(\nu_* + \xi)}.$$
#
# Raise the threshold by a small $\Delta$. The minus part then passes it at $\xi + \Delta$, and is
# spared if $\tau$ comes before that, which has the chance $r(\xi)\,\Delta$. That is the general
# rule for the rate in (1): the density at an end of the window, times the speed at which that end
# moves inwards.
#
# Parts that were put in together have exactly the same age, and we call them a *cohort*. They pass
# the threshold together, so the minus part's whole cohort is spared, except for the starred part if
# it belongs to it. The effect $D$ of that compares two futures, from a failure exactly at $\xi$. On
# the *perturbed path* (PP) the cohort is kept, at the age $\theta_2$. On the *degenerate nominal
# path* (DNP) it is replaced. $D$ is the total cost of PP less that of DNP, over the same number of
# epochs. In general both of these *side paths* must be simulated, for every epoch.
#
# ## When the lives change
#
# A change of $\theta_1$ moves the epochs themselves. Write a dot for a derivative by $\theta_1$. In
# the example all lives grow in proportion, $\dot Y = Y / \theta_1$, and we call $\theta_1$ a
# *scale*. Let $T_j$ be part $j$'s date of birth. The coming epoch moves at the rate
# $\dot T_* + \dot Y_*$, and every part put in there inherits that as its own $\dot T$.

# %% tags=["hide-input", "figure_perturbed"]
figures.perturbed(run, example)

# %% [markdown]
# What matters is how fast an end of the window moves, relative to the starred failure. That is
#
# $$\dot\delta = \dot T_j - \dot T_* - \dot Y_*,$$
#
# where $j$ is the part that sets this end. If it does so by failing, $\dot Y_j$ is added. The path
# changes only if the starred part fails right at this end, so $\dot Y_*$ is that of a life which
# ends there. An end that moves inwards can cross $\tau$ in four ways. *Old* means past the
# threshold, at that end.
#
# | Case | End | What happens instead | Effect |
# |---|---|---|---|
# | 1 | $\xi$ | the minus part's cohort is spared | $D$ |
# | 2 | $\eta$ | the plus part's cohort passes the threshold, and is replaced | $-D$ |
# | 3 | $\eta$ | an old plus part fails before a young starred one | $c_I - J$ |
# | 4 | $\eta$ | a young plus part fails before an old starred one | $J - c_I$ |
#
# In case 3 the young part is spared. But it was about to fail, so it brings the crew back a moment
# later. The same parts are replaced, in two epochs rather than one. The extra epoch costs $c_I$,
# and pushes an ordinary one, of the cost $J$, out of a run of fixed length. Case 4 is the reverse.
# If both parts are old or both young, their order makes no difference.
#
# Say that two new parts have the lives 0.2 and 0.9. The window runs from 0 to 0.4, when the second
# would pass the threshold, so $r$ is $1 / 0.4$. Only case 2 can happen. A life that ends at 0.4 has
# $\dot Y_* = 0.4$, so $\dot\delta = -0.4$: the upper end moves inwards. The rate is
# $0.4 / 0.4 = 1$, and this epoch contributes $-D$.
#
# ## The estimator
#
# One formula holds for both parameters, so now let a dot be the derivative with respect to either.
# Write $\dot\delta_-$ and $\dot\delta_+$ for the speeds of the lower and the upper end, and $G$ for
# the effect of case 2, 3 or 4, or 0 if none applies. Over $n$ epochs,
#
# $$\frac{\partial J}{\partial \theta} \approx \frac{1}{n} \sum_{\text{epochs}} \left(
# r(\xi)\,\max(\dot\delta_-, 0)\,D + r(\eta)\,\max(-\dot\delta_+, 0)\,G \right). \qquad (2', 3')$$
#
# The first term counts only at epochs that have a minus part. For $\theta_1$ this is the paper's
# equation (2), repaired. For $\theta_2$ the lower end has the speed 1, and the upper end never
# moves inwards. So only $r(\xi)\,D$ is left, which is its equation (3).
#
# ### As the paper prints it
#
# The paper's (2) has a sum for each of the four cases, and its (3) has one for case 1. Let $j$ be
# the minus part in case 1, and otherwise the plus part. Each sum runs over the epochs at which its
# case applies and its end moves inwards, and is
#
# $$\frac{1}{n} \sum_{\text{epochs}}
# \frac{f(\nu_* + \theta_2 - \nu_j)}{F(\nu_* + \eta) - F(\nu_* + \theta_2 - \nu_j)}
# \,\left| \dot\delta \right| \times (\text{effect}). \qquad (2, 3)$$
#
# In case 1 that fraction is our $r(\xi)$. The rest differs from the formula above in four details,
# which we test [further on](#Where-we-differ).
#
# | Detail | As printed | Repaired |
# |---|---|---|
# | Window | that fraction in cases 2 to 4 as well | $r(\eta)$ |
# | Boundary | $\dot Y_*$ of the life that was drawn | $\dot Y_*$ at the window's end |
# | Cohort | PP and DNP differ in one part | they differ in a whole cohort |
# | Swap | the effects $-c_R$ and $c_R$ in cases 3 and 4 | $c_I - J$ and $J - c_I$ |
#
# None of the four touches (3) if there are only two parts.
#
# ## Two parts
#
# With two parts, the side paths are always the same two futures. PP starts from the ages
# $(0, \theta_2)$, and DNP from $(0, 0)$. After some number $\hat n$ of epochs PP replaces both
# parts together, and from there it can serve as DNP.

# %% tags=["hide-input", "figure_3"]
figures.shared_path(run, example)

# %% [markdown]
# So PP saves $c_R$ at first, and then has $\hat n$ epochs of its own. In a run of fixed length
# these push out $\hat n$ ordinary ones at the end, which cost $J$ each. For a long run this leaves
#
# $$D = -c_R + E \sum_{i=1}^{\hat n} (g_i - J), \qquad (4)$$
#
# which is one number, to be found from short runs apart. (The paper's (4) is the sum alone, divided
# by $n + \hat n$. It takes off $c_R / n$ later.)
#
# Here are (3) and (4) for two parts. `draw(age)` gives a life that is known to exceed `age`.


# %% tags=["estimator"]
def next_epoch(ages, lives, theta2, draw):
    """Go on to the next failure, and return the number of parts replaced."""
    tau = min(lives[0] - ages[0], lives[1] - ages[1])
    goes = [lives[j] - ages[j] == tau or ages[j] + tau > theta2 for j in (0, 1)]
    for j in (0, 1):
        ages[j], lives[j] = (0, draw(0)) if goes[j] else (ages[j] + tau, lives[j])
    return sum(goes)


def effect(J, theta2, c_I, c_R, draw):
    """One sample of D, by equation (4)."""
    ages, lives = [0, theta2], [draw(0), draw(theta2)]
    total = -c_R
    replaced = 1
    while replaced < 2:
        replaced = next_epoch(ages, lives, theta2, draw)
        total += c_I + c_R * replaced - J
    return total


def by_threshold(n, theta2, c_I, c_R, f, F, draw):
    """dJ/dtheta2 from n epochs, by equation (3)."""
    ages, lives = [0, 0], [draw(0), draw(0)]
    rates = cost = 0
    for _ in range(n):
        star, other = (0, 1) if lives[0] - ages[0] < lives[1] - ages[1] else (1, 0)
        nu = ages[star]
        tau = lives[star] - ages[star]
        xi, eta = theta2 - ages[other], lives[other] - ages[other]
        if tau > xi:  # the other part is replaced early: it is both - and +
            rates += f(nu + xi) / (F(nu + eta) - F(nu + xi))
        cost += c_I + c_R * next_epoch(ages, lives, theta2, draw)
    samples = [effect(cost / n, theta2, c_I, c_R, draw) for _ in range(n // 4)]
    return rates / n * sum(samples) / len(samples)


# %% [markdown]
# The library's form, with nothing repaired, should agree, and so should the solver.

# %%
rng = random.Random(run.seed("plain Python"))
uniform = {"f": lambda y: 1, "F": lambda y: min(y, 1), "draw": lambda age: rng.uniform(age, 1)}
plain = Estimate.of([by_threshold(2000, 0.4, 5, 1, **uniform) for _ in range(20)])

truth = replacement.exact(example).cost_gradient
as_printed = replacement.paper_estimate(example, repairs=[], seed=run.seed("two"), **sizes)
library = as_printed.cost_gradient[1]
run.claim("The estimator in plain Python agrees with the library", plain, library)
run.claim("Equation (3) as printed, for two parts", library, truth[1])
print(f"plain Python {plain}, library {library}, exact {truth[1]:.4f}")

# %% [markdown]
# ## Where we differ
#
# To see each of the four repairs at work we add them one at a time, for the example and for five
# parts with exponential lives, whose exact gradient is known too.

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
# In case 2, $\theta_2 - \nu_+$ is $\eta$ itself, so the printed denominator is zero. For two parts
# the paper puts $Y_+ - \nu_+$ for $\eta$. The terms are then finite, but their mean is not.

# %% tags=["hide-input", "figure_divergence"]
findings.window_rate(run, two_parts, five_parts)

# %% [markdown]
# ### The boundary
#
# The starred life is the one value that was not held fixed, and an exchange happens only if it lies
# at the window's end. So $\dot Y_*$ must be taken there. With the lives 0.2 and 0.9 above,
# $\dot\delta$ is $-0.4$, and not the $-0.2$ of the life that was drawn. For a scale it is always
# $-\theta_2 / \theta_1$ in cases 1 and 2, and 0 in the others, so only the second sum is left.
# The paper's own example keeps all four sums, with a $\dot\delta$ from the path in each. So it does
# take the life that was drawn.

# %% tags=["hide-input"]
findings.boundary(run, two_parts)

# %% [markdown]
# ### The cohort
#
# The paper's PP keeps one part. If the minus part's cohort has $m$ parts beside the starred one, it
# must keep them all, and saves $m\,c_R$ at first. With two parts, $m$ is always 1. Cohorts are
# large at a low threshold.

# %% tags=["hide-input", "figure_threshold"]
findings.cohort(run, five_parts)

# %% tags=["hide-input", "table_repairs"]
tables.ladder(run, two_parts, five_parts)

# %% [markdown]
# ### The swap
#
# The paper gives case 3 the effect $-c_R$, for the young part that is spared. It leaves out that
# this part fails a moment later, which makes the effect $c_I - J$. Case 4 is the opposite. To see
# this we need a $\theta_1$ that is not a scale. Let it be added to every life, so that
# $\dot Y = 1$.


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
# The paper says two things in two ways, so we run both. The conditions under its four rates have
# the opposite signs of those in (2). And section 2 starts both paths of case 2 from the same ages,
# where section 3 does not.

# %% tags=["hide-input"]
findings.misprints(run, two_parts)

# %% [markdown]
# ### The other side
#
# The paper raises each parameter, and says that lowering it would give an estimator with the same
# mean. The ends of the window then move the other way, so that case 2 takes the place of case 1,
# and the reverse.

# %% tags=["table_sides"]
sides = {
    side: replacement.paper_estimate(example, side=side, seed=run.seed(side), **sizes)
    for side in ("right", "left")
}
tables.both_sides(run, example, sides)

# %% [markdown]
# The means are the same, as the paper says.
#
# ### The failure rate
#
# The paper assumes lives with an increasing failure rate, without which early replacement is of no
# use. Its estimators do not need that. Here the rate decreases.

# %%
improving = replace(example, lifetime=Weibull(0.8, 1))
slopes = replacement.paper_estimate(improving, seed=run.seed("decreasing"), **sizes).cost_gradient
exactly = replacement.exact(improving).cost_gradient
for by in (1, 2):
    run.claim(f"With a decreasing failure rate, dJ/dθ{by}", slopes[by - 1], exactly[by - 1])
print(f"repaired {slopes}, exact {exactly.round(4)}")

# %% [markdown]
# ## Beyond the paper
#
# ### Hold less fixed
#
# A window can be very narrow, and its rate is then huge.

# %% tags=["hide-input"]
findings.heavy_weights(run, example)

# %% [markdown]
# We hold only the ages fixed, and not the other parts' lives. There is then no window, and the rate
# of each coincidence is at most the failure rate of one part. The derivative by a scale follows
# from that by the threshold, with no more work.
# [The extension](extensions/after_fu_hu_shi.ipynb#Our-form-of-SPA) derives both.
#
# [This form](../fluidlib/replacement/beyond/spa.py) is the library's default where PP and DNP meet
# soon. Elsewhere it takes *differences* between runs at nearby thresholds, on the same random
# numbers. Here is the policy that is set at the top. Each gradient is by $\theta_1$ and then by
# $\theta_2$.

# %% tags=["table_per_epoch", "table_per_time"]
found = replacement.estimate(policy, epochs=n, replications=replications, seed=run.seed("policy"))
solved = if_solvable(replacement.exact, policy)
run.headline("cost rate", found.cost_rate, solved and solved.cost_rate)
run.headline("dJ/dθ2", found.cost_gradient[1], solved and solved.cost_gradient[1])
found

# %% tags=["hide-input", "table_per_epoch", "table_per_time"]
tables.every_estimator(run, policy, found, example, n)

# %% [markdown]
# All three agree with the exact values, and with each other where there are none, apart from the
# odd miss that so many 95% intervals must have. The paper notes that $C$ follows by the chain rule:
# the same side paths also give the effect on time.
#
# ### What each costs
#
# The paper concludes that its estimators do not appear computationally efficient, except for two
# parts or a threshold of 0, since every term needs side paths.

# %% tags=["hide-input", "figure_work"]
figures.work(run, example)

# %% [markdown]
# The paper counts the side paths. We find that their length matters too: with more parts, PP and
# DNP take longer to meet, while the cost of differences grows slowly. Counted in epochs, the
# paper's form beats differences for two or three parts, is near them at five, and loses at eight.
# Ours is still ahead there, by a factor of about two.
#
# ### An age cap, and a cost of failure
#
# The paper varies a problem of L'Ecuyer's, in which a part that reaches the age $\theta_1$ also
# brings the crew. It treats that age as an upper bound on the life, and notes that it then cannot
# price a failure apart from a planned stop. We charge $c_F$ on top for an epoch that a failure
# causes.
#
# Many lives now end exactly at the cap, so their law has no density there, and the paper's rates do
# not apply. A cap also makes a new kind of jump. A cohort can reach the cap, and bring the crew, at
# the very moment when younger parts reach the threshold. Our form has a term for that.

# %%
capped = Policy(2, Weibull(2, 1), 0.5, 5, 1, age_cap=0.8, failure_cost=20)
simulated = replacement.estimate(capped, epochs=max(n // 2, 1000), seed=run.seed("cap"))
exactly = replacement.exact(capped)
for symbol, field in (("J", "cost_gradient"), ("C", "cost_rate_gradient")):
    by_cap = getattr(simulated, field)[0]
    right = getattr(exactly, field)[0]
    run.claim(f"With a cap, d{symbol}/dθ1", by_cap, right, estimator="our SPA with an age cap")
    print(f"d{symbol}/dθ1 is {by_cap}, and exactly {right:.4f}")

# %% [markdown]
# The slope of $C$ is positive, so an earlier cap would pay. With a single part this is the
# classical question of *age replacement*.

# %% tags=["figure_age_cap"]
part = Policy(1, Weibull(2.5, 1000), threshold=0, intervention_cost=1, replacement_cost=0)
best = {c: replacement.optimize(replace(part, failure_cost=c), over="age_cap") for c in (0, 1, 4)}
figures.age_cap(run, part, best)

# %% [markdown]
# The dearer a failure, the earlier the cap. If it costs nothing extra, the part should run until it
# fails.
#
# ## Your own parts
#
# Set `data` to a table of lifetimes, such as `data/samples/synthetic_bearings.csv`, and set the
# number of parts and the three costs. The table may say which units are still running, how many a
# row stands for, at what age watching began, and between which inspections a unit failed: see
# [your data](../docs/your-data.md). The lives are read by `traces.read_lifetimes`, and the laws
# fitted to them are drawn against the Kaplan–Meier curve, which assumes no law.
#
# A best age is only as sure as the data. So the *bootstrap* draws the units again from themselves,
# repeats the fit and the decision each time, and reports the middle 95% of the answers. Without a
# file a synthetic sample stands in, with the example's costs and a `failure_cost` of 20.


# %% tags=["table_account", "figure_timeline", "figure_your_law", "table_your_cap", "table_your_policy"]
def decide(lives, family):
    """The best cap for one part, the cost rates without and with it, and the saving."""
    one = replace(yours, components=1, lifetime=traces.fit(lives, family))
    without = replacement.exact(one).cost_rate
    best = replacement.optimize(one, over="age_cap")
    return [best.age_cap, without, float(best.cost_rate), without - float(best.cost_rate)]


with run.noting_warnings():
    lives = own_data.the_log(run)  # or, with no file, a sample's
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
# $J$ is least if no part is ever replaced early, so it is $C$ that a planner should minimise. Take
# two parts that cost 1 each. A Weibull shape above 1 means that they wear. How does the best
# threshold move as they wear faster, or as a visit gets dearer? When is it "never"?


# %% tags=["figure_explore"]
def thresholds(shape=3.0, visit_cost=0.5):
    pair = Policy(2, Weibull(shape, 1), 0.5, intervention_cost=visit_cost, replacement_cost=1)
    return figures.best_threshold(pair, replacement.optimize(pair, method="exact"))


run.explore(
    thresholds,
    "The exact cost rate of two parts against the threshold, and its least value.",
    shape=[1.0, 1.5, 2.0, 3.0, 5.0],
    visit_cost=[0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0],
)

# %% [markdown]
# **Exercise 1.** Write the repaired equation (2) for the example, where only case 2 is left. Start
# from `by_threshold`. When does the other part count, and what are $\xi$ and $\eta$ then?

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# The other part counts if it is still too young at the failure, but will live to pass the
# threshold. No part is then replaced early, so $\xi = 0$, and $\eta = \theta_2 - \nu_+$. For a
# scale, the upper end moves at $\dot\delta_+ = -\theta_2 / \theta_1$, and the effect is $-D$.
# Summing over these epochs,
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
run.claim("Exercise 1: the repaired (2) in plain Python", mine, truth[0])
print(f"{mine}, exact {truth[0]:.4f}")

# %% [markdown]
# **Exercise 2.** At the threshold 0 all $N$ parts go at every epoch. Find
# $\partial J / \partial \theta_2$ there by hand, in terms of $f(0)$. By what factor does an
# estimator miss it if it spares only one part? Check both for four uniform parts.

# %% tags=["answer"]
# Your answer

# %% [markdown]
# <details><summary>Solution</summary>
#
# Take a tiny threshold $t$. Some part fails before the age $t$ with the probability $N f(0)\,t$.
# The other $N - 1$ are then spared, and are as good as new, so later costs do not change. The slope
# is therefore $-c_R\,N\,(N - 1)\,f(0)$, which is $-12$ for four uniform parts. An estimator that
# spares only one part lacks the factor $N - 1$, and gives $-4$.
#
# </details>

# %% tags=["solution"]
# The solution in code
at_zero = replace(example, components=4, threshold=0)
for made, by_hand in ((["cohort"], -4 * 3), ([], -4)):
    result = replacement.paper_estimate(at_zero, repairs=made, epochs=2000, seed=run.seed("zero"))
    run.claim(f"Exercise 2: the slope at 0 is {by_hand}", result.cost_gradient[1], by_hand)
    print(f"repairs {made}: {result.cost_gradient[1]}, by hand {by_hand}")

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
# | Section 1: the model. Section 2: IPA is zero | [The problem](#The-problem) |
# | Section 1: an increasing failure rate | [Where we differ](#Where-we-differ): it is not needed |
# | Section 1: cost per unit of time; the age cap | [Beyond the paper](#Beyond-the-paper) |
# | Section 2: (1), Figures 1 and 2 | [The idea](#The-idea) |
# | Section 2: propagation, the four cases | [When the lives change](#When-the-lives-change) |
# | Section 2: (2) and (3) | [The estimator](#The-estimator) |
# | Section 2: (2) and (3) at work, for any N | [Where we differ](#Where-we-differ) |
# | Section 2: a θ1 that is no scale; the left-hand estimators | [Likewise](#Where-we-differ) |
# | Section 2: the estimators over a finite horizon | Not shown: we check only the long run |
# | Section 2: (2) for an age cap | Not shown: its rates need a density; our form covers a cap |
# | Section 3: the threshold 0 | [Where we differ](#Where-we-differ), [Exercise 2](#Try-it) |
# | Section 3: no side paths at the threshold 0 | Not shown: we still simulate them |
# | Section 3: two parts, (4), Figure 3 | [Two parts](#Two-parts) |
# | Section 3: the uniform example | [Two parts](#Two-parts), [Exercise 1](#Try-it) |
# | Section 4: the cost of side paths | [Beyond the paper](#Beyond-the-paper) |
# | Section 4: unbiasedness | Not shown: the paper omits the proofs; we check by simulation |
# | Section 4: the standard clock | [The extension](extensions/after_fu_hu_shi.ipynb) |
# | Section 4: option pricing | Not shown: the paper only points to it |
#
# ## Summary

# %% tags=["hide-input", "closing"]
run.finish()
