"""The pages of the committed results: what they quote, and how they work in a browser."""

import json
import re
import shutil

import jupytext
import nbformat
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect
from standin import CENTER, FLOW, LINE, PARTS
from support import ROOT

from fluidlib import hedging
from fluidlib.companion import catalog, manifest, pages, parameters, report, store
from fluidlib.estimates import plus_minus

RESULTS = ROOT / store.RESULTS
A4 = {"width": 680, "height": 1009}  # in pixels, inside the margins of 15 mm
# For each item of a paper, the table that shows its printed numbers
TABLES = {
    (LINE, "Table 1"): "table_1",
    (LINE, "Table 2"): "table_2",
    (LINE, "Section 5"): "table_closing_remark",
    (FLOW, "Section 5"): "table_constants",
    (FLOW, "Table 1"): "table_1",
    (FLOW, "Table 2"): "table_2",
    (FLOW, "Table 3"): "table_3",
    (CENTER, "Scenario 1"): "table_points",
    (CENTER, "Scenario 2"): "table_points",
}


def write_report(out):
    report.write(out, manifest.read(out)["notebooks"])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    out = tmp_path_factory.mktemp("site")
    for folder in (store.RESULTS, "figures"):
        shutil.copytree(ROOT / folder, out / folder)
    shutil.copy(ROOT / manifest.FILE, out)
    for name in catalog.PAPERS:
        notebook = nbformat.read(ROOT / store.executed_of(name), 4)
        store.write_text(out / store.page_of(name), pages.notebook_page(notebook, name))
    write_report(out)
    return out


def soup(path):
    return BeautifulSoup(path.read_text("utf-8"), "html.parser")


def follow(link):
    """Click a link to another page, and wait until all of that page is loaded."""
    with link.page.expect_navigation():
        link.click()


def rows(element):
    return [[cell.text for cell in row.select("th, td")] for row in element.select("tr")]


def latex_rows(path):
    """The cells of a `tabular`, with the marks that occur in numbers read back."""
    text = path.read_text("utf-8").replace(r"$\pm$", "±").replace(r"\%", "%")
    return [line[:-3].split(" & ") for line in text.splitlines() if line.endswith(r" \\")]


def printed_numbers(name):
    for row in store.read_csv(catalog.PUBLISHED / f"{name}.csv").itertuples():
        yield row.item, row.quantity, " ± ".join(filter(None, [row.published, row.half_width]))


@pytest.mark.slow
def test_tables_read_the_same_everywhere_and_all_153_numbers_are_as_printed(site):
    index, count = soup(site / store.REPORT), 0
    for name in catalog.PAPERS:
        notebook = nbformat.read(ROOT / store.executed_of(name), 4)
        outputs = [piece for cell in notebook.cells for piece in cell.get("outputs", ())]
        shown = "".join(piece.get("data", {}).get("text/html", "") for piece in outputs)
        notebooks = [BeautifulSoup(shown, "html.parser"), soup(site / store.page_of(name))]

        cells = {}
        for file in (path.stem for path in (RESULTS / name).glob("table_*.csv")):
            table = rows(index.find(id=f"{name}-{file}"))
            for place in notebooks:
                assert rows(place.find(id=file).find_next("table")) == table, file
            latex = latex_rows(RESULTS / name / f"{file}.tex")
            for cell, set_in_latex in zip(np.ravel(table), np.ravel(latex), strict=True):
                assert cell == set_in_latex or not re.fullmatch(r"[-+\d.,e() ±%]+", cell), file
            cells[file] = set(np.ravel(table))

        cards = [[row for row in rows(place) if len(row) == 7] for place in [index, *notebooks]]
        for item, quantity, text in printed_numbers(name):
            found = [
                tuple(row) for card in cards for row in card if row[0] == f"{item}, {quantity}"
            ]
            assert len(found) >= len(cards) and len(set(found)) == 1 and found[0][1] == text
            if (name, item) in TABLES and not quantity.startswith(("L, ", "dL/dc, ")):
                assert text in cells[TABLES[name, item]], quantity
            count += 1
    assert count == 153


def test_printed_numbers_in_other_places_keep_their_last_zero():
    widths = json.loads((RESULTS / FLOW / "table_half_widths.json").read_text("utf-8"))["data"]
    printed = [text for item, _, text in printed_numbers(FLOW) if item == "Table 3"]
    assert [f"{row[1]}%" for row in widths] == [text.split()[-1] for text in printed]
    errata = (ROOT / "docs" / "errata.md").read_text("utf-8")
    assert "0.4100 ± 0.0001" in errata and "78.2)" not in errata


