"""A notebook that takes no time, in place of all five, for testing what runs them.

As a program, this is the `fluidlib` command with the stand-in.
"""

import os
import signal
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jupytext
import pandas as pd

from fluidlib.companion import catalog, output
from fluidlib.companion.results import Claim, Records
from fluidlib.estimates import Estimate

LINE, QUEUE, FLOW, PARTS, CENTER = catalog.PAPERS
HANGS, IS_KILLED, IS_REFUSED, HAS_A_BUG, FAILS_A_CHECK = 101, 102, 103, 104, 105  # values of `size`

_SCRIPT = """{header}

# %% [markdown]
# # A stand-in

# %% tags=["parameters"]
seed = 0
scale = "paper"
out = "build"
size = 1.0
data = ""

# %% tags=["hide-input"]
import sys

sys.path.insert(0, {tests!r})
import standin

# %% tags=["solution"]
print("one", flush=True)
print("two")
standin.work({name!r}, out, size, seed=seed, scale=scale, data=data)
"""


def save(out, name=FLOW, *, tables=("1",), as_printed=True, **given):
    """Write results as a notebook does. Returns the notices."""
    given = {"seed": 0, "scale": "paper", "size": 1.0, "data": ""} | given
    size, records = given["size"], Records(name)
    for key in tables:
        records.tables[f"table_{key}"] = pd.DataFrame({"size": [7, 8], "twice": 2 * size})
    records.headlines["square"] = "square", Estimate.of([size**2 - 0.1, size**2 + 0.1]), size**2
    records.claims["it"] = Claim(
        "it", 1, None, 1, size != FAILS_A_CHECK, "", None, "equal to", None
    )
    for item, quantity, printed in records.card.table()[["item", "quantity", "published"]].values:
        records.card.add(item, quantity, float(printed))
    if given["data"]:
        records.answers = {"Buy \x1b[2J a buffer.": "answer", "The log is short.": "warning"}
    entry = {"parameters": given, "as_printed": as_printed, "seconds": {"total": 0.1}}
    records.files["figure_1.png"] = b"a picture"
    return output.save(Path(out), name, records.all_files(), entry)


def work(name, out, size, **given):
    if size == HANGS:
        Path("pid.partly").write_text(str(os.getpid()))
        Path("pid.partly").rename("pid")
        time.sleep(600)
    if size == IS_KILLED:
        os.kill(os.getpid(), signal.SIGKILL)
    if size == IS_REFUSED:
        raise ValueError("this size is too large")
    if size == HAS_A_BUG:
        raise KeyError("oops")
    save(out, name, size=size, **given)


def script(name):
    real = (catalog.HOME / "notebooks" / f"{FLOW}.py").read_text("utf-8")
    return _SCRIPT.format(header=real.split("\n\n")[0], tests=str(Path(__file__).parent), name=name)


def _check_model(given):
    if given["size"] < 0:
        raise ValueError("size must not be negative")


def _read_data(given):
    if "hours" not in Path(given["data"]).read_text():
        raise ValueError("there is no column 'hours'")


def install(patch=setattr):
    paper = SimpleNamespace(check_model=_check_model, read_data=_read_data)
    patch(catalog, "source", lambda name: jupytext.reads(script(name), "py:percent"))
    patch(catalog, "module", lambda name: paper)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


if __name__ == "__main__":
    from fluidlib.companion import cli

    install()
    sys.exit(cli.main())
