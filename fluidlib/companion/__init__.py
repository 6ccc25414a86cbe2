"""The tools around the library: notebook support, the scorecard, the report and the command.

A notebook uses two modules:

- `fluidlib.companion.notebook` has `start`, which returns a `Run`. The run shows the notebook's
  tables and figures, compares its numbers with the paper's, and writes the results.
- `fluidlib.companion.style` draws figures in the common style.

The other modules implement the command ``fluidlib``. This package imports none of its modules, so
that the command starts quickly.
"""

import importlib
import sys

# nbformat loads jsonschema, which spends two seconds in every process on an optional parser of
# IRIs. No notebook has one, so we load jsonschema as if that parser were not installed.
if "rfc3987_syntax" not in sys.modules:
    sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("jsonschema")
    finally:
        del sys.modules["rfc3987_syntax"]
