"""An output folder: nothing in it is lost, whatever is written over it and whatever goes wrong."""

import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from standin import FLOW, LINE, QUEUE, contents, save
from support import ROOT

from fluidlib import sources
from fluidlib.companion import earlier, manifest, output, report, store, tables
from fluidlib.companion.check import check


def copies(out):
    return sorted(int(path.name) for path in (out / earlier.FOLDER).glob("[0-9]*"))


def size_in(out, name=FLOW):
    return manifest.read(out)["notebooks"][name]["parameters"]["size"]


def test_the_same_run_again_replaces_itself_quietly(tmp_path):
    assert save(tmp_path) == save(tmp_path) == save(tmp_path, LINE, size=2) == []
    assert save(tmp_path, tables=("1", "more")) == []
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "figures", "manifest.json"]


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"size": 2.0}, "size = 2.0, not 1.0"),
        ({"seed": 7}, "seed = 7, not 0"),
        ({"tables": (), "seed": 7}, "seed = 7, not 0"),
        ({"as_printed": False}, "another model"),
    ],
)
def test_what_would_be_lost_is_kept_whole_and_said(tmp_path, change, why):
    save(tmp_path), save(tmp_path, LINE)
    before = contents(tmp_path)
    (notice,) = save(tmp_path, **change)
    assert why in notice and str(tmp_path / "earlier" / "1") in notice
    kept = contents(tmp_path / "earlier" / "1")
    assert why.encode() in kept.pop(Path("why-this-is-here.txt"))
    assert kept == before != contents(tmp_path)


def test_a_part_of_a_run_leaves_the_rest_in_place(tmp_path):
    save(tmp_path, tables=("1", "2"))
    before = contents(tmp_path)
    (notice,) = save(tmp_path, tables=("2",))
    assert "other results are unchanged" in notice and contents(tmp_path) == before


def test_a_part_with_other_numbers_is_never_mixed_with_the_rest(tmp_path, monkeypatch):
    save(tmp_path, tables=("1", "2"))
    before = contents(tmp_path)
    monkeypatch.setattr(tables, "as_csv", lambda table, _: table.head(1).to_csv(index=False))
    (notice,) = save(tmp_path, tables=("2",))
    assert (
        "lack table_1.csv" in notice and before.items() < contents(tmp_path / "earlier/1").items()
    )
    assert not (tmp_path / store.RESULTS / FLOW / "table_1.csv").exists()


def test_a_whole_run_of_ones_own_model_outlives_many_partial_ones(tmp_path):
    save(tmp_path), save(tmp_path, tables=("1", "2", "3"), size=2, as_printed=False)
    for size in range(3, 12):
        save(tmp_path, size=size, as_printed=False)
    assert [size_in(tmp_path / "earlier" / name) for name in ("1", "2")] == [1, 2]


def test_copies_are_bounded_but_the_reviewers_and_a_renamed_one_stay(tmp_path):
    save(tmp_path)
    for size in range(2, 12):
        notices = save(tmp_path, size=size, as_printed=False)
        if size == 3:
            (tmp_path / "earlier" / "2").rename(tmp_path / "earlier" / "mine")
    assert len(copies(tmp_path)) == 1 + earlier.LATEST and "was removed" in notices[-1]
    assert [size_in(tmp_path / "earlier" / name) for name in ("1", "mine")] == [1, 2]
    assert size_in(tmp_path / "earlier" / str(copies(tmp_path)[-1])) == 10


def test_a_second_writer_waits_and_both_are_kept(tmp_path, capsys):
    save(tmp_path / "first", LINE)
    out = tmp_path / "out"
    out.mkdir()
    second = threading.Thread(target=save, args=(out, QUEUE))
    with store.locked(out):
        second.start()
        while second.is_alive() and "waiting for another run" not in capsys.readouterr().err:
            second.join(0.05)
        assert second.is_alive()
        shutil.copytree(tmp_path / "first", out, dirs_exist_ok=True)
    second.join()
    assert list(manifest.read(out)["notebooks"]) == [LINE, QUEUE]


