"""What a notebook calls: `start`, then the `Run` that it returns.

A run shows tables and figures as they are made, and writes them only in `finish`, so a notebook
that fails or is interrupted leaves earlier results as they were.
"""

import contextlib
import copy
import inspect
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from IPython import get_ipython
from matplotlib.figure import Figure

from fluidlib import checks, laws, replication, streams
from fluidlib.companion import (
    catalog,
    display,
    excerpt,
    figures,
    lab,
    output,
    parameters,
    shell,
    tables,
)
from fluidlib.companion.comparison import Value, agree, passing, resolution
from fluidlib.companion.results import Claim, Content, Finding, Records, Remark
from fluidlib.companion.scorecard import NOT_COMPUTED, Card, Power
from fluidlib.companion.subject import Subject, identify
from fluidlib.companion.timing import Stopwatch
from fluidlib.errors import FluidlibWarning, NoExactSolution

_RELATIONS = {"=": "equal to", "≤": "at most", "≥": "at least"}


def start(name: str, namespace: dict[str, Any]) -> "Run":
    """Check the parameters in a notebook's `namespace`, give them their types there, and begin.

    Starting again with the same parameters goes on with the same run.
    """
    if ipython := get_ipython():
        shell.prepare(ipython)
    lab.enter_project(namespace)
    catalog.source.cache_clear()  # the reader may have saved an edit
    usual = parameters.usual(checks.choice("notebook", name, catalog.PAPERS))
    defaults = parameters.defaults(name) | usual
    if not shell.is_live() and output.UNDER_RUNNER not in os.environ:
        _refuse_unknown(namespace, defaults)
    given = {}
    for key, default in defaults.items():
        try:
            given[key] = parameters.convert(key, namespace.get(key, default), default)
        except ValueError:
            if key in usual:  # a parameter that the reader has added may be anything
                raise
    namespace.update(copy.deepcopy(given))
    if "data" in given:
        lab.search_project()
    warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"
    if address := os.environ.get("FLUIDLIB_SCHEDULER"):
        replication.process.executor = replication.dask_executor(address)

    earlier = namespace.get("run")
    if isinstance(earlier, Run) and (earlier.name, earlier.parameters) == (name, given):
        earlier.announce()
        return earlier
    return Run(name, given, namespace)


def _refuse_unknown(namespace: dict[str, Any], known: dict[str, Any]) -> None:
    """Papermill only warns of a misspelt parameter. Its cell comes just before the setup cell."""
    for cell in namespace.get("In", [])[-2:-1]:
        if cell.startswith("# Parameters\n"):
            for key in parameters.assignments(cell):
                checks.choice("parameter", key, known)


def if_solvable(solver: Callable[..., Any], *model: Any, **options: Any) -> Any:
    """The exact solution; or, for a reader's model that has none, None."""
    try:
        return solver(*model, **options)
    except NoExactSolution:
        return None


