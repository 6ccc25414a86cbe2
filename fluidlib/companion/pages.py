"""Converting notebooks to HTML pages that need no network, with formulas drawn as SVG."""

import base64
import functools
import html
import posixpath
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import jinja2
import nbformat
import ziamath
from markupsafe import Markup
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers.python import PythonLexer

from fluidlib.companion import catalog, store

_TEMPLATES = Path(__file__).parent / "templates"
_DOCS = catalog.HOME / "docs"
_HAS_A_PAGE = {
    "docs/reviewing.md": store.GUIDE.name,
    "docs/errata.md": "../index.html#errata",
    "docs/power.md": "../index.html#power",
}
_FOLDED_CODE = '(?s)<pre class="folded">(.*?)</pre>'  # as cells.html.j2 marks it
_SIZE = 17  # of formulas, in pixels
_PYTHON = PythonLexer()
_SPANS = HtmlFormatter(nowrap=True)


def environment() -> jinja2.Environment:
    """Load the templates. All text that is put into HTML is escaped."""
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=jinja2.select_autoescape(["html.j2"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def notebook_page(notebook: Any, name: str = "") -> str:
    """Convert an executed notebook to one page, which embeds the files that it links to."""
    renderer = _Renderer(catalog.HOME / "notebooks", escape=False)
    return _page(notebook.cells[0].source, _cells(notebook, renderer, name), name, renderer)


def _cells(notebook: Any, renderer: "_Renderer", name: str = "") -> str:
    exporter = HTMLExporter(
        template_name="basic",
        raw_template=(_TEMPLATES / "cells.html.j2").read_text("utf-8"),
        exclude_input_prompt=True,
        exclude_output_prompt=True,
    )
    exporter.markdown2html = renderer.html
    body, _ = exporter.from_notebook_node(notebook, {"paper": name})
    # Highlight the code last, because the exporter would take seconds to parse the markup.
    return re.sub(_FOLDED_CODE, lambda code: _code(html.unescape(code[1])), body)


def guide_page() -> str:
    """Convert the reviewer's guide to a page."""
    guide = (_DOCS / "reviewing.md").read_text("utf-8")
    renderer = _Renderer(_DOCS)
    return _page(guide, renderer.html(guide), "", renderer)


def _page(opening: str, body: str, name: str, renderer: "_Renderer") -> str:
    light, dark = (HtmlFormatter(style=style) for style in ("default", "github-dark"))
    page = environment().get_template("notebook.html.j2")
    return page.render(
        name=name,
        title=opening.splitlines()[0].lstrip("# "),
        body=body,
        sections=renderer.sections,
        sources={file: _embedded_file(path) for file, path in renderer.linked.items()},
        colours=[formatter.get_token_style_defs(".highlight") for formatter in (light, dark)],
    )


def _embedded_file(path: Path) -> str:
    """Convert a doc, a source file or a committed notebook to HTML. A doc loses its links."""
    if path.suffix == ".ipynb":
        return _cells(nbformat.read(path, 4), _Renderer(path.parent, prefix=f"{path.stem}-"))
    if path.suffix == ".py":
        return _code(path.read_text("utf-8"))
    text = re.sub(r"!?\[([^]]+)\]\([^)]*\)", r"\1", path.read_text("utf-8"))
    return _Renderer(path.parent, prefix=f"{path.stem}-").html(text)


def _code(source: str) -> str:
    pieces = map(_highlighted, source.split("\n\n\n"))
    return '<pre class="highlight">' + "\n\n".join(pieces) + "</pre>"


@functools.cache  # the code excerpts of a notebook share most of their functions
def _highlighted(piece: str) -> str:
    return highlight(piece, _PYTHON, _SPANS)


def typeset(text: str) -> Markup:
    """Escape plain text for HTML, and draw anything between dollar signs as a formula."""
    pieces = re.split(r"\$(.+?)\$", text)
    formulas = (Markup(_formula(p, inline=True)) if k % 2 else p for k, p in enumerate(pieces))
    return Markup().join(formulas)


def link_pages(folder: Path) -> dict[str, str]:
    """Link each notebook's page under `folder` to the others. Return the pages, by name."""
    names = [name for name in catalog.PAPERS if (folder / store.page_of(name)).is_file()]
    names.sort(key=lambda name: catalog.PAPERS[name].place)
    pages = {}
    for name in names:
        others = [other for other in names if other != name]
        links = str(_macros().neighbours(others, catalog.PAPERS))
        page = (folder / store.page_of(name)).read_text("utf-8")
        pages[name] = re.sub('<span class="neighbours">.*?</span>', links, page)
        store.write_text(folder / store.page_of(name), pages[name])
    return pages


class _Renderer(IPythonRenderer):
    """Renders Markdown from the folder `home`. The anchors of an embedded file get a `prefix`."""

    def __init__(self, home: Path, prefix: str = "", escape: bool = True) -> None:
        super().__init__(escape=escape)
        self.home = home
        self.prefix = prefix
        self.html = MarkdownWithMath(renderer=self).render
        self.linked: dict[str, Path] = {}  # the files to embed, by their paths in the project
        self.sections: dict[str, str] = {}  # the titles, by their anchors

    def link(self, text: str, url: str, title: str | None = None) -> str:
        """Render a link. Its target is embedded, so that the page needs no repository."""
        if url.startswith(("#", "https:")):
            return super().link(text, url, title)
        relative, _, fragment = url.partition("#")
        file = posixpath.normpath(f"{self.home.name}/{relative}")
        if file in _HAS_A_PAGE:
            return super().link(text, _HAS_A_PAGE[file])
        path = (catalog.PACKAGE.parent if file.startswith("fluidlib/") else catalog.HOME) / file
        if path.suffix not in (".py", ".md", ".ipynb") or not path.is_file():
            return text
        self.linked[file] = path
        return super().link(text, f"#{path.stem}-{fragment}" if fragment else f"#{file}")

    def heading(self, text: str, level: int, **attrs: Any) -> str:
        anchor = catalog.anchor(html.unescape(text))
        if self.home.is_relative_to(_DOCS):  # whose links follow GitHub's rule, and not Jupyter's
            anchor = re.sub(r"[^\w-]", "", anchor.lower())
        anchor = self.prefix + anchor
        if level == 2:
            self.sections[anchor] = text
        return str(_macros().heading(text, level, anchor))

    def inline_math(self, body: str) -> str:
        return _formula(body, inline=True)

    def block_math(self, body: str) -> str:
        return _formula(body, inline=False)


@functools.cache
def _formula(tex: str, *, inline: bool) -> str:
    """Draw a formula as a picture, or return its source text if it cannot be typeset."""
    try:
        drawn = ziamath.Latex(" ".join(tex.split()), size=_SIZE, inline=inline).svgxml()
    except Exception:  # each of ziamath's two parsers has errors of its own
        marks = "$" if inline else "$$"
        return html.escape(f"{marks}{tex}{marks}")
    _, top, _, height = map(float, drawn.attrib["viewBox"].split())
    picture = base64.b64encode(ElementTree.tostring(drawn)).decode()
    return str(_macros().formula(picture, tex, round(top + height, 1), inline))


@functools.cache
def _macros() -> Any:
    return environment().get_template("macros.html.j2").module
