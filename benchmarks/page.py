"""How long the page's script is busy after a gesture, with 5,000 designs.

    python -m benchmarks.page        # needs the extra `browser`, and chromium on PATH

Times are processor time of the page's own thread, which is what a reader waits for.
"""

import tempfile
from itertools import pairwise
from pathlib import Path

from playwright.sync_api import sync_playwright
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from benchmarks.tables import print_table
from pymoo_vmm import report
from tests.report.browser import FLAGS, LAPTOP, drag, find_chromium, in_scatter, on_axis, settle


def gestures(page, url):
    return {
        "open": lambda: page.goto(url),
        "type a limit": lambda: page.get_by_label("f1 at most").fill("0.8"),
        "drag a box": lambda: drag(page, in_scatter(page, 0.01, 0.7), in_scatter(page, 0.6, 0.02)),
        "brush an axis": lambda: drag(page, on_axis(page, 2, 0.6), on_axis(page, 2, 0.1)),
        "sort": lambda: page.locator("#table thead button").nth(2).click(),
        "choose a design": lambda: page.locator("#table tbody tr").first.click(),
    }


def rows(browser, folder):
    for n_obj in (3, 10):
        res = minimize(
            get_problem("dtlz2", n_obj=n_obj, n_var=14),
            NSGA2(5000, eliminate_duplicates=False),
            ("n_gen", 1),
            seed=1,
        )
        res.opt = res.pop
        page = browser.new_context(offline=True, **LAPTOP).new_page()
        page.set_default_timeout(60_000)
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})
        totals = [0.0]
        for gesture in gestures(page, report(res, folder / "page.html").as_uri()).values():
            gesture()
            settle(page)
            metrics = session.send("Performance.getMetrics")["metrics"]
            totals += [each["value"] for each in metrics if each["name"] == "TaskDuration"]
        page.context.close()
        yield [n_obj, *(f"{after - before:.2f} s" for before, after in pairwise(totals))]


if __name__ == "__main__":
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=FLAGS)
        print_table(["objectives", *gestures(None, None)], rows(browser, Path(folder)))
