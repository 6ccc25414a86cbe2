"""`fluidlib reproduce --only`: regenerating selected tables or figures of one notebook."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fluidlib.companion import catalog, manifest, output, partial, runner, store
from fluidlib.companion.console import say
from fluidlib.companion.reproduce import check_input, plan, say_answer

ASIDE = Path("only")  # under the output folder, for results that contradict those in it


def reproduce_only(
    names: Sequence[str],
    wanted: Sequence[str],
    given: dict[str, Any],
    out: Path,
    scheduler: str | None = None,
) -> bool:
    """Regenerate the `wanted` results and print their comparisons. Return whether none failed."""
    started = time.perf_counter()
    job = _job(names, wanted, given)
    output.prepare(out)
    if job.given.get("data"):
        check_input(job)
    with store.staging(out) as stage:
        with runner.running([job], out, scheduler) as executions:
            stamp = manifest.stamp(job.name)
            from fluidlib.companion import check, display  # noqa: F401 (while the kernel starts)

            for done in executions:
                done.notebook()  # raises the notebook's error, if any
                entry = output.add_results(stage, done.results, job.name) | stamp
        _discard_others(stage, job)
        holds = _say_comparison(stage, job.name, entry)
        say_answer(stage, job.name)

        files = partial.results_in(stage, job.name)
        folder = out
        is_in_the_way = partial.left_out(stage, out, job.name)
        if is_in_the_way and partial.additions(stage, out, job.name, entry) is None:
            folder = out / ASIDE
            output.prepare(folder)
            say(f"Note: {out} holds results of another run of {job.name}, which are unchanged.")
        seconds = time.perf_counter() - started
        notices, failure = output.publish(stage, folder, {job.name: entry}, seconds)
    for notice in notices:
        say(f"Note: {notice}")
    if failure:
        raise store.RunFailed(failure)
    written = ", ".join(str(folder / file) for file in files)
    say(f"Wrote {written} ({time.perf_counter() - started:.0f} s)")
    return holds


def _job(names: Sequence[str], wanted: Sequence[str], given: dict[str, Any]) -> runner.Job:
    if len(names) != 1:
        raise ValueError(
            "--only needs one notebook, as in `reproduce kroese_nicola_overflow --only table_3`"
        )
    ((name, changed),) = plan(names, given).items()
    offered = catalog.result_names(name)
    for result in wanted:
        if result not in offered:
            raise ValueError(f"{name} has no result {result!r}: choose from {', '.join(offered)}")
    return runner.Job(name, changed, name, only=tuple(wanted))


def _discard_others(stage: Path, job: runner.Job) -> None:
    """Remove the results that were not asked for, since some cells make two results at once."""
    listing = stage / store.RESULTS / job.name / "contents.csv"
    contents = store.read_csv(listing)
    for result in job.only:
        if result not in set(contents["file"]):
            needs = "a file in `-p data FILE`" if "_your_" in result else "the paper's model"
            raise ValueError(f"{job.name} did not make {result}, which needs {needs}")
    store.write_csv(contents[contents["file"].isin(job.only)], listing)
    for file in partial.results_in(stage, job.name):
        if file.stem not in job.only:
            (stage / file).unlink()


def _say_comparison(stage: Path, name: str, entry: dict[str, Any]) -> bool:
    """Print the comparisons with the committed results and the paper, and the checks."""
    from fluidlib.companion import check, display
    from fluidlib.companion.scorecard import disagreeing

    folder = store.RESULTS / name
    contents, card, pooled, claims = (
        store.read_csv(stage / folder / f"{record}.csv")
        for record in ("contents", "scorecard", "pooled", "claims")
    )
    committed = manifest.entry(catalog.HOME, name).get("parameters", {})
    changed = manifest.changes(committed, entry["parameters"])
    for result in contents.itertuples():
        say(f"{result.title}. {result.caption}")
        file = folder / f"{result.file}.csv"
        if changed:
            say(f"  Not compared with the committed result: this run has {'; '.join(changed)}.")
        elif not (stage / file).is_file():
            say("  A diagram has no numbers to compare.")
        elif moved := list(check.differences(stage / file, catalog.HOME / file, name)):
            say(f"  Differences from the committed result: {len(moved)}. The first is {moved[0]}.")
        else:
            say("  The numbers agree with the committed result.")

    shown = (
        display.readable_card(card),
        display.readable_pooled(pooled),
        display.readable_claims(claims),
    )
    for table in filter(len, shown):
        text = table.drop(columns="note", errors="ignore").to_string(index=False)
        for line in ["", *text.splitlines()]:
            say(line)
    say("")
    for row in disagreeing(card).itertuples():
        say(f"{row.item}, {row.quantity}: {row.note}.")
    say(f"Compared with the paper: {display.counts(card) or 'no printed number applies'}.")
    verdicts = {verdict for table in shown for verdict in table["verdict"]}
    return not verdicts & {"unexplained", "fails"}
