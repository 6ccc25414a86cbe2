"""What a notebook calls: `start`, then the `Run` that it returns.

A run shows tables and figures as they are made, and writes them only in `finish`, so a notebook
that fails or is interrupted leaves earlier results as they were.
"""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from fluidlib import checks, replication, streams
from fluidlib.companion import (
    catalog,
    display,
    excerpt,
    figures,
    guard,
    lab,
    output,
    parameters,
    tables,
)
from fluidlib.companion.comparison import Value, agree, passing, resolution
from fluidlib.companion.results import Claim, Content, Finding, Records, Remark
from fluidlib.companion.scorecard import Power
from fluidlib.companion.timing import Stopwatch
from fluidlib.errors import FluidlibWarning, NoExactSolution

_RELATIONS = {"=": "equal to", "≤": "at most", "≥": "at least"}


def start(name: str, namespace: dict[str, Any]) -> "Run":
    """Check the parameters in a notebook's `namespace`, give them their types there, and begin.

    Starting again with the same parameters goes on with the same run.
    """
    lab.enter_project(namespace)
    catalog.source.cache_clear()  # the reader may have saved an edit
    defaults = parameters.usual(checks.choice("notebook", name, catalog.PAPERS))
    if not guard.is_live():
        _refuse_unknown(namespace, defaults)
    given = {
        key: parameters.convert(key, namespace.get(key, value), value)
        for key, value in defaults.items()
    }
    namespace.update(given)
    warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"
    if address := os.environ.get("FLUIDLIB_SCHEDULER"):
        replication.process.executor = replication.dask_executor(address)

    earlier = namespace.get("run") if isinstance(namespace.get("run"), Run) else None
    if earlier and (earlier.name, earlier.parameters) == (name, given):
        earlier.announce()
        return earlier
    run = Run(name, given, namespace)
    run.guard.watch(earlier.guard if earlier else None)
    return run


def _refuse_unknown(namespace: dict[str, Any], known: dict[str, Any]) -> None:
    """Papermill only warns of a misspelt parameter. Its cell comes just before the setup cell."""
    for cell in namespace.get("In", [])[-2:-1]:
        for key in parameters.assignments(cell) if cell.startswith("# Parameters\n") else ():
            checks.choice("parameter", key, known)


def if_solvable(solver: Callable[..., Any], *model: Any, **options: Any) -> Any:
    """The exact solution; or, for a reader's model that has none, None."""
    try:
        return solver(*model, **options)
    except NoExactSolution:
        return None


