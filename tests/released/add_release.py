"""Add a release to those that the tests hold us to: `make release COMMIT=...`.

It runs the release's own code, and writes what the tests need, so that they need no git history:

- lines in signatures.txt, for the names, commands and parameters that it made public;
- COMMIT/programs.tar.xz, with its notebooks, their tables' columns, its scorecard, its docs'
  examples and its pickles;
- COMMIT/output.tar.xz, an output folder of one notebook at quick scale.
"""

import doctest
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pandas as pd

HERE = Path(__file__).resolve().parent
NOTEBOOK = "kroese_nicola_overflow"


def add(commit):
    """Unpack the release, and call `record` in a Python that imports fluidlib from there."""
    git = ["git", "-C", HERE.parents[1]]
    name = subprocess.check_output([*git, "rev-parse", "--short=7", commit], text=True).strip()
    with tempfile.TemporaryDirectory() as source:
        archive = io.BytesIO(subprocess.check_output([*git, "archive", name]))
        with tarfile.open(fileobj=archive) as packed:
            packed.extractall(source, filter="data")
        path = os.pathsep.join([source, str(Path(source, "notebooks")), str(HERE.parent)])
        program = f"from released.add_release import record; record({name!r})"
        subprocess.run(
            [sys.executable, "-c", program],
            cwd=source,
            env=os.environ | {"PYTHONPATH": path},
            check=True,
        )


def record(name):
    """Write the fixtures of the release that lies in the current folder."""
    from released import signatures, specimens

    notebooks = sorted(Path("notebooks").glob("*.py"))
    pages = [Path("README.md"), *sorted(Path("docs").rglob("*.md"))]
    signatures.extend(signatures.public(notebooks, pages))

    programs = Path("programs")
    for folder in ("notebooks", "columns", "examples", "pickles"):
        (programs / folder).mkdir(parents=True)
    for notebook in notebooks:
        shutil.copy(notebook, programs / "notebooks")
        contents = Path("data", "results", notebook.stem, "contents.csv")
        shutil.copy(contents, programs / "notebooks" / f"{notebook.stem}.csv")
        tables = sorted(contents.parent.glob("*.csv"))
        columns = {table.name: list(pd.read_csv(table, nrows=0)) for table in tables}
        (programs / "columns" / f"{notebook.stem}.json").write_text(json.dumps(columns))
    shutil.copy("data/results/scorecard.csv", programs)
    for page in pages:
        text = page.read_text("utf-8").replace("\n```", "\n\n```")
        if examples := doctest.DocTestParser().get_examples(text):
            transcript = [(example.source, example.want) for example in examples]
            (programs / "examples" / f"{page.stem}.json").write_text(json.dumps(transcript))
    for key, pickled, notes in specimens.made():
        (programs / "pickles" / f"{key}.pickle").write_bytes(pickled)
        (programs / "pickles" / f"{key}.json").write_text(json.dumps(notes))
    pack(programs, HERE / name / "programs.tar.xz")

    if not (HERE / name / "output.tar.xz").exists():  # it holds dates, so it is made only once
        command = ["reproduce", NOTEBOOK, "--scale", "quick", "--out", "output"]
        subprocess.run([sys.executable, "-m", "fluidlib", *command], check=True)
        pack(Path("output"), HERE / name / "output.tar.xz")


def pack(folder, archive):
    """The files of a folder, without their owners and dates."""
    archive.parent.mkdir(exist_ok=True)
    with tarfile.open(archive, "w:xz") as packed:
        for path in sorted(path for path in folder.rglob("*") if path.is_file()):
            entry = tarfile.TarInfo(path.relative_to(folder).as_posix())
            entry.size = path.stat().st_size
            packed.addfile(entry, io.BytesIO(path.read_bytes()))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    add(sys.argv[1])
