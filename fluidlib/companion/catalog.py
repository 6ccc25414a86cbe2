"""The five papers, and where their notebooks and numbers are kept."""

import ast
import csv
import functools
import importlib
import re
import sys
from collections.abc import Collection, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jupytext
import nbformat

PACKAGE = Path(__file__).parents[1]
# A wheel carries the notebooks and the numbers inside the package; a checkout has them beside it.
HOME = PACKAGE / "bundled" if (PACKAGE / "bundled").is_dir() else PACKAGE.parent
PUBLISHED = HOME / "data" / "published"
# A copy of a checkout must use its own `fluidpapers`, and not the original's.
if (HOME / "notebooks" / "fluidpapers").is_dir():
    sys.path.insert(0, str(HOME / "notebooks"))
# Results that are about the printed numbers alone, and so are not made for a reader's own model
ONLY_FOR_THE_PAPER = {"table_half_widths"}


class Paper(NamedTuple):
    """The description of a paper. Some lack a venue or a year, which we could not confirm."""

    authors: str
    subject: str
    module: str = ""  # in `fluidpapers`
    full_names: str = ""
    title: str = ""
    venue: str = ""
    doi: str = ""
    question: str = ""
    place: int = 0  # in the order of reading, which starts with the easiest
    outcome: str = ""  # in one plain sentence
    wrong: str = ""  # the errata, in plain words
    terms: str = ""  # defines the symbols and abbreviations of the errata, tables and figures
    settings: Mapping[str, Any] = {}  # the defaults of those parameters that are not the model's