class Run:
    """One execution of a notebook.

    Attributes
    ----------
    parameters
        As they were when the setup cell ran. A cell that builds a model or reads a data file
        takes the parameters for that as they are then.
    as_printed
        Whether the notebook's model is the paper's. Findings are recorded only if it is.
    """

    def __init__(
        self, name: str, given: dict[str, Any], namespace: dict[str, Any] | None = None
    ) -> None:
        self.name = name
        self.parameters = dict(given)
        self._stopwatch = Stopwatch()
        self._namespace = {} if namespace is None else namespace
        self._usual = parameters.usual(name)
        self._papers_parameters = parameters.defaults(name, model_only=True)
        self._papers_model = catalog.module(name).check_model(self._usual)
        self._no_card = Card(name, active=False)
        self._model: Any = None  # until `uses` names it
        self._begin(as_printed=not self._changed_model_parameters())
        output.prepare(Path(given["out"]))  # fail now, not after the work

    def _changed_model_parameters(self) -> list[str]:
        """The parameters of the model that do not have the paper's values."""

        def meaning(key: str, value: Any) -> Any:
            return laws.parse(key, value) if isinstance(value, str) else value

        papers, ours = self._papers_parameters, self.parameters
        return [key for key in papers if meaning(key, ours[key]) != meaning(key, papers[key])]

    def _begin(self, *, as_printed: bool) -> None:
        self.as_printed = as_printed
        self._records = Records(self.name)
        self.card = self._records.card if as_printed else self._no_card
        self.announce()

    def announce(self) -> None:
        """Say so, if the model is not the paper's."""
        if not self.as_printed:
            what = ", ".join(self._changed_model_parameters()) or "the cell that builds it"
            self.say(
                f"**This is not the paper's model** ({what} changed). A result is compared with "
                "the paper only if the change does not touch it. The text still describes the "
                "paper's model. Run the cells below again, in order to use yours."
            )

    def reread(self, *keys: str) -> None:
        """Take these parameters as the notebook's variables now have them."""
        self.parameters |= {key: self._current_value(key) for key in keys}

    def _current_value(self, key: str) -> Any:
        value = self._namespace.get(key, self.parameters[key])
        return parameters.convert(key, value, self._usual[key])

    def uses(self, model: Any) -> None:
        """Name the model that the notebook has built. Results of an earlier one are dropped."""
        self.reread(*self._papers_parameters)
        as_printed = not self._changed_model_parameters() and model == self._papers_model
        if as_printed != self.as_printed or (self._model is not None and model != self._model):
            self._begin(as_printed=as_printed)
        self._model = model

    def law(self, key: str) -> Any:
        """The law that a parameter spells out."""
        return laws.parse(key, str(self._namespace.get(key, self.parameters.get(key))))

    def check_data(self) -> None:
        """Read the `data` file, if there is one, so that a mistake in it is met before the work."""
        if self.parameters["data"] and output.UNDER_RUNNER not in os.environ:  # which has done so
            with warnings.catch_warnings(action="ignore"):  # they come with the answer
                catalog.module(self.name).read_data(self.parameters)

    def subject(
        self,
        *things: Any,
        of: Callable[[Any], Any] = lambda models: models,
        name: str = "the paper's model",
        **settings: Any,
    ) -> Subject:
        """Find out whether results have the paper's model and settings, and what else they have.

        Parameters
        ----------
        things
            Results or models, or lists and dicts of them.
        of
            Picks the models that a table is about, from those that the notebook gives to `uses`.
        name
            What a caption calls those models.
        settings
            The paper's value for an argument of `estimate`, or a list of values that mean the same.
        """
        try:
            present = of(self._model or catalog.module(self.name).check_model(self.parameters))
        except (AttributeError, LookupError, TypeError, ValueError):
            present = self._model  # the reader's models are arranged in another way
        is_papers, note = identify(things, of(self._papers_model), present, name, settings)
        return Subject(is_papers, note, self._records.card if is_papers else self._no_card)

    def note(self, *things: Any, **options: Any) -> str:
        """What a caption must add about these results or models. The `options` are `subject`'s."""
        return self.subject(*things, **options).note

    def can_judge(self, *things: Any, **options: Any) -> bool:
        """Whether a finding about the paper may rest on these results. If not, say why."""
        subject = self.subject(*things, **options)
        if self.as_printed and not subject.is_papers:
            display.plain("Note", f"No finding about the paper is drawn here.{subject.note}")
        return self.as_printed and subject.is_papers

    def withdraw(self, *items: str, pooled: bool = False, keep: str = "") -> None:
        """Take these items off the scorecard, because their table is being made again.

        The options are those of `Card.withdraw`.
        """
        for item in items:
            self._records.card.withdraw(item, pooled=pooled, keep=keep)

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
        """The numbers of every table and every figure's data so far, by the name of the file."""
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
        is_filled = [table.empty or any(map(tables.text, column)) for _, column in table.items()]
        table = table.loc[:, is_filled]
        content = self._register("table", key, title, caption)
        self._records.tables[content.file] = table
        self._records.files[f"{content.file}.tex"] = tables.as_latex(table, caption).encode()
        self._records.files[f"{content.file}.json"] = tables.as_json(table).encode()
        with self._with_anchor_and_code(content):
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
        """Show and keep a figure. Its `data`, a table or a dict of columns, become its CSV file.

        Without `data`, those that a `style.Chart` carries are taken. A diagram has none.
        The report puts what the `paper_says` of its figure beside the original. `from_text` marks
        a diagram or an illustration, which we could draw only from the paper's description of it.
        """
        origin = " Drawn from the paper's text." if from_text else ""
        content = self._register("figure", key, title, caption + origin, paper_says)
        with self._with_anchor_and_code(content):
            display.picture(self._store_figure(content, figure, data), caption)
            display.caption(content)

    def explore(self, draw: Callable[..., Figure], caption: str, **choices: Sequence[Any]) -> None:
        """In JupyterLab, sliders that give `draw` its `choices`; elsewhere, a still picture.

        Each argument of `draw` has a default. That is where its slider starts, and what is kept.
        """
        arguments = inspect.signature(draw).parameters
        start = {name: arguments[name].default for name in choices if name in arguments}
        settings = ", ".join(
            f"{name.replace('_', ' ')} = {tables.text(value)}" for name, value in start.items()
        )
        hint = f" Shown for {settings}, which sliders set in JupyterLab."
        content = self._register("figure", "explore", "A figure to play with", caption + hint)
        still = self._store_figure(content, draw())
        with self._with_anchor_and_code(content):
            if shell.is_live():
                display.sliders(draw, choices, start, still)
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
        one, two = Value.of(ours), Value.of(against)
        resolved = None
        words = ""
        if holds is None:
            within_bound = {"=": False, "≤": one.mean < two.mean, "≥": one.mean > two.mean}
            holds = within_bound[relation] or agree(ours, against)
            words = _RELATIONS[relation]
            if relation == "=" and one.std_error and two.mean:
                resolved = float(f"{resolution(ours, passing(ours, against)):.3g}")
                if estimator:
                    self._records.power[text] = Power(estimator, resolved, text)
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
        self,
        kind: str,
        where: str,
        *,
        printed: str,
        right: str,
        evidence: str,
        holds: bool = True,
        shown: bool = True,
    ) -> None:
        """Record an erratum in the cell that demonstrates it.

        Parameters
        ----------
        kind
            An "error" changes a result. A "misprint" is a slip on which no result rests. An
            "omission" is needed to repeat the work. An "inference" is our reading.
        holds
            The part of the evidence that must be true in a run of any length. If it is false, the
            run refutes the finding.
        shown
            The part that takes precision, such as a gap that exceeds the sampling error.
        """
        if self.as_printed:
            checks.choice("kind", kind, display.KINDS)
            outcome = bool(holds and shown), self._section(), not holds
            found = Finding(kind, where, printed, right, evidence, *outcome)
            self._records.findings[where + printed] = found
            with self._with_anchor_and_code(found):
                display.finding(found)

    def remark(
        self, where: str, text: str, *, evidence: str, holds: bool = True, shown: bool = True
    ) -> None:
        """Record an observation or an addition of ours, which finds no fault with the paper.

        `holds` and `shown` are as for a `finding`.
        """
        if self.as_printed:
            made = Remark(where, text, evidence, bool(holds and shown), self._section(), not holds)
            self._records.remarks[where] = made
            with self._with_anchor_and_code(made):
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
        """Show the findings, the verdicts and what was not computed, and write the results.

        `partial` has no effect: any run may leave cells out.
        """
        if not self._records.contents:
            display.plain("Note", "No table or figure has been computed, so nothing was written.")
            return
        display.verdicts(self._records.all_tables())
        if missing := self._not_computed():
            display.plain("Not computed", f"{'; '.join(missing)}.")
        self._say_if_parameters_changed()
        entry = {
            "parameters": {key: value for key, value in self.parameters.items() if key != "out"},
            "as_printed": self.as_printed,
            **self._stopwatch.reading(),
        }
        out = Path(self.parameters["out"])
        for notice in output.save(out, self.name, self._records.all_files(), entry):
            display.plain("Note", notice)

    def _not_computed(self) -> list[str]:
        """The results that a whole run has and this one lacks, and then the printed numbers."""
        made = {*self._records.contents, *(() if self.as_printed else catalog.ONLY_FOR_THE_PAPER)}
        titles = catalog.committed_titles(self.name)
        missing = [title for file, title in titles.items() if file not in made]
        card = self.card.table()
        for item, rows in card[card["note"] == NOT_COMPUTED].groupby("item", sort=False):
            missing.append(f"{len(rows)} of the numbers that the paper prints in {item}")
        return missing

    def _say_if_parameters_changed(self) -> None:
        if not shell.is_live():
            return
        changed = []
        for key in self._usual:
            with contextlib.suppress(ValueError):  # the name is in use for something else
                if self._current_value(key) != self.parameters[key]:
                    changed.append(key)
        if changed:
            display.plain(
                "Note",
                f"You have changed {', '.join(changed)} since the setup cell ran. To apply that "
                "to every result, run the setup cell and the cells below it.",
            )

    def _store_figure(self, content: Content, figure: Figure, data: Any = None) -> bytes:
        with self._stopwatch.plotting():
            files = figures.render(figure)
        self._records.figures[content.file] = figure
        self._records.files |= {f"{content.file}.{kind}": file for kind, file in files.items()}
        data = getattr(figure, "data", None) if data is None else data
        self._records.tables.pop(content.file, None)  # of an earlier figure of this name
        if data is not None:
            self._records.tables[content.file] = pd.DataFrame(data)
        return files["png"]

    def _register(
        self, kind: str, key: int | str, title: str, caption: str, paper_says: str = ""
    ) -> Content:
        file = f"{kind}_{key}"
        if isinstance(key, int):
            title = f"{kind.title()} {key}"
        title = title or f"Our {kind}: {str(key).replace('_', ' ')}"
        content = Content(kind, file, title, caption, self._section(file), paper_says)
        self._records.contents[file] = content
        return content

    @contextlib.contextmanager
    def _with_anchor_and_code(self, record: Content | Finding | Remark) -> Iterator[None]:
        """Around showing a result: an anchor for links above it, and its code under it."""
        display.anchor(record)
        yield
        name = display.anchor_of(record)
        files = ["csv"] if name in self._records.tables else []
        files += [kind for kind in ("tex", "pdf") if f"{name}.{kind}" in self._records.files]
        display.code(excerpt.of_running_cell(self._namespace), name, files)
        self._say_if_parameters_changed()

    def _section(self, result: str = "") -> str:
        """The heading to which a link should lead, for a `result` or for the running cell."""
        return catalog.section_of(self.name, str(self._namespace.get("In", [""])[-1]), result)
