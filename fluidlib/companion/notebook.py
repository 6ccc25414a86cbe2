"""What a notebook calls: `start`, and then the methods of the `Run` that it returns.

A run shows tables and figures as they are made, but writes them only in `Run.finish`. So a notebook
that fails or is interrupted leaves the earlier results unchanged.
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
    """Validate the parameters of a notebook, and start a run.

    Parameters
    ----------
    name : str
        The name of the notebook's file without its suffix, such as "zhang_chan_lp_ipa".
    namespace : dict
        The notebook's variables, from ``globals()``. Each parameter in it is converted to the type
        of its default, and a missing parameter is added.

    Returns
    -------
    Run
        A new run. If the variable ``run`` already holds a run of this notebook with the same
        parameters, that run is returned, with its results.

    Raises
    ------
    ValueError
        If there is no such notebook, a parameter is invalid, or the output folder cannot be
        written. Under papermill, also if the name of a parameter is unknown.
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
            if key in usual:  # a parameter that the reader has added may have any value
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
    """Raise an error for a misspelt parameter, for which papermill itself only warns.

    Papermill inserts its cell of parameters just before the setup cell.
    """
    for cell in namespace.get("In", [])[-2:-1]:
        if cell.startswith("# Parameters\n"):
            for key in parameters.assignments(cell):
                checks.choice("parameter", key, known)


def if_solvable(solver: Callable[..., Any], *model: Any, **options: Any) -> Any:
    """Call an exact solver, and return None if the solver does not cover the model.

    Parameters
    ----------
    solver : callable
        A function such as `fluidlib.gg1.exact`.
    *model
        The solver's positional arguments.
    **options
        The solver's keyword arguments.

    Returns
    -------
    object or None
        The solver's result, or None if the solver raised `NoExactSolution`.
    """
    try:
        return solver(*model, **options)
    except NoExactSolution:
        return None


