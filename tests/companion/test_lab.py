"""The notebooks as pairs, and what a reader does to one in a real JupyterLab."""

import os
import re
import shutil
import socket
import sys
import time

import jupytext
import nbformat
import psutil
import pytest
from playwright.sync_api import expect
from standin import FLOW, contents, save
from support import PATIENCE, ROOT

from fluidlib.companion import catalog, lab, manifest, store


@pytest.mark.parametrize("name", catalog.PAPERS)
def test_a_pair_just_recorded_opens_and_is_saved_as_it_was(name, tmp_path):
    script = tmp_path / f"{name}.py"
    for suffix in (".py", ".ipynb"):
        shutil.copy(ROOT / "notebooks" / f"{name}{suffix}", tmp_path)
    os.utime(script, (10**9, 10**9))
    before = contents(tmp_path)
    jupyter = jupytext.TextFileContentsManager(root_dir=str(tmp_path))
    jupyter.register_pre_save_hook(lab.before_saving)
    jupyter.notary = nbformat.sign.NotebookNotary(db_file=":memory:", secret=b"test")
    model = jupyter.get(f"{name}.ipynb")
    model["content"].metadata.language_info.version = "3.99.0"
    jupyter.save(model, f"{name}.ipynb")
    assert before.items() <= contents(tmp_path).items(), "run `make record`"

    model["content"].cells[0].source += "\n\nA reader's remark."
    jupyter.save(model, f"{name}.ipynb")
    assert "A reader's remark." in script.read_text("utf-8")


def test_plain_papermill_keeps_its_folder(monkeypatch):
    monkeypatch.chdir(ROOT / "notebooks")
    monkeypatch.delenv("JPY_SESSION_NAME", raising=False)
    lab.enter_project({})
    assert os.path.samefile(".", ROOT / "notebooks")
    lab.enter_project({"__vsc_ipynb_file__": "a.ipynb"})
    assert os.path.samefile(".", ROOT)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy of the project, with a reviewer's results in build/."""
    home = tmp_path_factory.mktemp("project")
    store.copy(ROOT, home, store.files(ROOT, ["fluidlib", "notebooks", "data", "manifest.json"]))
    notebook = home / "notebooks" / f"{FLOW}.ipynb"  # as if recorded on another Python
    text = re.sub(r'"version": "3[\d.]+"', '"version": "3.0.0"', notebook.read_text("utf-8"))
    notebook.write_text(text, "utf-8")
    save(home / "build", capacity=1.0)
    return home


@pytest.fixture(scope="module")
def address(project, tmp_path_factory):
    """Of a JupyterLab that has the options of `make lab`, and asks the network for nothing."""
    recipe = (ROOT / "Makefile").read_text("utf-8").partition("-m jupyterlab")[2].split("\n\n")[0]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    token, private = os.urandom(16).hex(), tmp_path_factory.mktemp("jupyter")
    options = [
        *re.findall(r"--\S+", recipe),
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}"),
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    folders = ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"]
    environment = os.environ | {name: str(private / name) for name in folders}
    environment |= {"PYTHONPATH": str(project), "JUPYTER_TOKEN": token}
    server = psutil.Popen(
        [sys.executable, "-m", "jupyterlab", *options], cwd=project, env=environment
    )
    try:
        deadline = time.monotonic() + PATIENCE
        while not list(private.glob("*/jpserver-*.json")):
            assert server.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}/?token={token}"
    finally:
        for process in [*server.children(recursive=True), server]:
            process.kill()
        server.wait()


class Reader:
    """Drives the open notebook. Cells are found by a piece of their text."""

    def __init__(self, page):
        self.page = page

    def script(self, body, argument=None):
        start = """async argument => {
            const app = window.jupyterapp, panel = app.shell.currentWidget;
            const cells = panel.content.widgets;
        """
        return self.page.evaluate(f"{start}{body}}}", argument)

    def command(self, name):
        self.script("await app.commands.execute(argument)", name)

    def cells(self):
        return self.script("""return cells.map(cell => ({
            ...cell.model.toJSON(), hidden: cell.inputHidden, quiet: cell.outputHidden}))""")

    def go_to(self, text):
        (index,) = (i for i, cell in enumerate(self.cells()) if text in cell["source"])
        self.script(
            """panel.content.deselectAll();
            panel.content.activeCellIndex = argument;
            await panel.content.scrollToItem(argument, "start")""",
            index,
        )
        return index

    def edit(self, old, new):
        self.script(
            """const [index, old, text] = argument, cell = cells[index].model.sharedModel;
            cell.setSource(cell.getSource().replace(old, text))""",
            [self.go_to(old), old, new],
        )

    def run(self, text):
        """Run a cell, and return its outputs as text."""
        index = self.go_to(text)
        self.command("notebook:run-cell")
        return str(self.cells()[index]["outputs"])