PAPERS = {
    "fu_xie_transfer_line": Paper(
        "Fu and Xie",
        "the value of buffer space in a two-machine line",
        module="fu_xie",
        settings={
            "replications": 20,
            "data": "",
            "data_machines": "",
            "data_buffers": [600.0],
            "data_extra": 0.0,
            "data_options": {},
        },
        full_names="Michael Fu and Xiaolan Xie",
        title="Derivative Estimation for Buffer Capacity of Continuous Transfer Lines Subject to "
        "Operation-Dependent Failures",
        venue="Discrete Event Dynamic Systems",
        doi="10.1023/A:1019759524969",
        question="What is one more unit of buffer worth to a production line?",
        place=2,
        outcome="The estimators work as the paper says, and the printed estimates agree with ours.",
        wrong="A sign and a pair of labels are misprinted. The confidence intervals are about 10% "
        "narrower than ours, and we had to infer two details of the experiments.",
        terms="IPA and SPA are infinitesimal and smoothed perturbation analysis. The estimator "
        "SPA0 simulates extra paths, called side paths. SPA1 needs none if two particular laws are "
        "exponential, and SPA2 is for four exponential laws. SD is a symmetric finite difference. "
        "PP and DNP (the perturbed and the degenerate nominal path) are the two continuations of a "
        "sample path in which machine 1 fails just before it would be blocked, or just after the "
        "blocking ends. Piece II is the first part of PP, and piece I the first part of DNP. $L$ "
        "is the throughput, and $c$ the buffer's capacity. The events are failures (F1, F2), "
        "repairs (R1, R2), and the buffer becoming full (BF) or empty (BE).",
    ),
    "zhang_chan_lp_ipa": Paper(
        "Zhang and Chan",
        "a queue's gradient from a linear program",
        module="zhang_chan",
        settings={
            "customers": None,
            "replications": 20,
            "data": "",
            "data_arrival": "arrival",
            "data_service": "service",
            "data_service_unit": 1.0,
            "data_options": {},
        },
        full_names="He Zhang and Wai Kin (Victor) Chan",
        title="Mathematical Programming-Based Perturbation Analysis for GI/G/1 Queues",
        question="How much longer would a queue's customers wait if service were slower?",
        place=1,
        outcome="The dual values of a linear program give the derivative of the mean wait, as the "
        "paper says.",
        wrong="One constraint has a wrong sign, and one limit lacks a divisor. The estimator uses "
        "neither.",
        terms="LP-IPA is infinitesimal perturbation analysis by linear programming. $U$ and $V$ "
        "are the dual values, and $Z$ is the estimate of the gradient from $n$ customers. $B$ is "
        "the number of customers in a busy period. The basis of the linear program records which "
        "customers share a busy period.",
    ),
    "kroese_nicola_overflow": Paper(
        "Kroese and Nicola",
        "rare overflows in a flow line",
        module="kroese_nicola",
        settings={"cycles": None},
        full_names="Dirk P. Kroese and Victor F. Nicola",
        title="Efficient Simulation of Backlogs in Fluid Flow Lines",
        question="How can an overflow that almost never happens be simulated?",
        place=5,
        outcome="Importance sampling reproduces the paper's overflow probabilities.",
        wrong="One matrix entry is misprinted, and Table 2 does not state its buffer level. Two "
        "95% confidence intervals appear to be 90% ones, and we cannot explain why two others are "
        "about 10% too narrow.",
        terms=r"SS is standard simulation, and IS is importance sampling. Buffer 2 overflows at "
        r"the level $k$, and $p(k)$ is the overflow probability, which decays like $e^{\alpha k}$. "
        r"$R_0$ holds the net input rates of buffer 2 while buffer 1 is empty. The $\nu_i$ are the "
        r"machines' speeds, and $\beta$ is the uniformization rate. The conjugate line is the "
        "modified line that IS simulates.",
    ),
    "fu_hu_shi_replacement": Paper(
        "Fu, Hu and Shi",
        "gradients of a replacement policy",
        module="fu_hu_shi",
        settings={
            "epochs": None,
            "replications": 20,
            "data": "",
            "data_column": "lifetime",
            "data_options": {},
        },
        full_names="Michael C. Fu, Jian-Qiang Hu and Leyuan Shi",
        title="An Application of Perturbation Analysis to a Replacement Problem in Maintenance "
        "Theory",
        venue="Winter Simulation Conference, 1993",
        question="When should parts that have not failed yet be replaced?",
        place=4,
        outcome="The idea is sound: after four corrections, the estimators match the exact "
        "gradients.",
        wrong="As printed, one estimator diverges, and the other is biased for more than two "
        "parts. A rate, a derivative and two cost terms need correction.",
        terms=r"There are $N$ parts. An epoch is a failure and the intervention that it causes, "
        r"which costs $c_I$, plus $c_R$ for each part replaced. $J$ is the mean cost of an epoch, "
        r"and a run has $n$ epochs. $\theta_1$ is a parameter of the lifetimes $Y$, and $\theta_2$ "
        r"the age beyond which a part is old and is replaced early. A cohort is a group of parts "
        r"of the same age. The failing part $*$ has the age $\nu_*$, and may fail anywhere in a "
        r"window of time from $\xi$ to $\eta$. The part $-$ determines the start of that window, "
        r"and the part $+$ its end. $d\delta/d\theta_1$ is the speed at which the start or the end "
        r"moves, relative to the failure. In case 1 the part $-$ is no longer replaced, and in "
        r"case 2 the part $+$ becomes old. In cases 3 and 4 the part $+$, old or young, fails "
        "first. SPA is smoothed perturbation analysis. PP and DNP are the two continuations of a "
        "sample path in which two nearly simultaneous events do, or do not, change order.",
    ),
    "yu_cassandras_hedging": Paper(
        "Yu and Cassandras",
        "tuning the hedging points of a workcenter",
        module="yu_cassandras",
        settings={
            "horizon": None,
            "iterations": 40,
            "data": "",
            "data_thresholds": [40.0, 50.0],
            "data_options": {},
        },
        full_names="Haining Yu and Christos G. Cassandras",
        title="Perturbation Analysis for Production Control and Optimization of Manufacturing "
        "Systems",
        venue="Automatica 40(6), 945-956, 2004",
        question="Can a production policy be tuned from one observed path?",
        place=3,
        outcome="Yes: at every printed optimum, the objective is within 0.1% of its maximum.",
        wrong="One equation mishandles a rare kind of event, which hardly affects the results. The "
        "printed step size barely changes the policy, so we chose our own. We also had to add a "
        "rule for discrete parts.",
        terms="We read a manuscript, which may differ from the journal's version. SFM is the "
        "stochastic fluid model, and DES the discrete event system, which moves whole parts. IPA "
        "is infinitesimal perturbation analysis; the literal estimator applies the fluid formulas "
        "to a discrete path. $J$ is the objective, $Q$ the throughput, $R$ the fraction of time in "
        "overflow, and $T$ the length of a run. $z_0$ and $z_1$ are the thresholds, or hedging "
        "points, and $H_n$ is the gradient estimate of iteration $n$. $B_1$ is the drift below the "
        "threshold that the buffer level reaches first, and $G_1$ the drift with which the level "
        "reaches that threshold. $B$ without a subscript is the level of overflow.",
    ),
}


