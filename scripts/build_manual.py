"""Build the manual as a site that needs no network, with the report and the notebooks inside it.

The pages in docs/ are written to be read in the repository, and so link to notebooks and source
files. Sphinx reads a copy of them, in which each such link leads to a page of the site.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from sphinx.cmd.build import build_main

from fluidlib.companion import catalog, manifest, pages, report, store

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
REPORT = Path("report")  # the site's output folder, which holds the committed results
_LINK = re.compile(r"\]\((?!https:|#)([^)#]+)(#[^)]*)?\)")  # to a file, and to a heading in it
_LEXERS = {".py": "python", ".c": "c", ".cff": "yaml"}


def write_report(out: Path) -> None:
    """Write the report and a page for each notebook from the committed results, without a run."""
    for folder in (store.RESULTS, "figures"):
        shutil.copytree(ROOT / folder, out / folder, dirs_exist_ok=True)
    shutil.copy(ROOT / manifest.FILE, out)
    (out / "notebooks").mkdir(exist_ok=True)
    for path in sorted(ROOT.glob("notebooks/extensions/after_*.ipynb")):
        shutil.copy(path, out / "notebooks")
        notebook = nbformat.read(path, 4)
        for cell in notebook.cells:  # the paper's notebook is a page in the same folder
            cell.source = re.sub(
                r"\[([^]]+)\]\(\.\./(\w+)\.ipynb(#[^)]*)?\)",
                r'<a href="\2.html\3">\1</a>',
                cell.source,
            )
        store.write_text(out / store.page_of(path.stem), pages.notebook_page(notebook, path.stem))
    for name in catalog.PAPERS:
        path = ROOT / store.executed_of(name)
        shutil.copy(path, out / "notebooks")
        page = pages.notebook_page(nbformat.read(path, 4), name)
        store.write_text(out / store.page_of(name), page)
    report.write(out, manifest.read(ROOT)["notebooks"])


def copy_page(page: Path, source: Path) -> None:
    """Copy a Markdown `page` into Sphinx's `source` folder, with its links redirected."""
    copy = source / _place_of(page)

    def redirect(link: re.Match[str]) -> str:
        target = (page.parent / link[1]).resolve()
        heading = link[2] or ""
        if not target.exists():
            sys.exit(f"{page.relative_to(ROOT)} links to {link[1]}, which does not exist")
        if target.suffix == ".ipynb":
            return f"]({relative(REPORT / store.page_of(target.stem))}{heading}){{.external}}"
        if target.suffix not in (".md", ".rst"):
            write_listing(target, source / _place_of(target))
        return f"]({relative(_place_of(target))}{heading})"

    def relative(place: Path) -> str:
        return Path(os.path.relpath(source / place, copy.parent)).as_posix()

    store.write_text(copy, _LINK.sub(redirect, page.read_text("utf-8")))


def write_listing(target: Path, page: Path) -> None:
    """Write a `page` that shows a source file, or the Python files of a folder."""
    files = sorted(target.glob("*.py")) if target.is_dir() else [target]
    parts = ["---\norphan: true\nnosearch: true\n---", f"# `{target.relative_to(ROOT).as_posix()}`"]
    for file in files:
        if target.is_dir():
            parts.append(f"## `{file.name}`")
        parts.append(f"````{_LEXERS.get(file.suffix, 'text')}\n{file.read_text('utf-8')}````")
    store.write_text(page, "\n\n".join(parts) + "\n")


def _place_of(path: Path) -> Path:
    """Where the page for a file or folder of the repository lies in Sphinx's source folder."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS)
    if path.suffix == ".md":
        return path.relative_to(ROOT)
    return Path("source", f"{path.relative_to(ROOT)}.md")


def build(out: Path) -> int:
    """Build the site in `out`, and return Sphinx's exit status. A warning counts as an error."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(shutil.copytree(DOCS, Path(scratch, "docs")))
        for page in [ROOT / "CONTRIBUTING.md", *DOCS.rglob("*.md")]:
            copy_page(page, source)
        options = ["--fail-on-warning", "--quiet", "--doctree-dir", f"{scratch}/doctrees"]
        if status := build_main([str(source), str(out), *options]):
            return status
    write_report(out / REPORT)
    print(f"The manual is at {out / 'index.html'}")
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build", "manual"), help="site's folder")
    sys.exit(build(parser.parse_args().out))