@pytest.fixture(scope="module")
def reader(new_page, address):
    page = new_page(viewport={"width": 1300, "height": 1000})
    page.goto(address)
    expect(page.get_by_role("heading", name="Start here")).to_be_visible()
    page.get_by_role("link", name="Kroese and Nicola").click()
    page.wait_for_function(
        """name => {
            const panel = window.jupyterapp.shell.currentWidget;
            return panel.title.label == name && panel.sessionContext.kernelDisplayStatus == 'idle'
        }""",
        arg=f"{FLOW}.ipynb",
    )
    return Reader(page)


@pytest.mark.slow
def test_an_afternoon_in_jupyterlab(reader, project):
    """One story, since starting JupyterLab and running the notebook take most of the time."""
    code = [cell for cell in reader.cells() if cell["cell_type"] == "code"]
    tags = [set(cell["metadata"].get("tags", ())) for cell in code]
    assert [cell["hidden"] for cell in code] == [bool(t & {"hide-input", "solution"}) for t in tags]
    assert [cell["quiet"] for cell in code] == ["solution" in t for t in tags]

    pair = [project / "notebooks" / f"{FLOW}{suffix}" for suffix in (".py", ".ipynb")]
    before, written = [path.read_text("utf-8") for path in pair], pair[0].stat().st_mtime_ns
    reader.command("docmanager:save")
    assert pair[0].stat().st_mtime_ns > written
    assert [path.read_text("utf-8") for path in pair] == before

    # An edit that is saved into the script is still not the paper's model.
    reader.edit('scale = "paper"', 'scale = "quick"')
    reader.edit("capacity = 1.0", "capacity = 2.0")
    reader.command("docmanager:save")
    assert "capacity = 2.0" in pair[0].read_text("utf-8")
    reader.command("notebook:run-all-cells")
    outputs = [piece for cell in reader.cells() for piece in cell.get("outputs", ())]
    assert [piece for piece in outputs if piece["output_type"] == "error"] == []
    assert "This is not the paper's model" in str(outputs) and "unexplained" not in str(outputs)

    # The results go where `make check` looks, and the reviewer's are kept.
    assert not manifest.read(project / "build")["notebooks"][FLOW]["as_printed"]
    assert manifest.read(project / "build/earlier/1")["notebooks"][FLOW]["as_printed"]
    assert "The earlier results are kept in" in str(outputs[-1])

    reader.go_to("run.explore(")
    slider = reader.page.get_by_role("slider").first
    picture = reader.page.locator(".jp-Cell.jp-mod-active .jp-RenderedImage img")
    expect(picture).to_be_visible()
    first = picture.get_attribute("src")
    slider.press("ArrowLeft")
    expect(picture).not_to_have_attribute("src", first)
    saved = reader.cells()[reader.go_to("run.explore(")]["outputs"]
    assert any("image/png" in piece["data"] for piece in saved)  # so it outlives the kernel

    reader.command("docmanager:save")
    assert "jupyter.widget-view" not in pair[1].read_text("utf-8")  # it would reopen as an error

    # A cell that is run out of order says which model its numbers are of.
    reader.edit("capacity = 2.0", "capacity = 3.0")
    reader.run("capacity = 3.0")
    assert "You have changed capacity since" in reader.run("figures.figure_1(")
    reader.run("run = start(")
    assert "Computed with capacity = 2.0" in reader.run("figures.figure_1(")
    assert "Not computed" in reader.run("run.finish()")
    assert (project / "build/earlier/2" / store.RESULTS / FLOW / "table_3.csv").is_file()


def test_the_start_page_leads_to_every_notebook():
    (page,) = nbformat.read(ROOT / "notebooks" / "START_HERE.ipynb", 4).cells
    links = re.findall(r"\]\((.+?)\)", page.source)
    assert all((ROOT / "notebooks" / link).is_file() for link in links)
    for name, paper in catalog.PAPERS.items():
        assert f"[{paper.authors}]({name}.ipynb) | {paper.question}" in page.source
