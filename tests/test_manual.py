"""The site that `make docs` builds."""

import functools
import importlib
import runpy
import shutil
import subprocess
import sys
from urllib.parse import unquote, urlsplit

import pytest
from bs4 import BeautifulSoup
from support import ROOT

import fluidlib
from fluidlib.companion import catalog

SCRIPT = ROOT / "scripts" / "build_manual.py"
# Runs the script in a process in which any use of the network is an error.
OFFLINE = """
import runpy, sys
def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise SystemExit(f"the build used the network: {arguments}")
sys.addaudithook(refuse)
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    out = tmp_path_factory.mktemp("manual")
    subprocess.run([sys.executable, "-c", OFFLINE, SCRIPT, "--out", out], check=True)
    return out


@functools.cache
def soup(page):
    return BeautifulSoup(page.read_text("utf-8"), "html.parser")


@functools.cache
def anchors(page):
    return {element["id"] for element in soup(page).select("[id]")}


def test_every_link_leads_somewhere_and_nothing_is_loaded_from_the_network(site):
    pages = sorted(site.rglob("*.html"))
    assert len(pages) > 50
    broken = []
    for page in pages:
        for element in soup(page).select("[href], [src]"):
            url = urlsplit(element.get("href", element.get("src")))
            if url.scheme == "data" or (url.scheme == "https" and element.name == "a"):
                continue
            target = (page.parent / unquote(url.path)).resolve() if url.path else page
            found = not url.netloc and target.is_file()
            if not found or (url.fragment and unquote(url.fragment) not in anchors(target)):
                broken.append(f"{page.relative_to(site)}: {url.geturl()}")
    assert broken == []


def test_the_first_page_leads_to_the_report_the_notebooks_and_the_extensions(site):
    links = {link["href"] for link in soup(site / "index.html").select("article a")}
    extensions = [f"after_{paper.module}" for paper in catalog.PAPERS.values()]
    for name in [*catalog.PAPERS, *extensions]:
        assert f"report/html/{name}.html" in links
        assert soup(site / "report" / "html" / f"{name}.html").select("img[src^='data:image/png']")
    assert "report/index.html" in links


@pytest.mark.parametrize("package", [*fluidlib.__all__, "estimates"])
def test_the_reference_has_every_exported_function_and_class(site, package):
    module = importlib.import_module(f"fluidlib.{package}")
    public = [name for name in module.__all__ if hasattr(getattr(module, name), "__qualname__")]
    described = anchors(site / "reference" / f"{package}.html")
    assert [name for name in public if f"fluidlib.{package}.{name}" not in described] == []


def test_the_search_finds_the_fields_terms_without_a_server(site, new_page):
    page = new_page()
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    expected = {
        "importance sampling": "background/methods.html",
        "common random numbers": "glossary.html",
        "smallest_buffer": "reference/overflow.html",
    }
    page.goto((site / "index.html").as_uri())
    for words, hit in expected.items():
        page.fill(".sidebar-search", words)
        page.press(".sidebar-search", "Enter")
        page.wait_for_selector(f"#search-results a[href*='{hit}']")
    assert all(url.startswith(("file:", "data:")) for url in requested)


def test_a_warning_of_sphinx_fails_the_build(tmp_path, monkeypatch, capsys):
    build = runpy.run_path(SCRIPT)["build"]
    docs = tmp_path / "docs"
    docs.mkdir()
    shutil.copy(ROOT / "docs" / "conf.py", docs)
    shutil.copy(ROOT / "docs" / "manual.css", docs)
    (tmp_path / "CONTRIBUTING.md").write_text("---\norphan: true\n---\n# Contributing\n")
    (docs / "index.md").write_text("# Manual\n\nSee [a heading](#that-is-gone).\n")
    monkeypatch.setitem(build.__globals__, "ROOT", tmp_path)
    monkeypatch.setitem(build.__globals__, "DOCS", docs)
    assert build(tmp_path / "site") == 1 and "that-is-gone" in capsys.readouterr().err
