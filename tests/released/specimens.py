"""What each release pickles, and what a program then does with it.

`made` runs under the release. It uses each object before pickling it, so that whatever the object
caches goes into the pickle. It notes the numbers that the object holds, and what each use prints.
"""

import dataclasses
import pickle
import warnings

import numpy as np
from released.transcripts import printed

SETTING = """
import copy, dataclasses, pickle
import numpy as np
from scipy import stats
from fluidlib import gg1, hedging, laws, markov_fluid, overflow, replacement, traces, transfer_line
from fluidlib.estimates import Estimate
from fluidlib.laws import *
from fluidlib.transfer_line import Line, Machine

queue = gg1.Queue(Erlang(2, 1), Exponential(0.6))
press, oven = Machine(Erlang(2, 3), Exponential(1)), Machine(Exponential(2), Erlang(2, 0.5))
line = Line([press, oven], [1.5])
worn = Machine(Weibull(1.5, 4), stats.lognorm(0.5), speed=1.2)
long_line = Line([press, worn, oven], [1, 2])
flow = overflow.FlowLine((5, 2), (1, 1), (3, 2, 1), 1)
policy = replacement.Policy(2, Weibull(2, 1), 0.4, 5, 1)
center = hedging.Workcenter(
    service_rate=20, failure_rate=0.1, repair_rate=0.14, max_feed=[12], min_feed=[6],
    overflow_level=100, penalty=9,
)
path = [0, 1, 1, 5, 1], [2, 2, 1, 3, 2]
samples = "data/samples/synthetic_"
"""

LAW = [
    "round(it.mean, 6), round(it.variance, 6)",
    "it.cdf([0.5, 1.5, 4]).round(4).tolist()",
    "it.quantile([0.3, 0.9]).round(3).tolist()",
    "Estimate.of(it.sample(5000, seed=1))",
    "Estimate.of(it.scaled(2).sample(5000, seed=2))",
    "gg1.estimate(gg1.Queue(Exponential(2 * it.mean), it), customers=5000).wait",
]
LAWS = {
    "exponential": "Exponential(2)",
    "erlang": "Erlang(3, 2)",
    "gamma": "Gamma(0.7, 2)",
    "weibull": "Weibull(1.5, 2)",
    "lognormal": "Lognormal(2, 0.5)",
    "uniform": "Uniform(1, 3)",
    "deterministic": "Deterministic(2)",
    "empirical": "Empirical([1, 1, 2.5, 5])",
    "hyperexponential": "Hyperexponential([0.8, 0.2], [0.5, 3])",
    "phase_type": "PhaseType([0.6, 0.4], [[-3, 1], [0.5, -1]])",
    "scipy_shifted": "as_law('x', stats.expon(1, 2))",
    "scipy_gamma": "as_law('x', stats.gamma(2.5, scale=0.8))",
    "scipy_tabulated": "as_law('x', stats.triang(0.3, 1, 4))",
    "scipy_discrete": "as_law('x', stats.binom(6, 0.4, loc=1))",
}
GRADIENT = ["it", "it.gradient[0]", "60 * it.gradient[-1]", "it.gradient.half_width.tolist()"]
RECORD = ["len(it.up), round(float(it.repair.mean()), 3)", "round(traces.fit(it.up, 'gamma').mean)"]