class Run:
    """One execution of a notebook, with the results that it has made so far.

    `start` creates the run, and a notebook keeps it in the variable ``run``. Results are stored by
    name, so a cell that runs again replaces its earlier results. `finish` writes them to files.

    Attributes
    ----------
    name : str
        The name of the notebook.
    parameters : dict
        The notebook's parameters, as they were when the setup cell ran. A cell that builds the
        model or reads a data file updates the parameters that it uses.
    as_printed : bool
        Whether the notebook's model is the paper's. Findings and remarks are recorded only if it
        is.
    card : Card
        The scorecard, which compares our numbers with the printed ones. It records nothing unless
        `as_printed` is true.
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
        self._model: Any = None  # until `uses` is called
        self._begin(as_printed=not self._changed_model_parameters())
        output.prepare(Path(given["out"]))  # fail now, before the simulations

    def _changed_model_parameters(self) -> list[str]:
        """Return the names of the model's parameters that do not have the paper's values."""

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
        """Show a notice if the notebook's model is not the paper's."""
        if not self.as_printed:
            what = ", ".join(self._changed_model_parameters()) or "the cell that builds it"
            self.say(
                f"**This is not the paper's model** ({what} changed). A result is compared with "
                "the paper only if the change does not affect that result. The text still "
                "describes the paper's model. To use your model, run the cells below again."
            )

    def reread(self, *keys: str) -> None:
        """Update some of the `parameters` from the notebook's variables of the same names.

        Parameters
        ----------
        *keys : str
            The names of the parameters.

        Raises
        ------
        ValueError
            If a variable has an invalid value.
        """
        self.parameters |= {key: self._current_value(key) for key in keys}

    def _current_value(self, key: str) -> Any:
        value = self._namespace.get(key, self.parameters[key])
        return parameters.convert(key, value, self._usual[key])

    def uses(self, model: Any) -> None:
        """Tell the run which model the notebook has built.

        This updates `as_printed`. If the run had a different model, its results so far are
        discarded.

        Parameters
        ----------
        model : object
            The model, or a collection of models if the paper has several examples.
        """
        self.reread(*self._papers_parameters)
        as_printed = not self._changed_model_parameters() and model == self._papers_model
        if as_printed != self.as_printed or (self._model is not None and model != self._model):
            self._begin(as_printed=as_printed)
        self._model = model

    def law(self, key: str) -> Any:
        """Build the law that a parameter describes in text, such as "Erlang(2, 0.5)".

        Parameters
        ----------
        key : str
            The name of the parameter. The current value of the notebook's variable is used.

        Returns
        -------
        Law
            The probability distribution.

        Raises
        ------
        ValueError
            If the text does not describe a law.
        """
        return laws.parse(key, str(self._namespace.get(key, self.parameters.get(key))))

    def check_data(self) -> None:
        """Read the file that the parameter ``data`` names, if any, to find mistakes in it early.

        Raises
        ------
        ValueError
            If the file cannot be read with the notebook's options.
        """
        if (
            self.parameters["data"] and output.UNDER_RUNNER not in os.environ
        ):  # the runner has read it
            with warnings.catch_warnings(action="ignore"):  # they are shown with the answer
                catalog.module(self.name).read_data(self.parameters)

    def subject(
        self,
        *things: Any,
        of: Callable[[Any], Any] = lambda models: models,
        name: str = "the paper's model",
        **settings: Any,
    ) -> Subject:
        """Find out whether some results were computed with the paper's model and settings.

        A variable in a notebook can be older than the parameters. So each result is asked which
        model and which settings produced it.

        Parameters
        ----------
        *things
            Results or models, or lists and dicts of them.
        of : callable, optional
            Selects the relevant models from those that the notebook passed to `uses`. By default,
            all of them are relevant.
        name : str, default "the paper's model"
            The words with which a caption refers to those models.
        **settings
            The paper's value for an argument of ``estimate``, or a list of equivalent values.

        Returns
        -------
        Subject
            The answer, a note for the caption, and the scorecard to use for these results.
        """
        try:
            present = of(self._model or catalog.module(self.name).check_model(self.parameters))
        except (AttributeError, LookupError, TypeError, ValueError):
            present = self._model  # the reader's models are arranged in another way
        is_papers, note = identify(things, of(self._papers_model), present, name, settings)
        return Subject(is_papers, note, self._records.card if is_papers else self._no_card)

    def note(self, *things: Any, **options: Any) -> str:
        """Return the sentences that a caption needs if results are not for the expected model.

        Parameters
        ----------
        *things
            Results or models, or lists and dicts of them.
        **options
            The keyword arguments of `subject`.

        Returns
        -------
        str
            Sentences that name the differences, with a leading space. The text is empty if the
            results and the notebook both have the paper's model, and the results have its settings.
        """
        return self.subject(*things, **options).note

    def can_judge(self, *things: Any, **options: Any) -> bool:
        """Return whether these results can be evidence for a finding about the paper.

        If the notebook has the paper's model but the results do not, a note explains the
        difference.

        Parameters
        ----------
        *things
            Results or models, or lists and dicts of them.
        **options
            The keyword arguments of `subject`.

        Returns
        -------
        bool
            True if the notebook has the paper's model, and the results have its model and settings.
        """
        subject = self.subject(*things, **options)
        if self.as_printed and not subject.is_papers:
            display.plain("Note", f"No finding about the paper is drawn here.{subject.note}")
        return self.as_printed and subject.is_papers

    def withdraw(self, *items: str, pooled: bool = False, keep: str = "") -> None:
        """Remove items from the scorecard, before their table is computed again.

        Parameters
        ----------
        *items : str
            The parts of the paper whose rows are removed, such as "Table 3".
        pooled : bool, default False
            Whether to remove the pooled tests that were recorded for these items too.
        keep : str, optional
            Keep the rows whose quantity begins with this text, because another cell computes them.
        """
        for item in items:
            self._records.card.withdraw(item, pooled=pooled, keep=keep)

    def size(self, paper: Any, quick: Any) -> Any:
        """Choose one of two sample sizes, according to the parameter ``scale``.

        Parameters
        ----------
        paper : object
            The size at the scale "paper".
        quick : object
            The size at the scale "quick".

        Returns
        -------
        object
            Either `paper` or `quick`.
        """
        return paper if self.parameters["scale"] == "paper" else quick

    def seed(self, *labels: str | float) -> int:
        """Derive the seed of one experiment from the parameter ``seed``.

        Parameters
        ----------
        *labels : str or float
            The name of the experiment. Different labels give independent random numbers.

        Returns
        -------
        int
            A seed that depends only on the parameter ``seed``, the notebook's name and the labels.
            It does not depend on the order in which cells run.
        """
        return streams.subseed(self.parameters["seed"], self.name, *labels)

    def say(self, markdown: str) -> None:
        """Show a sentence that contains computed values.

        Parameters
        ----------
        markdown : str
            The text, in Markdown. It is not escaped, so it must not contain text from a user's
            data. Use `answer` for such text.
        """
        display.markdown(markdown)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables so far, as a dict of DataFrames whose keys are file names such as "table_3".

        The dict also has the data of each figure, and records such as "scorecard". A confidence
        interval is split into two columns of numbers, as in the CSV files.
        """
        return {name: tables.numeric(rows) for name, rows in self._records.all_tables().items()}

    @property
    def figures(self) -> dict[str, Figure]:
        """The matplotlib figures so far, as a dict whose keys are file names such as "figure_2"."""
        return dict(self._records.figures)

    def table(
        self, key: int | str, rows: Any, caption: str, columns: Any = None, *, title: str = ""
    ) -> None:
        """Show a table, and store it to be written as CSV, LaTeX and JSON.

        Parameters
        ----------
        key : int or str
            The number of the table in the paper, or a word for a table of our own. The files are
            named ``table_<key>``.
        rows : pandas.DataFrame or list
            The rows. A cell is text, a number or an `Estimate`. An empty column is omitted.
        caption : str
            The caption, in plain text.
        columns : list of str, optional
            The names of the columns, if `rows` does not have them.
        title : str, optional
            The title of a table of our own. By default it is made from `key`.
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
        """Show a figure, and store it to be written as PNG and PDF, with its data as CSV.

        Parameters
        ----------
        key : int or str
            The number of the figure in the paper, or a word for a figure of our own. The files are
            named ``figure_<key>``.
        figure : matplotlib.figure.Figure
            The figure, usually from `fluidlib.companion.style.canvas`.
        caption : str
            The caption, in plain text.
        data : pandas.DataFrame or dict, optional
            The plotted numbers, by column. The default is the figure's attribute ``data``, if it
            has one. A diagram has no data.
        title : str, optional
            The title of a figure of our own. By default it is made from `key`.
        paper_says : str, optional
            What the paper's figure shows, according to the paper's text. The report prints this
            beside the original figure, if a reviewer supplies the original.
        from_text : bool, default False
            Whether the figure is a diagram or illustration that we drew from the paper's
            description. The caption then says so.
        """
        origin = " Drawn from the paper's text." if from_text else ""
        content = self._register("figure", key, title, caption + origin, paper_says)
        with self._with_anchor_and_code(content):
            display.picture(self._store_figure(content, figure, data), caption)
            display.caption(content)

    def explore(self, draw: Callable[..., Figure], caption: str, **choices: Sequence[Any]) -> None:
        """Show a figure with sliders in JupyterLab, or as a still picture elsewhere.

        The still picture is stored as ``figure_explore``.

        Parameters
        ----------
        draw : callable
            Returns a matplotlib figure. Each of its arguments must have a default. The sliders
            start at the defaults, and the still picture uses them.
        caption : str
            The caption, in plain text.
        **choices
            For each argument of `draw` that has a slider, the sequence of numbers to choose from.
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
        """Record a check of our own code: a comparison of a result with an independent value.

        The two values agree if they differ by no more than sampling error and rounding allow, by
        the same rule as in the scorecard. A failed check raises no error here, but makes the
        command ``fluidlib reproduce`` fail.

        Parameters
        ----------
        text : str
            A statement of what is checked. It also identifies the check.
        ours : float or Estimate
            Our result.
        against : float or Estimate or None
            The independent value. If it is None, nothing is recorded.
        holds : bool, optional
            The outcome by a criterion of your own, which replaces the rule.
        relation : {"=", "≤", "≥"}, default "="
            Whether `ours` should equal `against`, be at most `against`, or be at least `against`.
        estimator : str, optional
            The name of the estimator that gave `ours`. If it is given, a check of equality counts
            towards the smallest detectable bias of that estimator, in ``power.csv``.

        Raises
        ------
        ValueError
            If `relation` is not one of the three.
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
        """Show and record an entry of the errata, in the cell that computes its evidence.

        This does nothing unless the notebook has the paper's model. The texts may contain formulas
        between dollar signs, and have no final full stop.

        Parameters
        ----------
        kind : {"error", "misprint", "omission", "inference"}
            An error changes a result, and a misprint changes none. An omission is a missing detail
            that is needed to repeat the work. An inference is our own interpretation.
        where : str
            The place in the paper, such as "Equation (9)".
        printed : str
            What the paper says.
        right : str
            What we find.
        evidence : str
            The computed numbers that support the finding.
        holds : bool, default True
            The part of the evidence that must be true at any sample size. If it is false, the run
            refutes the finding.
        shown : bool, default True
            The part of the evidence that needs a large sample, such as a difference that exceeds
            the sampling error. If it is false, the finding is reported as not shown.

        Raises
        ------
        ValueError
            If `kind` is not one of the four.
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
        """Show and record an observation or addition of ours that finds no fault in the paper.

        This does nothing unless the notebook has the paper's model.

        Parameters
        ----------
        where : str
            The place in the paper, or the topic. It also identifies the remark.
        text : str
            The remark, without a final full stop.
        evidence : str
            The computed numbers that support the remark.
        holds : bool, default True
            The part of the evidence that must be true at any sample size, as in `finding`.
        shown : bool, default True
            The part of the evidence that needs a large sample, as in `finding`.
        """
        if self.as_printed:
            made = Remark(where, text, evidence, bool(holds and shown), self._section(), not holds)
            self._records.remarks[where] = made
            with self._with_anchor_and_code(made):
                display.remark(made)

    def headline(self, quantity: str, ours: Any, exact: float | None = None) -> None:
        """Record a main result, which ``fluidlib sweep`` can plot against the swept parameter.

        Parameters
        ----------
        quantity : str
            The name of the result.
        ours : float or Estimate
            Our value.
        exact : float, optional
            The exact value, if it is known.
        """
        self._records.headlines[quantity] = quantity, ours, exact

    def answer(self, text: str) -> None:
        """Show the answer for a user's own data. The report repeats it at the top.

        Parameters
        ----------
        text : str
            The answer, in plain text.
        """
        self._records.answers[text] = "answer"
        display.plain("Answer", text)

    @contextlib.contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Collect the library's warnings in a ``with`` block, and report them with the `answer`.

        Use this around computations on a user's data. Each distinct warning is shown once, when the
        block ends. Warnings from other packages are discarded.

        Yields
        ------
        None
            The ``with`` statement has no target.
        """
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FluidlibWarning)
            yield
        ours = (str(w.message) for w in caught if issubclass(w.category, FluidlibWarning))
        for text in dict.fromkeys(ours):
            self._records.answers[text] = "warning"
            display.plain("Warning", text)

    def finish(self, *, partial: bool = False) -> None:
        """Show the findings, the verdicts and what was not computed, and write the results.

        The results go into the folder that the parameter ``out`` names. Nothing is written if the
        run has no table and no figure.

        Parameters
        ----------
        partial : bool, default False
            Has no effect, because any run may skip cells. Notebooks of earlier releases pass it.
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
        """List the tables, figures and printed numbers that a full run has and this run lacks."""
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
                f"You have changed {', '.join(changed)} since the setup cell ran. To apply the "
                "change to every result, run the setup cell and the cells below it.",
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
        """Show an anchor for links before a result, and the result's code after it."""
        display.anchor(record)
        yield
        name = display.anchor_of(record)
        files = ["csv"] if name in self._records.tables else []
        files += [kind for kind in ("tex", "pdf") if f"{name}.{kind}" in self._records.files]
        display.code(excerpt.of_running_cell(self._namespace), name, files)
        self._say_if_parameters_changed()

    def _section(self, result: str = "") -> str:
        """Return the heading to which a link should lead, for a `result` or the running cell."""
        return catalog.section_of(self.name, str(self._namespace.get("In", [""])[-1]), result)
