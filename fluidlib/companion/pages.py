"""HTML that needs no network: notebooks through nbconvert, with their formulas drawn as SVG."""

import base64
import functools
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import jinja2
import ziamath
from markupsafe import Markup
from nbconvert import HTMLExporter
from nbconvert.filters.markdown_mistune import IPythonRenderer, MarkdownWithMath
from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers.python import PythonLexer

from fluidlib.companion import catalog, store

_TEMPLATES = Path(__file__).parent / "templates"
_SIZE = 17  # of formulas, in pixels


def environment() -> jinja2.Environment:
    """The templates. All text put into HTML is escaped."""
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=jinja2.select_autoescape(["html.j2"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def notebook_page(notebook: Any, name: str = "") -> str:
    """An executed notebook as one self-contained page, with the files that it links to."""
    renderer = _Renderer(escape=False, exclude_anchor_links=True)
    markdown = MarkdownWithMath(renderer=renderer)
    exporter = HTMLExporter(
        template_name="basic",
        raw_template=(_TEMPLATES / "cells.html.j2").read_text("utf-8"),
        exclude_input_prompt=True,
        exclude_output_prompt=True,
    )
    exporter.markdown2html = lambda source: markdown.render(source)
    body, _ = exporter.from_notebook_node(notebook)
    sources = {file: _carried(path) for file, path in renderer.linked.items()}
    return _page(notebook.cells[0].source, body, name, sources)


def guide_page() -> str:
    """The reviewer's guide."""
    guide = catalog.HOME / "docs" / "reviewing.md"
    return _page(guide.read_text("utf-8"), _carried(guide), "", {})


def _page(opening: str, body: str, name: str, sources: dict[str, str]) -> str:
    light, dark = (HtmlFormatter(style=style) for style in ("default", "github-dark"))
    page = environment().get_template("notebook.html.j2")
    return page.render(
        name=name,
        title=opening.splitlines()[0].lstrip("# "),
        body=body,
        sources=sources,
        colours=[formatter.get_token_style_defs(".highlight") for formatter in (light, dark)],
    )


def _carried(path: Path) -> str:
    """A doc or a source file as HTML. A doc's own links become plain words."""
    if path.suffix == ".py":
        return highlight(path.read_text("utf-8"), PythonLexer(), HtmlFormatter())
    text = re.sub(r"!?\[([^]]+)\]\([^)]*\)", r"\1", path.read_text("utf-8"))
    return MarkdownWithMath(renderer=_Renderer(exclude_anchor_links=True)).render(text)


def typeset(text: str) -> Markup:
    """Plain text in which only what stands between dollar signs is markup: a formula."""
    pieces = re.split(r"\$(.+?)\$", text)
    formulas = (Markup(_formula(p, inline=True)) if k % 2 else p for k, p in enumerate(pieces))
    return Markup().join(formulas)


def link_pages(folder: Path) -> dict[str, str]:
    """Point each notebook's page under `folder` to the others. Returns the pages, by name."""
    names = [name for name in catalog.PAPERS if (folder / store.page_of(name)).is_file()]
    pages = {}
    for name in names:
        others = [other for other in names if other != name]
        links = str(_macros().neighbours(others, catalog.PAPERS))
        page = (folder / store.page_of(name)).read_text("utf-8")
        pages[name] = re.sub('<span class="neighbours">.*?</span>', links, page)
        store.write_text(folder / store.page_of(name), pages[name])
    return pages


class _Renderer(IPythonRenderer):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.linked: dict[str, Path] = {}

    def link(self, text: str, url: str, title: str | None = None) -> str:
        """The page travels without the repository, so it carries the files that it points to."""
        file = url.removeprefix("../").partition("#")[0]
        if file == "docs/reviewing.md":
            return super().link(text, store.GUIDE.name)
        path = (catalog.PACKAGE.parent if file.startswith("fluidlib/") else catalog.HOME) / file
        if path.suffix in (".py", ".md") and path.is_file():
            self.linked[file] = path
            return super().link(text, f"#{file}")
        return super().link(text, url, title) if url.startswith(("#", "https:")) else text

    def heading(self, text: str, level: int, **attrs: Any) -> str:
        return str(_macros().heading(text, level, catalog.anchor(text)))

    def inline_math(self, body: str) -> str:
        return _formula(body, inline=True)

    def block_math(self, body: str) -> str:
        return _formula(body, inline=False)


@functools.cache
def _formula(tex: str, *, inline: bool) -> str:
    drawn = ziamath.Latex(" ".join(tex.split()), size=_SIZE, inline=inline).svgxml()
    _, top, _, height = map(float, drawn.attrib["viewBox"].split())
    picture = base64.b64encode(ElementTree.tostring(drawn)).decode()
    return str(_macros().formula(picture, tex, round(top + height, 1), inline))


@functools.cache
def _macros() -> Any:
    return environment().get_template("macros.html.j2").module