# For each: how it is made, and its uses. Its name starts with its package's.
SPECIMENS = {f"laws_{name}": (source, LAW) for name, source in LAWS.items()} | {
    "estimates_one": ("Estimate.of([1, 2, 4.5])", ["it", "2 * it", "bool(it.covers(3))"]),
    "estimates_vector": ("Estimate.of([[1, 2], [2, 5], [4, 6]])", ["it", "it[1]", "it[::-1]"]),
    "gg1_queue": (
        "queue",
        ["it == queue", "gg1.exact(it)", "gg1.estimate(it, customers=5000).gradient"],
    ),
    "gg1_scipy_queue": (
        "gg1.Queue(stats.expon(0, 5), stats.expon(1, 2))",
        ["gg1.estimate(it, customers=20000).wait"],
    ),
    "gg1_estimate": ("gg1.estimate(queue, customers=5000)", ["it", "2 * it.gradient"]),
    "gg1_exact": ("gg1.exact(queue)", ["it"]),
    "gg1_program": ("gg1.solve(*path, method='lp')", ["it", "it.arrival_gradient", "it.ties"]),
    "gg1_solution": (
        "gg1.solve(*traces.read_customers(samples + 'customers.csv'))",
        ["it", "it.left_gradient", "it.culprits(3)", "it.long_run(it.waits)"],
    ),
    "gg1_perturbation": ("gg1.finite_perturbation(*path, law=Exponential(2), step=0.5)", ["it"]),
    "transfer_line_pair": (
        "line",
        [
            "it == line",
            "transfer_line.exact(it)",
            "transfer_line.estimate(it, horizon=5e3).gradient",
        ],
    ),
    "transfer_line_long": (
        "long_line",
        ["transfer_line.estimate(it.with_buffers([2, 1]), horizon=5e3).throughput"],
    ),
    "transfer_line_estimate": ("transfer_line.estimate(long_line, horizon=5e3)", GRADIENT),
    "transfer_line_exact": ("transfer_line.exact(line)", ["it", "float(it.gradient[0])"]),
    "transfer_line_optimum": (
        "transfer_line.optimize(long_line, total=3, iterations=3, horizon=1e3)",
        ["it", "len(it.history)"],
    ),
    "transfer_line_finite_horizon": (
        "transfer_line.finite_horizon(line, horizon=4, runs=200)",
        ["it", "it.spa"],
    ),
    "transfer_line_estimators": ("transfer_line.compare_estimators(line, horizon=1e3)", ["it"]),
    "transfer_line_path": (
        "transfer_line.sample_path(line, horizon=20)",
        ["transfer_line.sensitivities(it).iloc[-1].to_dict()"],
    ),
    "overflow_line": (
        "flow",
        [
            "it == flow",
            "overflow.exact(it, level=2).probability",
            "overflow.estimate(it, level=2, cycles=5000).probability",
        ],
    ),
    "overflow_queue": (
        "overflow.FluidQueue([[-2, 2], [1, -1]], [1, -1])",
        ["overflow.estimate(it, level=3, cycles=5000).probability"],
    ),
    "overflow_estimate": ("overflow.estimate(flow, level=9, cycles=5000)", ["it"]),
    "overflow_conjugate": (
        "overflow.conjugate(flow)",
        ["it.decay_rate", "np.round(it.rates(0.5), 4).tolist()"],
    ),
    "replacement_policy": (
        "policy",
        [
            "it == policy",
            "replacement.exact(it).cost_gradient.round(4).tolist()",
            "replacement.estimate(it, epochs=2000).cost_rate_gradient",
        ],
    ),
    "replacement_estimate": (
        "replacement.estimate(policy, epochs=2000)",
        ["it", "it.cost_gradient[1]"],
    ),
    "replacement_optimum": ("replacement.optimize(policy, method='exact')", ["it"]),
    "hedging_center": (
        "center",
        [
            "it == center",
            "hedging.exact(it, thresholds=(20, 40)).gradient.round(6).tolist()",
            "hedging.estimate(it, thresholds=(20, 40), horizon=2e4).gradient",
        ],
    ),
    "hedging_estimate": ("hedging.estimate(center, thresholds=(20, 40), horizon=2e4)", GRADIENT),
    "hedging_optimum": ("hedging.optimize(center, method='exact')", ["it", "len(it.history)"]),
    "hedging_log": (
        "traces.read_events(samples + 'events.csv')",
        ["hedging.from_log(it, thresholds=(40, 50), overflow_level=100, penalty=9).gradient"],
    ),
    "markov_fluid_level": (
        "markov_fluid.stationary([[-2, 2], [1, -1]], [1, -1], 3)",
        ["it", "it.cdf([0, 1, 2]).round(5).tolist()"],
    ),
    "traces_stoppages": (
        "traces.read_stoppages(samples + 'stoppages.csv')",
        ["it", "round(it['Press'].mean_up)", "round(it['Oven'].laws('phase_type')[0].mean)"],
    ),
    "traces_record": ("traces.read_stoppages(samples + 'stoppages.csv')['Oven']", RECORD),
    "traces_states": ("traces.read_states(samples + 'states.csv')['Saw']", RECORD),
    "traces_lifetimes": (
        "traces.read_lifetimes(samples + 'bearings.csv')",
        [
            "it",
            "round(traces.fit(it, 'weibull').scale)",
            "traces.bootstrap(lambda x: traces.fit(x, 'exponential').mean, it, resamples=79)",
        ],
    ),
    "traces_customers": (
        "traces.read_customers(samples + 'customers.csv')",
        ["round(gg1.solve(*it).wait, 4)"],
    ),
    "traces_range": ("traces.bootstrap(np.mean, np.arange(50.0) * 7 % 11)", ["it", "2 * it"]),
    "traces_dialect": ("traces.Dialect(decimal=',', dayfirst=True)", ["it.decimal, it.dayfirst"]),
}


def setting():
    """The names that the sources above may use."""
    namespace = {}
    exec(SETTING, namespace)
    return namespace


def made():
    """Each specimen's name, its pickle and the notes on it. What a release lacks is left out."""
    namespace = setting()
    warnings.simplefilter("ignore")
    for name, (source, uses) in SPECIMENS.items():
        try:
            it = namespace["it"] = eval(source, namespace)
        except AttributeError as error:
            print(f"left out {name}: {error}")
            continue
        transcript = []
        for use in uses:
            try:
                transcript.append((use, printed(use, namespace)))
            except AttributeError as error:
                print(f"left out {use} of {name}: {error}")
        yield name, pickle.dumps(it), {"holds": dict(numbers("it", it)), "uses": transcript}


def numbers(source, it):
    """The numbers that an object shows, each under the expression that gives it."""
    if hasattr(it, "std_error"):
        names = ["mean", "std_error", "replications"]
    elif dataclasses.is_dataclass(it):
        names = [f.name for f in dataclasses.fields(it) if f.repr and not f.name.startswith("_")]
    else:
        names = []
    for name in names:
        yield from numbers(f"{source}.{name}", getattr(it, name))
    if isinstance(it, tuple | list | dict):
        for key in it if isinstance(it, dict) else range(len(it)):
            yield from numbers(f"{source}[{key!r}]", it[key])
    elif isinstance(it, np.ndarray) and it.size > 20:
        yield f"[len({source}), np.sum({source})]", [len(it), float(np.sum(it))]
    elif isinstance(it, int | float | np.ndarray):
        yield source, np.asarray(it, float).tolist()
