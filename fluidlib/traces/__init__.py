"""Read logs, fit laws to their durations, and measure the sampling error of an answer.

Each reader takes a CSV file, a workbook or a DataFrame, and the options of `Dialect`:

- `read_stoppages` reads a log of machines that has a row for each stoppage;
- `read_states` reads one that has a row for each change of state;
- `read_lifetimes` reads lifetimes, which may be censored or truncated;
- `read_customers` reads the arrivals and service times of a queue;
- `read_arrivals` reads arrival times alone;
- `read_durations` reads one column of complete durations;
- `read_events` reads the events of a workcenter.

Then:

- `fit` fits a law, that is, a probability distribution;
- `compare_fits` compares the families of laws;
- `bootstrap` gives a confidence interval for any answer that is computed from the data.

Plain numbers keep their unit, while timestamps and h:mm:ss become seconds. Names of columns and
labels are compared without regard to case. An invalid or ambiguous cell raises a `ValueError` that
names the file, the row and the column. Rows are numbered as a spreadsheet shows them, and those of
a DataFrame from 0. One `DataWarning` lists all that a reader left out or corrected, and any unused
column that may change the answer.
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
