"""How the notebooks show a reader's own log."""

import pytest

from fluidpapers import logs


@pytest.mark.parametrize(
    ("time", "unit", "text"),
    [
        (1.05557e6, 1, "12.2 days"),
        (7200, 1, "2 h"),
        (600, 1, "10 min"),
        (58.24, 1, "58.2 s"),
        (0, 1, "0 s"),
        (1100, 3600, "1,100 h"),
        (1.05557e6, None, "1,055,570"),
    ],
)
def test_a_time_is_shown_with_its_unit_and_stored_in_the_logs(time, unit, text):
    shown = logs.readable(time, unit)
    assert shown == text and shown.numbers() == {"": time}
