"""Displaying tables, figures, findings and sliders in a notebook. A user's text is escaped."""

import html
import re
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from IPython.display import DisplayHandle, Markdown, display
from matplotlib.figure import Figure

from fluidlib.companion import figures
from fluidlib.companion.excerpt import Excerpt
from fluidlib.companion.results import Claim, Content, Finding, Remark
from fluidlib.companion.scorecard import COLUMNS, Card, disagreeing, tally, uninformative
from fluidlib.companion.tables import NO_FORMULAS, as_html, text
from fluidlib.companion.verdicts import word_of
from fluidlib.estimates import plus_minus

KINDS = {
    "error": "Errors, which change a result",
    "misprint": "Misprints, which change no result",
    "omission": "Omissions: missing details that are needed to repeat the work",
    "inference": "Inferences: our own interpretation",
}
# What follows the evidence of a finding, by its verdict
DOUBTS = {
    "shown": "",
    "not shown": "This run was not precise enough to confirm this entry.",
    "refuted": "This run contradicts this entry.",
}
_WIDTH = 880  # of a figure in a notebook, in pixels. Its file has a higher resolution.
_LONG_NUMBER = 9  # characters; six digits are too few to compare with a longer printed number


def markdown(source: str) -> None:
    display(Markdown(source))


def _html(source: str) -> None:
    display({"text/html": source}, raw=True)


def plain(label: str, words: str) -> None:
    """Show a paragraph in which nothing is read as markup or as a formula."""
    _html(f'<p class="{NO_FORMULAS}"><b>{label}.</b> {html.escape(words)}</p>')


def table(rows: pd.DataFrame, heading: str) -> None:
    """Show a table under a `heading`, which is HTML."""
    _html(f"<p>{heading}</p>{as_html(rows)}")


def folded(rows: pd.DataFrame, heading: str) -> None:
    """Show a collapsed table that opens on a click."""
    _html(f"<details><summary>{heading}</summary>{as_html(rows)}</details>")


def interval(mean: Any, half_width: Any, beside: str = "") -> str:
    """Format a number, or its text from a CSV file, with its half-width if it has one.

    A number without a half-width gets more digits if it stands `beside` a long printed number.
    """
    if not text(mean):
        return ""
    if not text(half_width) or not float(half_width):
        digits = 12 if len(beside) > _LONG_NUMBER else 6
        return f"{float(mean):.{digits}g}"
    return plus_minus(float(mean), float(half_width))


def readable_claims(claims: pd.DataFrame) -> pd.DataFrame:
    """Format each check as a statement: both values, and the relation between them."""
    claims = claims.reindex(columns=list(Claim._fields), fill_value="")
    return pd.DataFrame(
        {
            "check": claims["claim"],
            "ours": list(map(interval, claims["ours"], claims["half_width"])),
            "should be": claims["relation"].replace("", "compared with"),
            "this": list(map(interval, claims["against"], claims["against_half_width"])),
            "resolution": claims["resolution"].map(percent),
            "verdict": list(map(word_of, claims.to_dict("records"))),
        }
    )


def readable_pooled(tests: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "test": tests["item"] + ": " + tests["test"],
            "rows": tests["rows"],
            "found": list(map(interval, tests["ours"], tests["half_width"])),
            "should be": [f"{float(due):.6g}" for due in tests["against"]],
            "resolution": tests["resolution"].map(percent),
            "verdict": tests["verdict"],
            "note": tests["note"],
        }
    )


def readable_card(card: pd.DataFrame) -> pd.DataFrame:
    """Format the rows of a scorecard. A scorecard of format 1 has no resolution."""
    card = card.reindex(columns=COLUMNS, fill_value="")
    papers = {name: Card(name) for name in card["notebook"].unique()}
    numbers = card[["notebook", "item", "quantity"]].to_numpy()
    return pd.DataFrame(
        {
            "quantity": card["item"] + ", " + card["quantity"],
            "printed": [papers[name].text(item, quantity) for name, item, quantity in numbers],
            "ours": list(map(interval, card["ours"], card["half_width"], card["published"])),
            "exact": [
                interval(exact, "", like) for exact, like in card[["exact", "published"]].to_numpy()
            ],
            "resolution": card["resolution"].map(percent),
            "verdict": card["verdict"],
            "note": card["note"],
        }
    )


def percent(share: Any) -> str:
    """Format a resolution, or its text from a CSV file, as a percentage."""
    if not text(share):
        return ""
    fraction = float(share)
    if fraction < 1e-5:
        return "< 0.001%"
    if fraction > 10:
        return "> 1,000%"
    return f"{fraction:.0%}" if fraction >= 0.1 else f"{100 * fraction:.2g}%"


def picture(png: bytes, description: str, show: Any = display) -> None:
    look = {"alt": description, "width": _WIDTH}
    show({"image/png": png}, raw=True, metadata={"image/png": look})


def heading(content: Content) -> str:
    title, words = html.escape(content.title), html.escape(content.caption)
    return f'<span class="{NO_FORMULAS}"><b>{title}.</b> {words}</span>'