def test_a_number_that_the_paper_gives_exactly_is_reproduced():
    card = pd.read_csv(RESULTS / LINE / "scorecard.csv").set_index("quantity")
    assert set(card.loc[["L, c=1", "dL/dc, c=1"], "verdict"]) == {"reproduced"}


def test_zero_has_no_sign_and_no_exponent():
    assert plus_minus(-0.2, 15) == "0 ± 15"
    assert not any("0.0e+00" in path.read_text("utf-8") for path in RESULTS.glob("*/*"))


def test_a_figure_has_its_true_values_and_a_diagram_has_none():
    data, table = (pd.read_csv(RESULTS / LINE / f"{f}.csv") for f in ("figure_gradient", "table_1"))
    ours = table.query("source == 'ours' and t == 10_000")
    for name in ("IPA", "SPA2", "SPA1", "SPA0", "SD"):
        drawn = data.query("series == @name")[["capacity", "dL/dc", "dL/dc half_width"]]
        np.testing.assert_allclose(drawn, ours[["c", name, f"{name} half_width"]], rtol=1e-8)
    curve = data.query("series == 'exact'")
    np.testing.assert_allclose(curve["dL/dc"], (3 + 2 * curve["capacity"]) ** -2, rtol=1e-6)

    bars = pd.read_csv(RESULTS / LINE / "figure_losses.csv")
    np.testing.assert_allclose(bars.iloc[:, 1:5].sum(axis=1), 100, rtol=1e-3)

    figures = {(path.parent.name, path.stem) for path in ROOT.glob("figures/*/*.png")}
    with_data = {(path.parent.name, path.stem) for path in RESULTS.glob("*/figure_*.csv")}
    diagrams = {(name, "figure_1") for name in (LINE, FLOW, CENTER)} | {(FLOW, "figure_2")}
    assert figures - with_data == diagrams


def test_a_surface_has_every_point_and_the_search_holds_the_printed_one():
    data = pd.read_csv(RESULTS / CENTER / "figure_4.csv")
    surface = data.query("series == 'exact'")
    assert len(surface) == 99 * 100 / 2
    center = catalog.module(CENTER).check_model(parameters.defaults(CENTER))[2]
    for z0, z1, value in surface[["z0", "z1", "J"]].to_numpy()[::2000]:
        exact = hedging.exact(center, thresholds=(z0, z1), model="discrete").objective
        assert value == pytest.approx(exact, rel=1e-7)
    assert len(data.query("series == 'simulated' and z0 == 68 and z1 == 80")) == 1


@pytest.mark.parametrize("text", ["costs $5 & a part $1", r"$\left( <b>$", r"$$a & \frac{$$"])
def test_a_formula_that_cannot_be_typeset_is_shown_as_text(text):
    notebook = jupytext.reads(f"# Mine\n\n{text}\n\nBut $x^2$ is fine.", "md")
    page = BeautifulSoup(pages.notebook_page(notebook), "html.parser")
    assert text in page.text and page.find("img", alt="x^2") and not page.select("main b")


@pytest.mark.slow
def test_every_count_of_the_summary_links_to_as_many_rows(site):
    index = soup(site / store.REPORT)
    summary = index.main.find(recursive=False)
    assert summary["id"] == "summary" and not index.find(id="changes")
    order = [row.b.text for row in summary.select(".papers tbody tr")]
    readme = (ROOT / "README.md").read_text("utf-8")
    assert order == re.findall(r"^\| \[(.+?)\]\(notebooks/\w+.ipynb", readme, re.MULTILINE)

    counted = [link for link in summary.select("a") if link.text[0].isdecimal()]
    for link in counted:
        target = index.find(id=link["href"][1:])
        below = [target] if target.name == "div" else []
        for sibling in () if below else target.find_next_siblings():
            if re.fullmatch(r"h\d", sibling.name) and sibling.name <= target.name:
                break
            below.append(sibling)
        found = {str(row) for part in below for row in part.select("tbody tr, li")}
        if link["href"] == "#numbers":  # which also has the pooled tests
            found = {row for row in found if 'data-label="printed"' in row}
        assert len(found) == int(link.text.split()[0]), link
    assert len(counted) > 30


