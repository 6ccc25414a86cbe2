"""Running one notebook for several values of a parameter, and joining the results."""

import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from fluidlib.companion import catalog, earlier, manifest, output, reproduce, runner, store
from fluidlib.companion.console import say
from fluidlib.companion.tables import inert
from fluidlib.estimates import plus_minus

TABLES = Path("tables")
SWEEP = Path("sweep")
PLOT = SWEEP / "headline.png"
_LOG_RANGE = 50  # rule of thumb: values that span this factor get a logarithmic axis


class Point(NamedTuple):
    """One value of the parameter as the user typed it, with its job and its output folder."""

    value: str
    job: runner.Job
    folder: Path


def sweep(
    notebook: str,
    over: str,
    values: Sequence[str],
    given: dict[str, Any],
    out: Path,
    scheduler: str | None = None,
) -> bool:
    """Run the `notebook` for each value, and return whether no comparison failed.

    If some runs fail or are interrupted, the finished runs are written before the error is raised.
    """
    started = time.perf_counter()
    points = plan(notebook, over, values, given)
    _earlier_sweep(out)
    errors: list[Exception] = []
    with store.staging(out) as stage:
        try:
            with runner.running([point.job for point in points], out, scheduler) as executions:
                (stamp,) = reproduce.work_ahead([points[0].job.name]).values()
                for execution in executions:
                    (point,) = (point for point in points if point.job is execution.job)
                    with store.uninterrupted():
                        if error := _publish_run(execution, stage / point.folder, stamp):
                            errors.append(error)
        finally:
            if done := [point for point in points if store.notebooks_in(stage / point.folder)]:
                with store.uninterrupted():
                    _write(stage, out, over, points, done)
                say(f"Tables: {out / TABLES} ({time.perf_counter() - started:.0f} s)")
    if errors:
        kind = ValueError if all(isinstance(e, ValueError) for e in errors) else store.RunFailed
        raise kind(f"{len(errors)} of {len(points)} runs failed. " + "; ".join(map(str, errors)))

    from fluidlib.companion.report import Summary

    failing = False
    for point in done:
        folder = out / point.folder
        name = point.job.name
        if (summary := Summary(folder, name, manifest.entry(folder, name))).failures:
            failing = True
            report = folder / store.REPORT
            say(f"{point.job.label}: {summary.failures} comparisons fail; see {report}")
    return not failing


def plan(notebook: str, over: str, values: Sequence[str], given: dict[str, Any]) -> list[Point]:
    """Make a job for each value, and validate its input as the notebook would."""
    if over == "out" or over in given:
        raise ValueError(f"{over} cannot be swept, because it has one value for all runs")
    if not values:
        raise ValueError(f"--over needs values after the name, as in `--over {over} 1 2 3`")
    points: list[Point] = []
    for number, value in enumerate(map(str, values), start=1):
        ((name, changed),) = reproduce.plan([notebook], given | {over: value}).items()
        if duplicates := [point.value for point in points if point.job.given == changed]:
            raise ValueError(
                f"{over} is given the same value twice, as {duplicates[0]} and as {value}"
            )
        job = runner.Job(name, changed, f"{over} = {value}")
        points.append(Point(value, job, SWEEP / f"run-{number}"))
    for point in points:
        reproduce.check_input(point.job)
    return points


def _publish_run(
    execution: runner.Execution, folder: Path, stamp: dict[str, Any]
) -> Exception | None:
    """Write the output folder of one run. Return its error, if it had one."""
    name = execution.job.name
    label = execution.job.label
    try:
        notebook = execution.notebook()
    except (ValueError, store.RunFailed) as error:
        tqdm.write(f"failed    {label}", sys.stderr)
        return error
    with store.staging(folder) as stage:
        entry = output.add_notebook(stage, execution.results, name, notebook) | stamp
        _, failure = output.publish(stage, folder, {name: entry}, entry["seconds"]["total"])
    return store.RunFailed(f"{label}: {failure}") if failure else None


def _earlier_sweep(out: Path) -> dict[str, Any] | None:
    """Return the record of the sweep in `out`, if any. Refuse to use a user's own folders."""
    if (out / store.SWEEP_RECORD).is_file():
        return json.loads((out / store.SWEEP_RECORD).read_text("utf-8"))
    for folder in (out / TABLES, out / SWEEP):
        if folder.exists() and (folder.is_file() or any(folder.iterdir())):
            raise ValueError(
                f"{folder} was not written by a sweep: choose another folder with --out"
            )
    return None


