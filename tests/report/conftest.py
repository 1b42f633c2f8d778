"""One browser for all tests of the page. They skip without it, or without Playwright."""

import pytest

from pymoo_vmm import report
from tests.report.browser import FLAGS, LAPTOP, find_chromium


@pytest.fixture(scope="module")
def browser():
    driver = pytest.importorskip("playwright.sync_api")
    if not find_chromium():
        pytest.skip("could not import a browser: no chromium on PATH")
    with driver.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)


@pytest.fixture
def visit(browser, tmp_path):
    """Open the report of a result. A script error, a dialog or a request fails the test."""
    pytest.importorskip("plotly")
    faults = []

    def visit(res, device=LAPTOP, **names):
        url = report(res, tmp_path / "page.html", **names).as_uri()
        page = browser.new_context(offline=True, **device).new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda entry: entry.type == "error" and faults.append(entry.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda sent: sent.url == url or faults.append(sent.url))
        page.goto(url)
        return page

    yield visit
    for context in browser.contexts:
        context.close()
    assert not faults