def test_the_scratch_folder_of_a_killed_run_is_removed_but_not_a_live_one(tmp_path):
    program = f"""
import os, pathlib
from fluidlib.companion import store
with store.staging(pathlib.Path({str(tmp_path)!r})):
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    (abandoned,) = tmp_path.iterdir()
    with store.staging(tmp_path) as live:
        save(tmp_path)
        assert live.is_dir() and not abandoned.exists()


def test_a_failed_move_changes_nothing_and_keeps_the_run(tmp_path):
    save(tmp_path)
    (tmp_path / store.SCORECARD).unlink()
    (tmp_path / store.SCORECARD / "mine").mkdir(parents=True)
    before = contents(tmp_path)
    with pytest.raises(store.RunFailed, match=r"kept in .*finished-1"):
        save(tmp_path, size=2)
    assert size_in(tmp_path / "finished-1") == 2 and check(*[tmp_path / "finished-1"] * 2)
    shutil.rmtree(tmp_path / "finished-1")
    assert contents(tmp_path) == before and not copies(tmp_path)


def test_a_manifest_is_never_absent_while_it_is_replaced(tmp_path, monkeypatch):
    save(tmp_path)
    replace, seen = Path.replace, []

    def watched(source, target):
        seen.append(FLOW in manifest.read(tmp_path)["notebooks"])
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", watched)
    save(tmp_path, LINE)
    assert len(seen) > 5 and all(seen)


def test_results_outlive_a_report_that_fails(tmp_path, monkeypatch):
    (tmp_path / store.REPORT).write_text("<title>fluidlib: other results</title>")
    save(tmp_path)
    monkeypatch.setattr(report, "write", lambda *_: 1 / 0)
    (notice,) = save(tmp_path, tables=("1", "more"))
    assert "ZeroDivisionError" in notice and "results are kept" in notice
    assert (tmp_path / store.RESULTS / FLOW / "table_more.csv").is_file()
    assert not (tmp_path / store.REPORT).exists()  # it would tell of other results


@pytest.mark.slow
@pytest.mark.parametrize("place", [f"figures/{FLOW}", f"earlier/2/figures/{FLOW}", "earlier/2"])
@pytest.mark.parametrize("name", ["mine.svg", "figure_1.png"])
def test_a_file_that_was_added_or_retouched_is_never_pruned(tmp_path, place, name):
    for size in range(1, 12):
        save(tmp_path, size=size)
        if size == 3:
            (tmp_path / place / name).write_bytes(b"my own work")
    assert b"my own work" in contents(tmp_path).values()


def test_a_notebook_leaves_a_users_own_index_alone(tmp_path):
    (tmp_path / store.REPORT).write_text("<title>Mine</title>")
    save(tmp_path), save(tmp_path, size=2)
    assert (tmp_path / store.REPORT).read_text() == "<title>Mine</title>"


def test_other_numbers_from_an_edited_cell_do_not_silently_replace(tmp_path, monkeypatch):
    save(tmp_path)
    monkeypatch.setattr(tables, "as_csv", lambda table, _: table.head(1).to_csv(index=False))
    (notice,) = save(tmp_path)
    assert "different numbers, for example in headline.csv" in notice and copies(tmp_path) == [1]


def test_an_edited_result_is_kept_and_named(tmp_path):
    save(tmp_path)
    table = store.RESULTS / FLOW / "table_1.csv"
    (tmp_path / table).write_text("mine")
    (notice,) = save(tmp_path)
    assert table.as_posix() in notice and (tmp_path / "earlier/1" / table).read_text() == "mine"


def test_a_newer_manifest_is_left_alone(tmp_path):
    newer = {"format_version": manifest.FORMAT_VERSION + 1, "notebooks": {}}
    (tmp_path / manifest.FILE).write_text(json.dumps(newer))
    with pytest.raises(ValueError, match="upgrade"):
        output.prepare(tmp_path)


@pytest.fixture
def pair(tmp_path):
    save(tmp_path / "reference")
    return shutil.copytree(tmp_path / "reference", tmp_path / "run"), tmp_path / "reference"


@pytest.mark.parametrize(
    ("file", "column", "shift", "same"),
    [
        ("table_1", "twice", 1e-8, True),
        ("table_1", "twice", 1e-4, False),
        ("headline", "ours", 0.005, True),  # within 1% of its half-width
        ("headline", "ours", 0.05, False),
    ],
)
def test_check_tells_rounding_from_a_real_difference(pair, capsys, file, column, shift, same):
    path = pair[0] / store.RESULTS / FLOW / f"{file}.csv"
    table = store.read_csv(path)
    table.loc[0, column] = repr(float(table.loc[0, column]) + shift)
    table.to_csv(path, index=False)
    assert check(*pair) == same
    assert (f"{file}.csv: row 2" in capsys.readouterr().out) != same


def test_check_notices_a_missing_table_and_names_other_parameters(pair, capsys):
    save(pair[0], tables=(), seed=3)
    assert not check(*pair)
    said = capsys.readouterr().out
    assert "table_1.csv: missing from this run" in said and "seed = 3, not 0" in said


def test_a_later_run_does_not_vouch_for_an_altered_figure(tmp_path):
    save(tmp_path)
    (tmp_path / "figures" / FLOW / "figure_1.png").write_bytes(b"another")
    save(tmp_path, LINE)
    assert not check(tmp_path, tmp_path)


def test_windows_line_ends_change_no_checksum_and_no_verdict(pair):
    run, _ = pair
    for path in [*run.rglob("*.csv"), run / manifest.FILE]:
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    checksums = manifest.read(run)["checksums"]
    assert {file: manifest.checksum(run / file) for file in checksums} == checksums
    assert check(*pair)


CODE = 'def f(x, y=""):\n    return f"{x:>{y}.3g} é" + str(x[1:] or None)\n'


def test_the_digest_ignores_comments_docstrings_and_layout():
    remarked = CODE.replace(":\n", ':  # why\n    """What."""\n\n').replace("(x,", "(\n  x,")
    assert sources.outline(f'"""A module."""\n{remarked}') == sources.outline(CODE)


@pytest.mark.parametrize(
    ("old", "new"),
    [("1:", ":1"), ("1:", "1.0:"), (" or ", " and "), ('y=""', "y"), (".3g", ".4g"), ("é", "e")],
)
def test_the_digest_sees_any_change_of_meaning(old, new):
    assert sources.outline(CODE.replace(old, new)) != sources.outline(CODE)


def test_the_digest_is_the_same_on_every_python(tmp_path):
    """The value was worked out on 3.11, 3.12 and 3.13."""
    (tmp_path / "outline").write_text(sources.outline(CODE), "ascii")
    assert manifest.checksum(tmp_path / "outline")[:16] == "0a1bd343678f3d47"


@pytest.fixture
def format_1(tmp_path):
    """What version 0.1.0 wrote for Kroese and Nicola at quick scale."""
    archive = ROOT / "tests/released/718db7a/output.tar.xz"
    shutil.unpack_archive(archive, tmp_path / "old", filter="data")
    return tmp_path / "old"


def test_format_1_stays_whole_beside_new_results(format_1):
    before, entry = contents(format_1), manifest.read(format_1)["notebooks"][FLOW]
    (notice,) = save(format_1, LINE)  # its manifest did not vouch for its pages
    after = contents(format_1)
    assert "index.html" in notice and after["earlier/1" / store.REPORT] == before[store.REPORT]
    assert all(after[path] == before[path] for path in before if FLOW in str(path))
    recorded = manifest.read(format_1)
    assert recorded["format_version"] == 4 and recorded["notebooks"][FLOW] == entry
    card = store.read_csv(format_1 / store.SCORECARD)
    assert (card["notebook"] == FLOW).sum() == 35 and card.columns[-1] == "resolution"
    page = (format_1 / store.REPORT).read_text("utf-8")
    findings = store.read_csv(format_1 / store.RESULTS / FLOW / "findings.csv")
    assert all(where in page for where in findings["where"]) and f"html/{FLOW}.html" in page
    assert all(str(path) in page for path in before if path.match(f"figures/{FLOW}/*.png"))
    assert "34 reproduced" in page and check(format_1, format_1)


def test_format_1_is_kept_aside_when_its_notebook_runs_again(format_1):
    before = contents(format_1)
    (notice,) = save(format_1, scale="quick")
    kept = contents(format_1 / "earlier" / "1")
    assert "lack" in notice and all(kept[path] == before[path] for path in before)
    assert f"html/{FLOW}.html" not in (format_1 / store.REPORT).read_text("utf-8")


def test_check_compares_format_1_on_what_it_holds(format_1, tmp_path, capsys):
    newer = shutil.copytree(format_1, tmp_path / "new")
    for path in (newer / store.SCORECARD, newer / store.RESULTS / FLOW / "scorecard.csv"):
        card = store.read_csv(path).assign(resolution=0.5).replace("reproduced", "consistent")
        card.to_csv(path, index=False)
    (newer / store.RESULTS / FLOW / "pooled.csv").write_text("item\n")
    recorded = manifest.read(newer)
    recorded["notebooks"][FLOW]["format_version"] = 2
    (newer / manifest.FILE).write_text(json.dumps(recorded))
    assert check(format_1, newer) and "format 1" in capsys.readouterr().out

    card.assign(ours=0.5).to_csv(newer / store.SCORECARD, index=False)
    assert not check(format_1, newer) and "scorecard.csv: row 2" in capsys.readouterr().out