def _write(stage: Path, out: Path, over: str, points: list[Point], done: list[Point]) -> None:
    name = points[0].job.name
    tables = _join(stage, over, done)
    for file, table in tables.items():
        store.write_csv(table, stage / TABLES / file)
    runs = [
        {
            "value": point.value,
            "folder": point.folder.name if point in done else None,
            "parameters": point.job.given,
        }
        for point in points
    ]
    record = {"notebook": name, "over": over, "runs": runs}

    lines = []
    headlines = main_result(tables["headline.csv"], over)
    try:
        if len(headlines):
            lines = [_describe(over, row) for row in headlines.to_dict("records")]
            _plot(stage / PLOT, name, over, headlines)
            lines.append(f"Plot: {out / PLOT}")
    finally:
        _publish(stage, out, json.loads(json.dumps(record)))
    for line in lines:
        say(line)
    for point in done:
        reproduce.say_answer(out / point.folder, name, f"{point.job.label}: ")


def _publish(stage: Path, out: Path, record: dict[str, Any]) -> None:
    new = store.files(stage, [TABLES, SWEEP])
    listed = record | {"checksums": manifest.checksums(stage, new)}
    store.write_text(stage / store.SWEEP_RECORD, json.dumps(listed, indent=1) + "\n")
    with store.kept_on_error(stage, out), store.locked(out):
        old = store.files(out, [TABLES, SWEEP])
        before = _earlier_sweep(out) or listed
        # A sweep of 519728b lists no checksums, so none of its files is known to be unchanged.
        same = "checksums" in before and all(before.get(key) == record[key] for key in record)
        losses = {} if same else {"The folder held a different sweep.": old}
        notices = earlier.replace(stage, out, [*new, store.SWEEP_RECORD], old, losses)
    for notice in notices:
        say(f"Note: {notice}")


def _join(stage: Path, over: str, points: list[Point]) -> dict[str, pd.DataFrame]:
    """Join each table across the runs, with the parameter as the first column, by file name."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for point in points:
        for path in sorted((stage / point.folder / store.RESULTS / point.job.name).glob("*.csv")):
            table = store.read_csv(path)
            if over in table:
                table = table.rename(columns={over: f"{over} (in the table)"})
            table.insert(0, over, inert(point.value))
            parts.setdefault(path.name, []).append(table)
    return {file: pd.concat(tables, ignore_index=True).fillna("") for file, tables in parts.items()}


def main_result(headlines: pd.DataFrame, over: str) -> pd.DataFrame:
    """Select the first headline result that depends on the parameter, with a row for each run.

    The first result may not depend on it: a notebook can have two examples, each with its own
    parameters.
    """
    results = [rows for _, rows in headlines.groupby(headlines.groupby(over).cumcount())]
    for column in ("exact", "ours"):
        for rows in results:
            if pd.to_numeric(rows[column]).nunique() > 1:
                return rows
    return results[0] if results else headlines


def _describe(over: str, row: dict[str, str]) -> str:
    ours = float(row["ours"] or "nan")
    spread = row.get("ours half_width")
    text = plus_minus(ours, float(spread)) if spread else f"{ours:.6g}"
    exact = f" (exact {float(row['exact']):.6g})" if row["exact"] else ""
    return f"{over} = {row[over]}: {row['quantity']} = {text}{exact}"


def _plot(path: Path, name: str, over: str, headlines: pd.DataFrame) -> None:
    """Plot one result of each run against the parameter."""
    from fluidlib.companion import figures, style

    numbers = headlines.reindex(columns=[over, "ours", "ours half_width", "exact"])
    x, ours, spread, exact = numbers.apply(pd.to_numeric, errors="coerce").to_numpy(float).T
    quantities = [style.literal(quantity) for quantity in headlines["quantity"]]
    one_quantity = len(set(quantities)) == 1  # the quantity's name may depend on the value
    numeric = one_quantity and np.isfinite(x).all()
    figure, axes = style.canvas()
    if numeric:
        axes.set(xscale=_axis_scale(x))
    else:
        x = np.arange(len(x))
        ticks = [style.literal(Path(v).name if over == "data" else v) for v in headlines[over]]
        if not one_quantity:
            ticks = [f"{tick}\n{what}" for tick, what in zip(ticks, quantities, strict=True)]
        axes.set_xticks(x, ticks)
        axes.set(xlim=(-0.5, len(x) - 0.5))
    if np.isfinite(exact).any():
        look = {"marker": "_", "markersize": 16, "linestyle": ":" if numeric else "none"}
        style.exact(axes, np.sort(x), exact[np.argsort(x)], "exact", **look)
    axes.set(ylabel=quantities[0] if one_quantity else "")
    label = "ours" if np.isnan(spread).all() else "ours, with its 95% confidence interval"
    axes.errorbar(x, ours, spread, fmt="o", label=label)
    axes.set(title=catalog.PAPERS[name].authors, xlabel=over, yscale=_axis_scale(ours))
    axes.legend()
    for suffix, content in figures.render(figure).items():
        path.with_suffix(f".{suffix}").write_bytes(content)


def _axis_scale(values: np.ndarray) -> str:
    return "log" if values.min() > 0 and values.max() >= _LOG_RANGE * values.min() else "linear"
