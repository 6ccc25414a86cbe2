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
    """A citation holds only details that we could confirm, so some lack a venue or a year."""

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
    terms: str = ""  # that the errata, tables and figures use
    settings: Mapping[str, Any] = {}  # the defaults of those parameters that are not the model's


PAPERS = {
    "fu_xie_transfer_line": Paper(
        "Fu and Xie",
        "the worth of buffer space in a two-machine line",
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
        wrong="A sign and a pair of labels are misprinted. The confidence intervals are a tenth "
        "narrower than ours, and two details of the experiments had to be inferred.",
        terms="IPA and SPA are infinitesimal and smoothed perturbation analysis. SPA0 simulates "
        "side paths, SPA1 needs none if two laws are exponential, and SPA2 is for four exponential "
        "laws. SD is a symmetric finite difference. PP and DNP (the perturbed and the degenerate "
        "nominal path) are the two futures in which machine 1 fails just before it is blocked, or "
        "just after; pieces II and I are their first parts. $L$ is the throughput, and $c$ the "
        "buffer's capacity. The events are failures (F1, F2), repairs (R1, R2), and the buffer "
        "becoming full (BF) or empty (BE).",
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
        outcome="The dual values of a linear program give the answer, as the paper says.",
        wrong="One constraint has a wrong sign, and one limit lacks a divisor. The estimator uses "
        "neither.",
        terms="LP-IPA is infinitesimal perturbation analysis by linear programming. $U$ and $V$ "
        "are the dual values, and $Z$ is the estimate of the gradient from $n$ customers. $B$ is "
        "the number of customers in a busy period. The basis says who shares a busy period.",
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
        "about a tenth too narrow.",
        terms=r"SS is standard simulation and IS importance sampling. Buffer 2 overflows at the "
        r"level $k$, and fills at the rates $R_0$ while buffer 1 is empty. The $\nu_i$ are the "
        r"machines' speeds, and $\beta$ is the uniformization rate. The conjugate line is the "
        r"one that IS simulates, and $p(k)$ decays like $e^{\alpha k}$.",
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
        outcome="The idea is sound, and with four repairs the estimators give the exact gradients.",
        wrong="As printed, one estimator diverges, and the other is biased for more than two "
        "parts. A rate, a derivative and two cost terms need repair.",
        terms=r"There are $N$ parts. An epoch is a failure and the visit that it causes, which "
        r"costs $c_I$, plus $c_R$ for each part replaced. $J$ is the mean cost of an epoch, and a "
        r"run has $n$ epochs. $\theta_1$ is a parameter of the lives $Y$, and $\theta_2$ the age "
        r"beyond which a part is old and is replaced early. A cohort is a group of parts of the "
        r"same age. The failing part $*$ has the age $\nu_*$, and may fail anywhere in a window "
        r"from $\xi$ to $\eta$. The part $-$ opens that window and the part $+$ closes it, and "
        r"$d\delta/d\theta_1$ is the speed of such an end, relative to the failure. In case 1 the "
        r"part $-$ is spared, and in case 2 the part $+$ becomes old. In cases 3 and 4 the part "
        r"$+$, old or young, fails first. SPA is smoothed perturbation analysis. PP and DNP are "
        "the two futures in which two events just do, or just do not, trade places.",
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
        outcome="It can: every printed optimum is within 0.1% of the best objective.",
        wrong="One equation mishandles a rare kind of event, which hardly affects the results. The "
        "printed step size hardly moves the policy, so we chose our own. We also had to add a rule "
        "for discrete parts.",
        terms="We read a manuscript, which may differ from the journal's version. SFM is the "
        "stochastic fluid model, and DES the discrete event system, which moves whole parts. IPA "
        "is infinitesimal perturbation analysis; the literal estimator applies its fluid formulas "
        "to a discrete path. $J$ is the objective, $Q$ the throughput, $R$ the fraction of time in "
        "overflow, and $T$ the length of a run. $z_0$ and $z_1$ are the thresholds, or hedging "
        "points, and $H_n$ is the gradient estimate of iteration $n$. $B_1$ is the drift below the "
        "threshold that is met first, and $G_1$ the drift with which it is met. $B$ alone is the "
        "level of overflow.",
    ),
}


def module(name: str) -> ModuleType:
    """The drawing and bookkeeping of a notebook."""
    return importlib.import_module(f"fluidpapers.{PAPERS[name].module}")


def script(name: str) -> Path:
    return HOME / "notebooks" / f"{name}.py"


@functools.cache
def source(name: str) -> Any:
    """A notebook without outputs, from the text half of its pair."""
    return jupytext.read(script(name))


class Cell(NamedTuple):
    code: str
    section: str
    tags: tuple[str, ...]
    heading: str  # that of its subsection, if it is in one


def code_cells(name: str) -> list[Cell]:
    """A notebook's code, each cell with the heading under which it stands."""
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
    """A notebook's tables and figures. Each is a tag of the cells that are needed to make it."""
    tags = {tag for cell in code_cells(name) for tag in cell.tags}
    return sorted(tag for tag in tags if tag.startswith(("table_", "figure_")))


def committed_titles(name: str) -> dict[str, str]:
    """The tables and figures of a whole run, by the names of their files."""
    listing = HOME / "data" / "results" / name / "contents.csv"
    lines = listing.read_text("utf-8").splitlines() if listing.is_file() else []
    return {row["file"]: row["title"] for row in csv.DictReader(lines)}


def cells_for(name: str, results: Collection[str]) -> Any:
    """A notebook cut down to its opening cells, those that make these `results`, and its end."""
    notebook = source(name).copy()
    tags = {"parameters", "opening", "closing", *results}
    notebook["cells"] = [
        cell for cell in notebook["cells"] if tags.intersection(cell.metadata.get("tags", ()))
    ]
    return nbformat.from_dict(notebook)


def section_of(name: str, code: str, result: str = "") -> str:
    """For a link: the heading above the last cell tagged `result`, or above a cell of this `code`.

    Returns "" if the notebook's script has neither.
    """
    cells = code_cells(name)
    found = [cell for cell in cells if result in cell.tags]
    found = found or [cell for cell in cells if _syntax(cell.code) == _syntax(code)]
    return found[-1].heading if found else ""


@functools.cache
def _syntax(code: str) -> str:
    """Code without its comments and layout."""
    try:
        return ast.dump(ast.parse(code))
    except (SyntaxError, ValueError):
        return code


def not_shown(name: str) -> list[tuple[str, str]]:
    """From a notebook's table of coverage: the parts of the paper that it leaves out, and why."""
    text = "\n".join(cell.source for cell in source(name).cells)
    return re.findall(r"^\| (.+?) \| Not shown: (.+?) \|$", text, re.MULTILINE)


def anchor(heading: str) -> str:
    """The fragment by which Jupyter links to a heading."""
    return heading.replace(" ", "-")