@pytest.mark.slow
def test_a_reader_reaches_each_extension_and_unfolds_a_solution(site, new_page):
    page = new_page(viewport={"width": 1280, "height": 800}, offline=True)
    for paper in catalog.PAPERS.values():
        page.goto((site / store.REPORT).as_uri())
        follow(page.get_by_role("link", name=f"After {paper.authors}"))
        expect(page.get_by_text("What the paper asked.")).to_be_visible()

        solution = page.locator("details:has(> summary:text-is('Solution'))").first
        assert not solution.locator("p").first.is_visible()
        solution.locator("summary").click()
        assert len(solution.inner_text().split()) > 15


@pytest.fixture(scope="module")
def changed(site, tmp_path_factory):
    """A report of many changes, with failures among them."""
    out = shutil.copytree(site, tmp_path_factory.mktemp("changed"), dirs_exist_ok=True)
    for name in (LINE, FLOW, CENTER):
        path = out / store.RESULTS / name / "scorecard.csv"
        card = store.read_csv(path).replace({"differs": "consistent", "reproduced": "consistent"})
        if name == FLOW:
            card.loc[:9, "verdict"] = "unexplained"
        store.write_csv(card, path)
    write_report(out)
    return out


@pytest.mark.slow
def test_the_summary_says_which_verdicts_changed(changed):
    index = soup(changed / store.REPORT)
    summary = " ".join(index.find(id="summary").text.split())
    assert "Contradiction: 10" in summary and "alpha: was reproduced, now unexplained" in summary
    assert catalog.PAPERS[FLOW].outcome not in summary
    lost = rows(index.find(id="changes-loss-of-precision").find_next("table"))
    assert lost[1][1:] == ["Scenario 1, theoretical z0", "differs", "consistent"]


@pytest.mark.slow
def test_the_summary_prints_on_one_page(site, changed, new_page):
    page = new_page(viewport=A4, offline=True)
    page.emulate_media(media="print")
    for out in (site, changed):
        page.goto((out / store.REPORT).as_uri())
        box = page.locator("#summary").bounding_box()
        assert box["y"] + box["height"] < A4["height"]


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 390])
def test_a_reviewer_follows_a_finding_and_enlarges_a_figure(site, new_page, width):
    def is_in_view(element):
        box = element.bounding_box()
        return box["y"] >= 0 and box["y"] < 800

    page = new_page(viewport={"width": width, "height": 800}, offline=True)
    page.goto((site / store.REPORT).as_uri())
    page.locator(f"#summary a[href='#consistent-{FLOW}']").click()
    assert is_in_view(page.locator(f"#consistent-{FLOW} tbody tr").first)

    finding = page.locator(f"#{PARTS}-errors + ul li").first
    follow(finding.get_by_text("See the evidence"))
    assert page.locator("h3:target").inner_text() == "The window"
    assert is_in_view(page.locator("h3:target")) and is_in_view(page.locator(".contents"))
    for picture in page.locator(".zoom img, .block-formula img").all():
        box = picture.bounding_box()
        assert box["x"] >= 0 and box["x"] + box["width"] <= width

    figure = page.get_by_alt_text("median and quartiles of 21 runs")
    small = figure.bounding_box()["width"]
    figure.click()
    assert figure.bounding_box()["width"] > 1.4 * small
    figure.click()
    assert figure.bounding_box()["width"] == small

    follow(page.locator(f"a[href*='#{PARTS}-error-equation-2-the-rate']"))
    assert page.locator("li:target").inner_text() == finding.inner_text() and is_in_view(finding)


@pytest.mark.slow
def test_files_and_coloured_code_are_beside_each_result(site):
    page = soup(site / store.page_of(LINE))
    for result, files in {
        "table_2": ["table_2.csv", "table_2.tex"],
        "figure_2": ["figure_2.pdf", "figure_2.csv"],
        "figure_1": ["figure_1.pdf"],
    }.items():
        links = page.find(id=result).find_next("nav").select("a")
        assert [link["href"].rpartition("/")[2] for link in links[:-1]] == files
    code = page.find(id="figure_2").find_next("details").pre
    assert code.text.startswith("figures.figure_2(run)\n\n\ndef figure_2(") and code.select(".k")
    guide = {link["href"] for link in soup(site / store.GUIDE).select("main a")}
    assert {"../index.html#errata", "../index.html#power", "#running-one-table-or-figure"} <= guide
