"""Writing the report, the gallery, the errata and the table of power from a folder of results."""

import base64
import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from PIL import Image

from fluidlib.companion import catalog, display, figures, pages, parameters, store, style, verdicts
from fluidlib.companion.scorecard import disagreeing, tally, uninformative


class Summary:
    """The results of one notebook, as the templates and the command line use them."""

    def __init__(self, out: Path, name: str, entry: dict[str, Any]) -> None:
        self.name = name
        self.paper = catalog.PAPERS[name]
        self.entry = entry
        self._out = out
        self._folder = out / store.RESULTS / name
        self.as_printed = entry.get("as_printed", True)
        self.card = self.read("scorecard")
        self.claims = self.read("claims")
        self.findings = self.read("findings")
        self.pooled = self.read("pooled")
        self.remarks = self.read("remarks")
        self.answer = list(self.read("answer").itertuples(index=False, name=None))
        self.counts = tally(self.card)
        self.uninformative = uninformative(self.card)
        entries = [*self.findings.to_dict("records"), *self.remarks.to_dict("records")]
        self.refuted = sum(verdicts.word_of(row) == "refuted" for row in entries)
        self.failed_checks = int((self.claims["holds"] != "True").sum())
        self.failed_pools = list(self.pooled.get("verdict", [])).count("unexplained")
        printed = len(store.read_csv(catalog.PUBLISHED / f"{name}.csv"))
        self.not_computed = printed - len(self.card) if self.as_printed else 0
        failed = self.counts["unexplained"] + self.failed_checks + self.failed_pools
        self.failures = failed + self.refuted + self.not_computed

    def read(self, file: str) -> pd.DataFrame:
        """Read a table as text. The table is empty if the folder's format does not have it."""
        path = self._folder / f"{file}.csv"
        return store.read_csv(path) if path.is_file() else pd.DataFrame()

    def shown(self, file: str) -> pd.DataFrame:
        """Read a table as its notebook showed it. Before format 4, only the CSV file was stored."""
        if self.has(f"{file}.json"):
            return pd.DataFrame(**json.loads((self._folder / f"{file}.json").read_text("utf-8")))
        return self.read(file)

    def changes(self) -> list[verdicts.Change]:
        """Return the verdicts that differ from the committed ones."""
        return verdicts.changes(self._out, catalog.HOME, self.name, self.entry)

    @property
    def headline(self) -> str:
        """One line: the printed numbers, the findings, and the checks of our own code."""
        parts = [self.numbers]
        if self.as_printed:
            parts.append(self.faults)
        if self.failed_pools:
            parts.append(f"pooled tests unexplained: {self.failed_pools}")
        if self.refuted:
            parts.append(f"findings refuted: {self.refuted}")
        held = len(self.claims) - self.failed_checks
        return "; ".join([*parts, f"{held} of {len(self.claims)} checks of our own code hold"])

    @property
    def numbers(self) -> str:
        counts = display.counts(self.card)
        total = len(self.card) + self.not_computed
        if not self.as_printed and total:
            return f"not the paper's model, but {total} printed numbers still apply: {counts}"
        if not self.as_printed:
            return "not the paper's model, so nothing is compared with the paper"
        if not total:
            return "the paper prints no numbers"
        missing = f"{self.not_computed} not computed" if self.not_computed else ""
        return f"{total} printed numbers: {', '.join(filter(None, [counts, missing]))}"

    @property
    def faults(self) -> str:
        counts = {kind: len(self.of_kind(kind)) for kind in display.KINDS}
        return ", ".join(
            f"{n or 'no'} {kind}{'' if n == 1 else 's'}"
            for kind, n in counts.items()
            if n or kind == "error"
        )

    def of_kind(self, kind: str) -> list[Any]:
        return [row for row in self.findings.itertuples() if row.kind == kind]

    @property
    def changed(self) -> dict[str, Any]:
        """The parameters that were changed, apart from the seed and the scale."""
        usual = parameters.usual(self.name)
        given = self.entry.get("parameters", {})
        changed = {key: value for key, value in given.items() if value != usual.get(key)}
        if "data" in changed:
            changed["data"] = Path(changed["data"]).name
        return {key: value for key, value in changed.items() if key not in ("seed", "scale")}

    def has(self, file: str) -> bool:
        return (self._folder / file).is_file()

    def contents(self, kind: str) -> list[Any]:
        """List the tables or the figures: first the paper's, in order, and then our own."""
        items = [item for item in self.read("contents").itertuples() if item.kind == kind]
        return sorted(items, key=lambda item: item.title if _is_the_papers(item) else "~")


