"""Any valid value, written in any documented way, reads back; other text is refused by name."""

import contextlib
import datetime
import re

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

from fluidlib import traces
from fluidlib.traces.shifts import working_time

pytestmark = [
    pytest.mark.usefixtures("storage"),
    pytest.mark.filterwarnings("ignore::fluidlib.errors.DataWarning"),
]
DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
many = settings(max_examples=60)


def column(*cells):
    return pd.DataFrame({"x": list(cells)})


def hours_a_week(shifts):
    week = pd.Series(pd.to_datetime(["2025-03-03", "2025-03-10"]))
    return working_time({"t": week}, shifts)["t"].diff().iloc[-1] / 3600


@many
@given(
    st.integers(0, 6),
    st.integers(1, 7),
    st.integers(0, 1439),
    st.integers(1, 1440),
    st.sampled_from(
        [
            "{} {:02}:{:02}-{:02}:{:02}",
            "{} {}.{:02} – {:02}.{:02}",
            "{}, {:02}:{:02}:00-{:02}:{:02}:00",
        ]
    ),
)
def test_shifts(first, days, begin, end, spelling):
    named = f"{DAYS[first]}-{DAYS[(first + days - 1) % 7]}"
    written = spelling.format(named, *divmod(begin, 60), *divmod(end, 60))
    assert hours_a_week(written) == pytest.approx(days * ((end - begin) % 1440 or 1440) / 60)


@many
@given(
    st.datetimes(datetime.datetime(1975, 1, 1), datetime.datetime(2060, 1, 1)).map(
        lambda t: t.replace(microsecond=0)
    ),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y/%m/%d",
            "%d/%m/%Y",
            "%d.%m.%y",
            "%m/%d/%Y",
            "%d %b %Y",
            "%d-%b-%Y",
            "%B %d, %Y",
            "%a, %d %b %Y",
        ]
    ),
    st.sampled_from(
        [" %H:%M:%S", " %I:%M:%S %p", " %H:%M:%S.000", " %H:%M:%S UTC", " %H:%M:%S+01:00"]
    ),
)
def test_dates(moment, date, time):
    earlier = datetime.datetime(1974, 12, 25, 8)
    gaps = traces.read_arrivals(column(*(t.strftime(date + time) for t in (earlier, moment))))
    assert gaps[1] == (moment - earlier).total_seconds()


@many
@given(
    st.times().map(lambda t: t.replace(second=0, microsecond=0)),
    st.sampled_from(
        [
            ("%H:%M", None),
            ("%H:%M:%S", None),
            ("%I:%M %p", None),
            ("%Hh%M", None),
            ("%H.%M", "h.mm"),
            ("%H%M", "hhmm"),
        ]
    ),
)
def test_clocks(time, way):
    cells = (t.strftime(way[0]) for t in (datetime.time(), time))
    assert (
        traces.read_arrivals(column(*cells), clock=way[1])[1] == 3600 * time.hour + 60 * time.minute
    )


@many
@given(
    st.integers(0, 999),
    st.integers(0, 59),
    st.integers(0, 59),
    st.sampled_from(
        ["{}:{:02}:{:02}", "{}h {}m {}s", "{} hours {} min {} sec", "0 days {}:{:02}:{:02}"]
    ),
)
def test_lengths(hours, minutes, seconds, spelling):
    found = traces.read_durations(column(spelling.format(hours, minutes, seconds)))
    assert found[0] == 3600 * hours + 60 * minutes + seconds


@many
@given(st.integers(0, 10**11), st.sampled_from(["|.", "|,", ",|.", ".|,", " |,", "'|."]))
def test_numbers(cents, marks):
    group, decimal = marks.split("|")
    written = f"{cents // 100:,}".replace(",", group) + f"{decimal}{cents % 100:02}"
    assert traces.read_durations(column(written))[0] == cents / 100


JUNK = st.text("0123456789:.,-/ ehmpZ+", min_size=1, max_size=12)


@settings(max_examples=150)
@given(JUNK, st.sampled_from(["12", "1:02:03", "2024-03-13 08:00", "13/03/2024 08:00"]))
def test_other_text_is_read_or_refused_by_name(text, usual):
    for reader in (traces.read_durations, traces.read_arrivals):
        try:
            found = reader(column(usual, usual, text))
        except ValueError as error:
            assert re.search(r"row \d, column 'x'", str(error))
        else:
            assert (found >= 0).all()
    with contextlib.suppress(ValueError):
        assert 0 < hours_a_week(text) <= 168


@pytest.mark.parametrize(
    "text", ["6-25", "06:00-24:30", "08:60-16:00", "Mon-Fri", "8-16 or so", "6:00-22:0"]
)
def test_other_shifts_are_refused_by_name(text):
    with pytest.raises(ValueError, match=re.escape(text)):
        hours_a_week(text)


def suggested():
    """Each literal value that a doc, a docstring or a message gives to an option of the readers."""
    names = (
        "shifts|clock|decimal|unit|dayfirst|same_day|skip_(?:bad|missing|empty_days)|timezone|until"
    )
    files = [
        *ROOT.glob("docs/**/*.md"),
        *ROOT.glob("fluidlib/traces/*.py"),
        *ROOT.glob("notebooks/*.py"),
    ]
    text = "\n".join(path.read_text("utf-8") for path in files)
    found = set(
        re.findall(rf"""\b({names})=("[\w.,][^"{{\n]*"|'[^'{{\n]+'|True|False|\d+)""", text)
    )
    hours = re.findall(r"""["']((?:[A-Z][a-z]{2}\S* )?\d\d:\d\d-\d\d:\d\d[^"'`]*)["']""", text)
    pairs = found | {("shifts", repr(each)) for each in hours}
    return sorted((name, value) for name, value in pairs if (name, value) != ("unit", '"D"'))


@pytest.mark.parametrize(("name", "value"), suggested())
def test_every_suggested_option_value_runs(name, value):
    table = pd.DataFrame({"start": ["2025-03-03 09:00", "2025-03-03 10:00"], "duration": [5, 7]})
    if name == "until":
        table = pd.DataFrame({"in": ["2020-01-01"] * 2, "out": ["2020-02-01", None]})
        assert traces.read_lifetimes(table, "out", start="in", until=eval(value)).units == 2
    elif name == "clock":
        cell = {"h:mm": "1:30", "m:ss": "90:00", "h.mm": "1.30", "hhmm": "130"}[eval(value)]
        zero = re.sub("[1-9]", "0", cell)
        assert traces.read_arrivals(column(zero, cell), clock=eval(value))[1] == 5400
    else:
        assert list(traces.read_stoppages(table, **{name: eval(value)})) == ["machine"]