def module(name: str) -> ModuleType:
    """Import the package in `fluidpapers` that makes a notebook's tables and figures."""
    return importlib.import_module(f"fluidpapers.{PAPERS[name].module}")


def script(name: str) -> Path:
    return HOME / "notebooks" / f"{name}.py"


@functools.cache
def source(name: str) -> Any:
    """Read a notebook from its script, without outputs."""
    return jupytext.read(script(name))


class Cell(NamedTuple):
    code: str
    section: str
    tags: tuple[str, ...]
    heading: str  # of its subsection, or else of its section


def code_cells(name: str) -> list[Cell]:
    """Return a notebook's code cells, each with the headings above it."""
    if not script(name).is_file():  # a reader may have renamed it
        return []
    cells = []
    section = heading = ""
    for cell in source(name).cells:
        if cell.cell_type == "code":
            tags = tuple(cell.metadata.get("tags", ()))
            cells.append(Cell(cell.source.strip(), section, tags, heading))
        else:
            for marks, heading in re.findall(r"^(##+) (.*)", cell.source, re.MULTILINE):
                if marks == "##":
                    section = heading
    return cells


def result_names(name: str) -> list[str]:
    """Return the names of a notebook's tables and figures. Each is a tag of the cells it needs."""
    tags = {tag for cell in code_cells(name) for tag in cell.tags}
    return sorted(tag for tag in tags if tag.startswith(("table_", "figure_")))


def committed_titles(name: str) -> dict[str, str]:
    """Return the titles of the tables and figures of a full run, by the names of their files."""
    listing = HOME / "data" / "results" / name / "contents.csv"
    lines = listing.read_text("utf-8").splitlines() if listing.is_file() else []
    return {row["file"]: row["title"] for row in csv.DictReader(lines)}


def cells_for(name: str, results: Collection[str]) -> Any:
    """Reduce a notebook to its opening and closing cells, and those that make these `results`."""
    notebook = source(name).copy()
    tags = {"parameters", "opening", "closing", *results}
    notebook["cells"] = [
        cell for cell in notebook["cells"] if tags.intersection(cell.metadata.get("tags", ()))
    ]
    return nbformat.from_dict(notebook)


def section_of(name: str, code: str, result: str = "") -> str:
    """Return the heading above the last cell that is tagged `result`, or else that has this `code`.

    Return an empty string if the notebook's script has no such cell.
    """
    cells = code_cells(name)
    found = [cell for cell in cells if result in cell.tags]
    found = found or [cell for cell in cells if _syntax(cell.code) == _syntax(code)]
    return found[-1].heading if found else ""


@functools.cache
def _syntax(code: str) -> str:
    """Reduce code to its syntax tree, without comments or layout."""
    try:
        return ast.dump(ast.parse(code))
    except (SyntaxError, ValueError):
        return code


def not_shown(name: str) -> list[tuple[str, str]]:
    """Return the parts of the paper that a notebook omits, and why, from its table of coverage."""
    text = "\n".join(cell.source for cell in source(name).cells)
    return re.findall(r"^\| (.+?) \| Not shown: (.+?) \|$", text, re.MULTILINE)


def anchor(heading: str) -> str:
    """Return the fragment by which Jupyter links to a heading."""
    return heading.replace(" ", "-")
