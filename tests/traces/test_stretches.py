"""A stretch with no stop draws a warning if the machine's rate makes it unlikely, and only then."""

import re

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from fluidlib import traces
from fluidlib.errors import DataWarning

FILES = ROOT / "tests" / "traces" / "files"
MONDAY = pd.Timestamp("2025-03-03")
HOUR, DAY = 3600, 86400
quiet = pytest.mark.filterwarnings("ignore::fluidlib.errors.DataWarning")


def stops(up, machine="A", calendar=lambda worked: worked):
    """Repairs of a minute after these up times. The `calendar` turns working time into elapsed."""
    ends = np.cumsum(np.ceil(up) + 60)
    start, end = (MONDAY + pd.to_timedelta(calendar(t), unit="s") for t in (ends - 60, ends))
    return pd.DataFrame({"machine": machine, "start": start, "end": end})


def poisson(mean, size, seed=0):
    return np.random.default_rng(seed).exponential(mean, size)


def day_shift(worked):
    days, rest = divmod(worked, 8 * HOUR)
    return days * DAY + 8 * HOUR + rest


def with_lunch(worked):
    days, rest = divmod(worked, 8 * HOUR)
    return days * DAY + 8 * HOUR + rest + HOUR * (rest >= 4 * HOUR)


def six_days(worked):
    return worked + DAY * (worked // (6 * DAY))


def night_shift(worked):
    return day_shift(worked) + 14 * HOUR


def suggested(reader, table, **options):
    """The options that the warning spells out."""
    with pytest.warns(DataWarning) as caught:
        reader(table, **options)
    pairs = re.findall(r"(\w+)=('.*?'|True|\{.*?\})", str(caught[0].message))
    return {name: eval(value) for name, value in pairs}


def test_rows_that_end_early():
    advice = suggested(traces.read_states, FILES / "ends_early.csv")
    assert advice == {"where": {"machine": "Cutter"}}
    assert traces.read_states(FILES / "ends_early.csv", **advice)["Cutter"].mean_up == 4720


@quiet
@pytest.mark.parametrize(("silence", "warned"), [(4, False), (14, True)])
@pytest.mark.parametrize("mean", [600, 10**6])
def test_the_last_up_time_is_judged_by_the_machines_rate(mean, silence, warned):
    own = stops(poisson(mean, 40))
    last = own["end"].max() + pd.Timedelta(seconds=silence * mean)
    other = pd.DataFrame({"machine": ["B"], "start": last, "end": last + pd.Timedelta(seconds=1)})
    notes = traces.read_stoppages(pd.concat([own, other])).notes
    assert ["end early" in note for note in notes] == [True] * warned


def test_a_long_run_that_the_log_states_has_not_ended_early():
    table = pd.DataFrame({"time": range(0, 201, 10), "state": ["run", "fault"] * 10 + ["run"]})
    table["end"] = [*range(10, 201, 10), 9000]
    assert traces.read_states(table)["machine"].still_up.tolist() == [8800]


@pytest.mark.parametrize(
    ("calendar", "mean", "shifts"),
    [
        (day_shift, 3000, "08:00-16:00"),
        (day_shift, 10**5, "08:00-16:00"),
        (night_shift, 3000, "22:00-06:00"),
        (with_lunch, 1500, "08:00-12:00, 13:00-17:00"),
        (six_days, 40000, "Mon, Tue, Wed, Thu, Fri, Sat, 00:00-24:00"),
    ],
)
def test_the_suggested_shifts_give_working_time(calendar, mean, shifts):
    up = poisson(mean, 600)
    table = stops(up, calendar=calendar)
    assert suggested(traces.read_stoppages, table) == {"shifts": shifts}
    assert traces.read_stoppages(table, shifts=shifts)["A"].up.tolist() == np.ceil(up[1:]).tolist()


def test_shifts_that_are_too_wide():
    table = stops(poisson(3000, 200), calendar=day_shift)
    assert suggested(traces.read_stoppages, table, shifts="6-22") == {"shifts": "08:00-16:00"}


def test_one_machine_does_not_hide_the_nights_of_another():
    up = poisson(12000, 100)
    table = pd.concat([stops(up, "A", day_shift), stops(poisson(12000, 500, seed=1), "B")])
    table = table[table["end"] <= table.loc[table["machine"] == "A", "end"].max()]
    advice = suggested(traces.read_stoppages, table)
    assert advice == {"where": {"machine": "A"}, "shifts": "08:00-16:00"}
    assert traces.read_stoppages(table, **advice)["A"].up.tolist() == np.ceil(up[1:]).tolist()


def test_days_that_were_not_logged():
    up = poisson(3000, 900)
    table = stops(up, calendar=lambda worked: worked + DAY * (worked // (9 * DAY)))
    assert suggested(traces.read_stoppages, table) == {"skip_empty_days": True}
    found = traces.read_stoppages(table, skip_empty_days=True)["A"].up
    assert found.tolist() == np.ceil(up[1:]).tolist()


def test_a_hole_among_plain_numbers():
    starts = np.cumsum(poisson(100, 80) + 2) + 5000 * (np.arange(80) > 50)
    with pytest.warns(DataWarning, match="up times of 'machine' are too long.*pandas"):
        traces.read_stoppages(pd.DataFrame({"start": starts, "end": starts + 1}))


def test_a_machine_that_seldom_stops_has_empty_days():
    assert traces.read_stoppages(FILES / "seldom_stops.csv").notes == []


@pytest.mark.parametrize("minutes", [72, 80, 90, 120, 180, 480, 720, 1440, 2880])
def test_stops_at_regular_intervals_leave_no_pause(minutes):
    assert traces.read_stoppages(stops(np.full(400, 60 * minutes - 60))).notes == []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mean", [2000, 20000, 300000])
def test_a_log_of_random_stops_draws_no_warning(mean, seed):
    table = pd.concat(stops(poisson(mean, 200, [seed, k]), name) for k, name in enumerate("AB"))
    table = table[table["end"] <= table.groupby("machine")["end"].max().min()]
    assert traces.read_stoppages(table).notes == []


def test_nights_and_days_that_are_logged_as_off_draw_no_warning():
    table = stops(poisson(3000, 300), calendar=day_shift)
    table = table[table["start"].dt.day == table["end"].dt.day]
    table = table[table["start"].dt.day_of_week < 5]
    days = table["start"].dt.normalize().unique()
    opens, closes = (pd.Series(days + pd.Timedelta(hours=hour)) for hour in (8, 16))
    changes = {"run": pd.concat([opens, table["end"]]), "fault": table["start"], "off": closes}
    rows = pd.concat(pd.DataFrame({"time": t, "state": name}) for name, t in changes.items())
    assert traces.read_states(rows.sort_values("time", kind="stable")).notes == []
    with pytest.warns(DataWarning, match="08:00-16:00"):
        traces.read_states(rows[rows["state"] != "off"].sort_values("time", kind="stable"))


@pytest.mark.parametrize("seed", range(3))
def test_weekends_of_a_machine_that_stops_four_times_a_day(seed):
    table = stops(poisson(6 * HOUR, 80, seed), calendar=lambda t: t + 2 * DAY * (t // (5 * DAY)))
    shifts = "Mon, Tue, Wed, Thu, Fri, 00:00-24:00"
    assert suggested(traces.read_stoppages, table) == {"shifts": shifts}


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo"])
def test_the_suggested_shifts_go_by_the_local_clock(zone):
    table = stops(poisson(3000, 400), calendar=day_shift)
    assert suggested(traces.read_stoppages, table, timezone=zone)["shifts"] == "08:00-16:00"
    aware = table.assign(**{edge: table[edge].dt.tz_localize(zone) for edge in ("start", "end")})
    assert suggested(traces.read_stoppages, aware)["shifts"] == "08:00-16:00"