class Run:
    """One execution of a notebook. `as_printed` says whether its model is the paper's."""

    def __init__(
        self, name: str, given: dict[str, Any], namespace: dict[str, Any] | None = None
    ) -> None:
        self.name, self.parameters, self._watch = name, given, Stopwatch()
        self.guard = guard.Guard(name, namespace or {}, given)
        self._papers = parameters.defaults(name, model_only=True)
        self._changed = [key for key, value in self._papers.items() if self._differs(key, value)]
        self._model: Any = None
        self._begin(as_printed=not self._changed)
        output.prepare(Path(given["out"]))  # fail now, not after the work

    def _differs(self, key: str, papers: Any) -> bool:
        if isinstance(papers, str):
            return self.law(key) != parameters.law(key, papers)
        return self.parameters[key] != papers

    def _begin(self, *, as_printed: bool) -> None:
        self.as_printed, self._records = as_printed, Records(self.name, as_printed)
        self.card = self._records.card
        self.announce()

    def announce(self) -> None:
        """Say so, if the model is not the paper's."""
        if not self.as_printed:
            what = ", ".join(self._changed) or "the cell that builds it"
            self.say(
                f"**This is not the paper's model** ({what} changed), so nothing is compared with "
                "the paper. The text still describes the paper's model."
            )

    def uses(self, model: Any) -> None:
        """Name the model that the notebook has built, so that an edit of that cell is noticed."""
        papers = catalog.module(self.name).check_model(self.parameters | self._papers)
        as_printed = not self._changed and model == papers
        edited = self._model is not None and model != self._model
        if edited:
            self.guard.outdate()
        if edited or as_printed != self.as_printed:
            self._begin(as_printed=as_printed)
        self._model = model

    def law(self, key: str) -> Any:
        """The law that a parameter spells out."""
        return parameters.law(key, self.parameters[key])

    def size(self, paper: Any, quick: Any) -> Any:
        """One of two sample sizes, by the scale of the run."""
        return paper if self.parameters["scale"] == "paper" else quick

    def seed(self, *labels: str | float) -> int:
        """An independent seed for the experiment that the `labels` name."""
        return streams.subseed(self.parameters["seed"], self.name, *labels)

    def say(self, markdown: str) -> None:
        """Show a computed sentence. It must hold no text of the user's."""
        display.markdown(markdown)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The numbers of every table and figure so far, by the name of its file."""
        return {name: tables.numeric(rows) for name, rows in self._records.all_tables().items()}

    @property
    def figures(self) -> dict[str, Figure]:
        """Every figure so far, by the name of its file."""
        return dict(self._records.figures)

    def table(
        self, key: int | str, rows: Any, caption: str, columns: Any = None, *, title: str = ""
    ) -> None:
        """Show and keep a table: under the paper's number, or under a word and a `title` if ours.

        A column with nothing in it is left out.
        """
        if not isinstance(rows, pd.DataFrame):  # as objects, so that a `Spelled` number stays one
            rows = pd.DataFrame(rows, columns=columns, dtype=object)
        table = pd.DataFrame(rows, columns=columns)
        table = table.loc[:, [table.empty or any(map(tables.text, c)) for _, c in table.items()]]
        content = self._register("table", key, title, caption)
        self._records.tables[content.file] = table
        self._records.files[f"{content.file}.tex"] = tables.as_latex(table, caption).encode()
        with self._item(content):
            display.table(table, display.heading(content))

    def figure(
        self,
        key: int | str,
        figure: Figure,
        caption: str,
        data: Any = None,
        *,
        title: str = "",
        paper_says: str = "",
        from_text: bool = False,
    ) -> None:
        """Show and keep a figure, with what it plots; `data` replaces that for a surface.

        The report puts what the `paper_says` of its figure beside the original. `from_text` marks
        a diagram or an illustration, which we could draw only from the paper's description of it.
        """
        origin = " Drawn from the paper's text." if from_text else ""
        content = self._register("figure", key, title, caption + origin, paper_says)
        with self._item(content):
            display.picture(self._keep(content, figure, data), caption)
            display.caption(content)

    def explore(self, draw: Callable[..., Figure], caption: str, **choices: Sequence[Any]) -> None:
        """In JupyterLab, sliders that give `draw` its `choices`; elsewhere, a still picture.

        Each argument of `draw` has a default. That is where its slider starts, and what is kept.
        """
        hint = f" In JupyterLab, sliders set: {', '.join(choices).replace('_', ' ')}."
        content = self._register("figure", "explore", "A figure to play with", caption + hint)
        still = self._keep(content, draw())
        with self._item(content):
            if guard.is_live():
                display.sliders(draw, choices, still)
            else:
                display.picture(still, caption)
            display.caption(content)

    def claim(
        self,
        text: str,
        ours: Any,
        against: Any,
        holds: bool | None = None,
        *,
        relation: str = "=",
        estimator: str = "",
    ) -> None:
        """Check `ours` against an independent value, by the scorecard's rule.

        The `relation` is "=", or "≤" or "≥" for a bound. Naming the `estimator` enters the check
        in power.csv. `holds` is a reader's own criterion, in place of the rule.
        """
        if against is None:
            return
        checks.choice("relation", relation, _RELATIONS)
        one, two, resolved = Value.of(ours), Value.of(against), None
        if holds is None:
            inside = {"=": False, "≤": one.mean < two.mean, "≥": one.mean > two.mean}
            holds, words = inside[relation] or agree(ours, against), _RELATIONS[relation]
            if relation == "=" and one.std_error and two.mean:
                resolved = float(f"{resolution(ours, passing(ours, against)):.3g}")
                if estimator:
                    self._records.power[text] = Power(estimator, resolved, text)
        else:
            words = ""
        self._records.claims[text] = Claim(
            claim=text,
            ours=one.mean,
            half_width=one.half_width,
            against=two.mean,
            against_half_width=two.half_width,
            relation=words,
            holds=bool(holds),
            resolution=resolved,
            section=self._section(),
        )

    def finding(
        self, kind: str, where: str, *, printed: str, right: str, evidence: str, shown: bool
    ) -> None:
        """Record an erratum in the cell that demonstrates it; `shown` is that computed proof.

        An "error" changes a result. A "misprint" changes none, or may be the text conversion's.
        An "omission" is needed to repeat the work. An "inference" is our reading.
        """
        if self.as_printed:
            checks.choice("kind", kind, display.KINDS)
            found = Finding(kind, where, printed, right, evidence, bool(shown), self._section())
            self._records.findings[where + printed] = found
            with self._item(found):
                display.finding(found)

    def remark(self, where: str, text: str, *, evidence: str, shown: bool) -> None:
        """Record an observation or an addition of ours, which finds no fault with the paper."""
        if self.as_printed:
            made = Remark(where, text, evidence, bool(shown), self._section())
            self._records.remarks[where] = made
            with self._item(made):
                display.remark(made)

    def headline(self, quantity: str, ours: Any, exact: float | None = None) -> None:
        """Name a main result, which `fluidlib sweep` plots against the parameter."""
        self._records.headlines[quantity] = quantity, ours, exact

    def answer(self, text: str) -> None:
        """Show the answer for a user's own data, in plain text. It also heads the report."""
        self._records.answers[text] = "answer"
        display.plain("Answer", text)

    @contextlib.contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Around work on a user's data: the library's warnings go with the `answer`."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FluidlibWarning)
            yield
        ours = (str(w.message) for w in caught if issubclass(w.category, FluidlibWarning))
        for text in dict.fromkeys(ours):
            self._records.answers[text] = "warning"
            display.plain("Warning", text)

    def finish(self, *, partial: bool = False) -> None:
        """Show the findings and the verdicts, and write everything.

        In JupyterLab a run with cells left out is written only if it is said to be `partial`.
        """
        skipped = self.guard.skipped() if guard.is_live() and not partial else []
        if skipped or not self._records.contents:
            sections = ", ".join(f"'{section}'" for section in skipped) or "the notebook"
            raise guard.Rerun(
                f"nothing was written, as cells of {sections} have not run. Run them first."
            )
        display.verdicts(self._records.all_tables(), self.as_printed)
        entry = {
            "parameters": {key: value for key, value in self.parameters.items() if key != "out"},
            "as_printed": self.as_printed,
            **self._watch.reading(),
        }
        out = Path(self.parameters["out"])
        for notice in output.save(out, self.name, self._records.all_files(), entry):
            display.plain("Note", notice)

    def _keep(self, content: Content, figure: Figure, data: Any = None) -> bytes:
        with self._watch.plotting():
            files = figures.render(figure)
        self._records.figures[content.file] = figure
        self._records.files |= {f"{content.file}.{kind}": file for kind, file in files.items()}
        self._records.tables[content.file] = figures.plotted_data(figure) if data is None else data
        return files["png"]

    def _register(
        self, kind: str, key: int | str, title: str, caption: str, paper_says: str = ""
    ) -> Content:
        file = f"{kind}_{key}"
        if isinstance(key, int):
            title = f"{kind.title()} {key}"
        title = title or f"Our {kind}: {str(key).replace('_', ' ')}"
        content = Content(kind, file, title, caption, self._section(), paper_says)
        self._records.contents[file] = content
        return content

    @contextlib.contextmanager
    def _item(self, record: Content | Finding | Remark) -> Iterator[None]:
        """Around showing a result: an anchor for links above it, and its code under it."""
        display.anchor(record)
        yield
        display.code(excerpt.of_running_cell(self.guard.namespace))

    def _section(self) -> str:
        """The heading above the cell that is running."""
        return catalog.section_of(self.name, self.guard.cell)
