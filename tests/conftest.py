import shutil

import pytest
from hypothesis import HealthCheck, settings
from support import PATIENCE

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# Each file runs on one worker. With the longest first, the workers end together.
LONGEST = [
    "test_reproduce.py",
    "test_released.py",
    "test_any_order.py",
    "test_extensions.py",
    "test_notebook.py",
    "test_runner.py",
    "test_lab.py",
    "test_report.py",
    "test_manual.py",
    "test_audit.py",
    "test_cluster.py",
]


def pytest_collection_modifyitems(items):
    places = {name: place for place, name in enumerate(LONGEST)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


@pytest.fixture(scope="module")
def new_page():
    """Opens a page in a headless Chromium that makes no requests of its own.

    Playwright's own time limits are replaced: a busy machine needs more for a long page.
    """
    from playwright.sync_api import expect, sync_playwright

    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not program:
        pytest.skip("no chromium on PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    milliseconds = 1000 * PATIENCE
    expect.set_options(timeout=milliseconds)

    def opened(**options):
        page = browser.new_page(**options)
        page.set_default_timeout(milliseconds)
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=quiet)
        yield opened
