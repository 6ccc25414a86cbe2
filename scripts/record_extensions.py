"""Run the extensions, and keep their outputs in the `.ipynb` half of each pair.

They run one at a time, because some of them measure their own speed.
"""

import sys
from pathlib import Path

import jupytext
import nbformat
import papermill

from fluidlib.companion import runner, store

EXTENSIONS = Path(__file__).parents[1] / "notebooks" / "extensions"


def record(script: Path) -> None:
    print(f"running   {script.stem}", file=sys.stderr)
    source = jupytext.read(script)
    executed = papermill.execute_notebook(source, None, progress_bar=False)
    text = nbformat.writes(runner.tidy(executed, source.metadata))
    store.write_text(script.with_suffix(".ipynb"), text + "\n")


if __name__ == "__main__":
    for script in sorted(EXTENSIONS.glob("after_*.py")):
        record(script)