def anchor_of(record: Any) -> str:
    """Return the HTML id of a table, a figure, a finding or a remark."""
    if hasattr(record, "file"):
        return str(record.file)
    words = f"{getattr(record, 'kind', 'remark')} {record.where}"
    return "-".join(re.findall(r"[a-z\d]+", words.lower()))


def anchor(record: Any) -> None:
    _html(f'<a id="{anchor_of(record)}"></a>')


def caption(content: Content) -> None:
    _html(f"<p>{heading(content)}</p>")


def code(excerpt: Excerpt, result: str, files: list[str]) -> None:
    """Show the collapsed code under a result. Its metadata name the `files` to link to."""
    main, program = (f"<pre>{html.escape(part)}</pre>" for part in excerpt)
    whole = "The complete code, as one program to paste into a cell"
    rest = f"<details><summary>{whole}</summary>{program}</details>" if program != main else ""
    fold = (
        f'<details class="made-by"><summary>The code that made this</summary>{main}{rest}</details>'
    )
    display(
        {"text/html": fold}, raw=True, metadata={"fluidlib": {"result": result, "files": files}}
    )


def sliders(
    draw: Callable[..., Figure],
    choices: dict[str, Sequence[Any]],
    start: dict[str, Any],
    still: bytes,
) -> None:
    """Show a slider for each argument of `draw`, at its value in `start`, above the live figure.

    The figure is an ordinary output, so it remains when the kernel stops. The sliders do not.
    """
    import ipywidgets

    message = ipywidgets.Label()
    image = DisplayHandle()
    controls = {}
    for name, values in choices.items():
        controls[name] = ipywidgets.SelectionSlider(
            options=[(f"{value:.4g}", value) for value in sorted({*values, start[name]})],
            value=start[name],
            description=name.replace("_", " "),
            continuous_update=False,
            style={"description_width": "initial"},
        )

    def redraw(_: object = None) -> None:
        try:
            drawn = draw(**{name: control.value for name, control in controls.items()})
            picture(figures.render(drawn, ["png"])["png"], "The live figure", image.update)
            message.value = ""
        except ValueError as refusal:
            message.value = f"{refusal}; the figure still shows the previous values"

    for control in controls.values():
        control.observe(redraw, "value")
    display(ipywidgets.VBox([*controls.values(), message]))
    picture(still, "The live figure", image.display)


def finding(found: Finding) -> None:
    markdown(
        f"> **{found.where}** ({found.kind}). *In the paper:* {found.printed}. "
        f"*We find:* {found.right}. {_evidence(found)}"
    )


def remark(made: Remark) -> None:
    markdown(f"> **{made.where}** (our remark). {made.remark}. {_evidence(made)}")


def _evidence(record: Finding | Remark) -> str:
    evidence = f"*Evidence:* {record.evidence}."
    doubt = DOUBTS[word_of(record._asdict())]
    return f"{evidence} **{doubt}**" if doubt else evidence


def counts(card: pd.DataFrame) -> str:
    """Count the verdicts, as in "5 reproduced, 2 differ". An empty scorecard gives no text."""
    found = {verdict: count(n, verdict) for verdict, n in tally(card).items() if n}
    if weak := len(uninformative(card)):
        found["consistent"] += f" ({weak} too noisy to test)"
    return ", ".join(found.values())


def count(number: int, verdict: str) -> str:
    """Format one count, as in "1 differs" or "2 differ"."""
    return f"{number} {verdict if number == 1 else verdict.replace('differs', 'differ')}"


def verdicts(tables: dict[str, pd.DataFrame]) -> None:
    """Show the end of a notebook: its findings, its scorecard, and the checks of our own code."""
    if summary := _summary(tables["findings"], tables["remarks"]):
        markdown(summary)
    if (card := tables["scorecard"]).empty:
        markdown("No printed number was compared with ours.")
    else:
        markdown(
            f"**Scorecard:** {counts(card)}. The *resolution* of a comparison is the largest "
            "relative error in our value that would go undetected. A printed number that agrees "
            "with ours is *reproduced* if the resolution is 10% or better, and otherwise "
            "*consistent*. At a resolution of 100% or worse, it is *too noisy to test*."
        )
        if len(others := disagreeing(card)):
            table(readable_card(others), "<b>The rows that do not agree.</b>")
        folded(readable_card(card), "Every printed number")
        folded(
            readable_pooled(tables["pooled"]),
            "Pooled tests, which compare many printed numbers at once",
        )
    if len(claims := tables["claims"]):
        held = f"{claims['holds'].sum()} of {len(claims)} hold"
        folded(readable_claims(claims), f"Checks of our own code: {held}")


def _summary(findings: pd.DataFrame, remarks: pd.DataFrame) -> str:
    """Return links in Markdown to the findings, grouped by kind, and to our remarks."""
    groups = {title: findings[findings["kind"] == kind] for kind, title in KINDS.items()}
    groups["Our remarks, which are not errata"] = remarks
    lines = []
    for title, rows in groups.items():
        if len(rows):
            lines.append(f"\n**{title}**\n")
        for row in rows.itertuples():
            lines.append(f"- [{row.where}](#{anchor_of(row)})")
    return "\n".join(lines)
