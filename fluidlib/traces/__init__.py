"""From a log, as a spreadsheet saves it, to a law, and to the range that the log gives an answer.

Every reader takes a CSV file, a workbook or a DataFrame, and the options of `Dialect`. Numbers
keep their unit; timestamps and h:mm:ss become seconds. What could be read in two ways, or in none,
raises a `ValueError` with the file, row and column. What had to be left out or mended, and any
unused column that looks as if it matters, is reported in one `DataWarning`.
"""

from fluidlib.traces.customers import read_arrivals, read_customers
from fluidlib.traces.fitting import compare_fits, fit
from fluidlib.traces.lifetimes import read_lifetimes
from fluidlib.traces.machines import Record, Stoppages
from fluidlib.traces.readers import read_durations, read_events
from fluidlib.traces.resampling import Range, bootstrap
from fluidlib.traces.samples import Lifetimes
from fluidlib.traces.sheet import Dialect
from fluidlib.traces.stoppages import read_states, read_stoppages

__all__ = [
    "Dialect",
    "Lifetimes",
    "Range",
    "Record",
    "Stoppages",
    "bootstrap",
    "compare_fits",
    "fit",
    "read_arrivals",
    "read_customers",
    "read_durations",
    "read_events",
    "read_lifetimes",
    "read_states",
    "read_stoppages",
]