def write(out: Path, entries: dict[str, Any], originals: Path | None = None) -> list[str]:
    """Write the shared pages from the results under `out`. Return notices about the `originals`."""
    rendered = pages.link_pages(out)
    papers = [Summary(out, name, entries.get(name, {})) for name in store.notebooks_in(out)]
    papers.sort(key=lambda summary: summary.paper.place)
    card = pd.concat([paper.card for paper in papers])
    plotted = bool((card["published_half_width"] != "").any())
    if plotted:
        (out / store.DIFFERENCES).write_bytes(_plot_differences(card))
    theirs = {
        (paper.name, item.file): _original(originals, Path(paper.name, item.file))
        for paper in papers
        for item in paper.contents("figure")
        if originals and _is_the_papers(item)
    }

    environment = pages.environment()
    environment.filters["typeset"] = pages.typeset
    environment.globals |= {
        "show": display,
        "catalog": catalog,
        "verdicts": verdicts,
        "disagreeing": disagreeing,
    }
    changes = [change for paper in papers for change in paper.changes()]
    values = {
        "papers": papers,
        "rendered": rendered,
        "plotted": plotted,
        "originals": theirs,
        "card": card,
        "counts": tally(card),
        "changes": verdicts.most_serious_first(changes),
    }
    for target, template in store.SHARED_PAGES.items():
        store.write_text(out / target, environment.get_template(template).render(values))
    store.write_text(out / store.GUIDE, pages.guide_page())
    problems = [original.problem for original in theirs.values() if original.problem]
    return [f"Among the original figures, {'; '.join(problems)}."] if problems else []


def _is_the_papers(item: Any) -> bool:
    return bool(item.file.partition("_")[2].isdecimal())


class Original(NamedTuple):
    """A paper's figure as a PNG in base 64, or why it is missing. Only index.html holds it."""

    picture: str = ""
    problem: str = ""


def _original(folder: Path, stem: Path) -> Original:
    files = sorted((folder / stem.parent).glob(f"{stem.name}.*"), key=lambda f: f.suffix != ".png")
    if not files:
        return Original(problem=f"{stem.as_posix()}.png is missing")
    try:
        image = Image.open(files[0]).convert("RGBA")
        png = io.BytesIO()
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return Original(problem=f"{stem.as_posix()}{files[0].suffix} cannot be read as a picture")
    image.thumbnail((1600, 1600))
    image.save(png, "png")
    return Original(base64.b64encode(png.getvalue()).decode())


def _plot_differences(card: pd.DataFrame) -> bytes:
    """Plot each difference in units of its 95% half-width, for the rows that have one."""
    names = ["ours", "exact", "published", "half_width", "published_half_width"]
    ours, exact, printed, own, theirs = (
        pd.to_numeric(card[name], errors="coerce").to_numpy(float) for name in names
    )
    figure, panels = style.canvas(2, height=4.2, sharex=True, sharey=True)
    gaps = {
        "ours − printed": (ours - printed, (own**2 + theirs**2) ** 0.5),
        "ours − exact": (ours - exact, np.where(np.isnan(theirs), np.nan, own)),
    }
    for axes, (title, (gap, half_width)) in zip(panels, gaps.items(), strict=True):
        axes.axhspan(-1, 1, color=style.SHADE, zorder=0)
        for series, name in enumerate(card["notebook"].unique()):
            of_this_paper = (card["notebook"] == name).to_numpy()
            rows = np.flatnonzero(of_this_paper & (half_width > 0))
            if len(rows):
                authors = catalog.PAPERS[name].authors
                style.dots(axes, rows + 1, gap[rows] / half_width[rows], authors, series)
        axes.set(title=title, ylabel="in 95% half-widths")
    panels[1].set(xlabel="row of the scorecard")
    if panels[0].lines:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figures.render(figure, ["png"])["png"]
