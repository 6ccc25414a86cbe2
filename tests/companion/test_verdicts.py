"""`fluidlib check`: which verdicts of a run have changed, and whether that is a contradiction."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from standin import CENTER, FLOW
from support import ROOT

from fluidlib.companion import manifest, report, store
from fluidlib.companion.cli import main


@pytest.fixture
def run(tmp_path):
    """The committed results, as if another seed had given them."""
    shutil.copytree(ROOT / store.RESULTS, tmp_path / store.RESULTS)
    recorded = manifest.read(ROOT) | {"checksums": {}}
    for entry in recorded["notebooks"].values():
        entry["parameters"]["seed"] = 7
    (tmp_path / manifest.FILE).write_text(json.dumps(recorded))
    return tmp_path


def edit(run, name, file, row, **cells):
    path = run / store.RESULTS / name / f"{file}.csv"
    table = store.read_csv(path)
    for column, text in cells.items():
        table.loc[row, column] = text
    store.write_csv(table, path)


def judged(run, capsys, *flags):
    status = main(["check", *flags, str(run)])
    return status, capsys.readouterr().out.splitlines()


def test_digits_may_move_if_no_verdict_does(run, capsys):
    edit(run, FLOW, "scorecard", 0, ours="-3.9")
    status, said = judged(run, capsys, "--verdicts")
    assert status == 0 and "None has changed." in said
    status, said = judged(run, capsys)
    assert status == 1 and any(f"check --verdicts {run}" in line for line in said)


@pytest.mark.parametrize(
    ("name", "file", "cells", "kind", "named"),
    [
        (FLOW, "scorecard", {"verdict": "consistent"}, "loss of precision", "Section 5, alpha"),
        (FLOW, "scorecard", {"verdict": "unexplained"}, "contradiction", "Section 5, alpha"),
        (FLOW, "scorecard", {"verdict": "differs"}, "contradiction", "Section 5, alpha"),
        (FLOW, "scorecard", {"verdict": "fine"}, "contradiction", "Section 5, alpha"),
        (CENTER, "scorecard", {"verdict": "reproduced"}, "contradiction", "theoretical z0"),
        (
            CENTER,
            "scorecard",
            {"verdict": "reproduced", "resolution": "0.09"},
            "loss of precision",
            "theoretical z0",
        ),
        (FLOW, "pooled", {"verdict": "unexplained"}, "contradiction", "pooled test"),
        (FLOW, "claims", {"holds": "False"}, "contradiction", "queue: alpha"),
        (FLOW, "findings", {"confirmed": "False"}, "loss of precision", "finding: Section 4"),
        (FLOW, "findings", {"refuted": "True"}, "contradiction", "finding: Section 4"),
        (FLOW, "remarks", {"refuted": "True"}, "contradiction", "remark: Section 7"),
    ],
)
def test_only_a_contradiction_fails(run, capsys, name, file, cells, kind, named):
    edit(run, name, file, 0, **cells)
    status, (first, *_) = judged(run, capsys, "--verdicts")
    assert status == (kind == "contradiction") and first.startswith(kind) and named in first


def test_a_contradiction_comes_before_the_rest_and_a_missing_verdict_is_named(run, capsys):
    edit(run, FLOW, "scorecard", 0, verdict="consistent")
    edit(run, CENTER, "claims", 0, holds="False")
    (run / store.RESULTS / FLOW / "remarks.csv").unlink()
    _, said = judged(run, capsys, "--verdicts")
    kinds = [line.partition(" in ")[0] for line in said[:3]]
    assert kinds == ["contradiction", "loss of precision", "not computed"]
    status, by_digits = judged(run, capsys)
    assert status == 1 and by_digits[:3] == said[:3]


def test_a_refuted_finding_fails_the_run(run):
    edit(run, FLOW, "findings", 0, confirmed="False")
    assert not report.Summary(run, FLOW, {}).failures
    edit(run, FLOW, "findings", 0, refuted="True")
    assert report.Summary(run, FLOW, {}).failures == 1


def test_a_damaged_file_is_named(run, capsys):
    (run / store.RESULTS / FLOW / "claims.csv").write_text("colour\nred\n")
    assert main(["check", "--verdicts", str(run)]) == 2
    assert "claims.csv cannot be read" in capsys.readouterr().err
    assert main(["check", str(run)]) == 1


def test_check_shows_a_long_text_where_it_differs(run, capsys):
    caption = store.read_csv(run / store.RESULTS / CENTER / "contents.csv")["caption"][1]
    edit(run, CENTER, "contents", 1, caption=f"{caption} And more.")
    assert len(caption) > 60 and any("And more." in line for line in judged(run, capsys)[1])


def test_check_keeps_its_status_and_its_peace_if_nobody_reads(run):
    edit(run, FLOW, "scorecard", 0, ours="-3.9")
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "fluidlib", "check", str(run)]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, b"")
