"""`fluidlib reproduce`: running notebooks, and writing their results, report and manifest."""

import contextlib
import re
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fluidlib import checks
from fluidlib.companion import catalog, lab, manifest, output, parameters, runner, store
from fluidlib.companion.console import say


def reproduce(
    names: Sequence[str],
    given: dict[str, Any],
    out: Path,
    scheduler: str | None = None,
    originals: Path | None = None,
) -> bool:
    """Run the notebooks and print a summary. Return whether no comparison failed."""
    started = time.perf_counter()
    jobs = [runner.Job(name, changed, name) for name, changed in plan(names, given).items()]
    if originals and not originals.is_dir():
        raise ValueError(f"there is no folder {str(originals)!r} of original figures")
    output.prepare(out)
    for job in jobs:
        if job.given.get("data"):
            check_input(job)
    entries = {}
    with store.staging(out) as stage:
        with runner.running(jobs, out, scheduler) as executions:
            stamps = work_ahead([job.name for job in jobs])
            for done in executions:
                name = done.job.name
                entry = output.add_notebook(stage, done.results, name, done.notebook())
                entries[name] = entry | stamps[name]
        entries = {name: entries[name] for name in catalog.PAPERS if name in entries}
        seconds = time.perf_counter() - started
        notices, failure = output.publish(stage, out, entries, seconds, originals)

    for notice in notices:
        say(f"Note: {notice}")
    if failure:
        for name in entries:
            say_answer(out, name)
        raise store.RunFailed(failure)

    from fluidlib.companion.report import Summary

    summaries = [Summary(out, name, entry) for name, entry in entries.items()]
    for summary in summaries:
        say(f"{summary.paper.authors + ':':<19}{summary.headline}")
        say_answer(out, summary.name)
    say(f"Report: {out / store.REPORT} ({time.perf_counter() - started:.0f} s)")
    return not any(summary.failures for summary in summaries)


def plan(names: Sequence[str], given: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each notebook's parameters that differ from its defaults, in the order of running.

    Notebooks with the most changes run first, so that an invalid value is found early. Among the
    others the slowest run first, so that all finish at about the same time.
    """
    stems = [Path(name).stem if name.endswith((".py", ".ipynb")) else name for name in names]
    chosen = [checks.choice("notebook", name, catalog.PAPERS) for name in stems or catalog.PAPERS]
    defaults = {name: parameters.defaults(name) for name in chosen}
    offered = dict.fromkeys(key for known in defaults.values() for key in known)
    jobs: dict[str, dict[str, Any]] = {name: {} for name in defaults}
    for key, value in given.items():
        checks.choice("parameter", key, offered)
        if key == "data":
            value = _data_file(value, len(jobs))
        for name, known in defaults.items():
            if key in known:
                typed = parameters.convert(key, value, (known | parameters.usual(name))[key])
                if (key, typed) not in parameters.saved(name).items():
                    jobs[name][key] = typed
    for name, known in defaults.items():
        if known.get("data") and "data" not in given:  # a reader has saved it in the script
            jobs[name]["data"] = _data_file(str(lab.locate(known["data"])), 1)
    seconds = _usual_seconds()
    order = sorted(jobs, key=lambda name: (-len(jobs[name]), -seconds.get(name, 0)))
    return {name: jobs[name] for name in order}


def _usual_seconds() -> dict[str, float]:
    """Return how long each notebook took when the committed results were made."""
    entries = manifest.read(catalog.HOME)["notebooks"]
    return {name: entry["seconds"]["total"] for name, entry in entries.items()}


def _data_file(value: str, notebooks: int) -> str:
    if notebooks > 1:
        raise ValueError(
            "a data file applies to only one notebook: "
            "name the notebook, as in `reproduce zhang_chan_lp_ipa`"
        )
    if not (path := Path(value).expanduser()).is_file():
        raise ValueError(f"data file {value!r} does not exist")
    return str(path.resolve())


def check_input(job: runner.Job) -> None:
    """Build the job's model and read its data, to find invalid input before the notebook starts."""
    paper = catalog.module(job.name)
    given = parameters.defaults(job.name) | job.given
    try:
        with warnings.catch_warnings(action="ignore"):  # the notebook shows them with its answer
            paper.check_model(given)
            if given.get("data"):
                paper.read_data(given)
    except ValueError as error:
        hint = re.search(r"\b(?:pass|give|with|see) (\w+)=", str(error))
        where = f" (such options go in -p data_options \"{{'{hint[1]}': ...}}\")" if hint else ""
        raise ValueError(f"{job.label}: {error}{where}") from None


def work_ahead(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Prepare for the report while the kernels run, and return each notebook's `manifest.stamp`."""
    stamps = {name: manifest.stamp(name) for name in names}
    # Any failure will occur again when the report is written, and is reported then.
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        with store.uninterrupted():  # a compiled module may turn Ctrl-C into an error of its own
            from fluidlib.companion import pages, report  # noqa: F401

        if len(names) == 1:  # a core is free to draw the formulas, which are then cached
            pages.notebook_page(catalog.source(names[0]))
    return stamps


def say_answer(out: Path, name: str, prefix: str = "  ") -> None:
    """Print the answer for a user's own data, and its warnings."""
    if (path := out / store.RESULTS / name / "answer.csv").is_file():
        for kind, text in store.read_csv(path).itertuples(index=False):
            say(f"{prefix}{kind.title()}: {text}")
