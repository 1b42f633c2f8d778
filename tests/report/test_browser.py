"""The page in a browser, with real clicks, drags and keys."""

import csv
import re
from collections import Counter

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize

from pymoo_vmm import VMM, evaluations
from tests.decision.support import Box, result_of
from tests.report.browser import PHONE, drag, in_scatter, on_axis, settle

MARKUP = '<img src=x onerror=alert(1)></script><a href="x">/* insert data */'
FORMULA = '=HYPERLINK("x"), é'


def text(page, selector):
    settle(page)
    return " ".join(page.inner_text(selector).split())


def listed(page):
    """Return the numbers of the designs in the table."""
    settle(page)
    return [int(number) for number in page.locator("#table tbody th").all_inner_texts()]


def plotted(page):
    rows = page.eval_on_selector("#scatter", "p => p.data.flatMap(trace => trace.customdata ?? [])")
    return sorted(row + 1 for row in rows)


def downloaded(page):
    with page.expect_download() as download:
        page.click("#download")
    with open(download.value.path(), encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def catalogue():
    """Ten designs: design i has F = (i, -i²), i % 3 bolts, and one of three alloys."""
    alloys = ["steel", FORMULA, MARKUP]
    X = [{"alloy": alloys[(i - 1) // 4], MARKUP: i % 3, "coated": i % 4 != 1} for i in range(1, 11)]
    return result_of([[i, -i * i] for i in range(1, 11)], X)


def test_a_limit_in_any_view_filters_all_and_names_stay_text(visit):
    page = visit(catalogue(), objectives=["-cost", "<b>life</b>"], maximize=[1])
    assert text(page, "#count") == "10 of 10 designs"

    drag(page, in_scatter(page, 2.5, 70), in_scatter(page, 9.5, 2))
    page.wait_for_selector("#clear:enabled")  # Plotly reports a box after a delay
    assert listed(page) == plotted(page) == [3, 4, 5, 6, 7, 8]
    assert float(page.get_by_label("-cost at least").input_value()) == pytest.approx(2.5, abs=0.05)

    page.get_by_label("<b>life</b> at most").fill("49,5")
    assert listed(page) == plotted(page) == [3, 4, 5, 6, 7]
    _, top = on_axis(page, 1, 49.5)
    assert page.locator(".track i").nth(1).bounding_box()["y"] == pytest.approx(top, abs=1)

    drag(page, on_axis(page, 3, 2.05), on_axis(page, 3, 0.7))
    assert listed(page) == plotted(page) == [4, 5, 7] and text(page, "#count") == "3 of 10 designs"
    page.get_by_label("steel").click()
    page.locator("#table").get_by_role("button", name="<b>life</b>").dblclick()
    assert listed(page) == [7, 5]
    assert downloaded(page) == [
        ["design", "alloy", MARKUP, "coated", "'-cost", "<b>life</b>"],
        ["7", f"'{FORMULA}", "1", "True", "7", "49"],
        ["5", f"'{FORMULA}", "2", "False", "5", "25"],
    ]

    page.click("#clear")
    drag(page, on_axis(page, 0, 8.5), on_axis(page, 0, 5.5))
    assert sorted(listed(page)) == [6, 7, 8]
    drag(page, on_axis(page, 0, 7), on_axis(page, 0, 8))
    assert sorted(listed(page)) == [7, 8, 9]
    page.mouse.click(*np.mean([on_axis(page, 0, 9), on_axis(page, 1, 81)], axis=0))
    assert text(page, "#design h2") == "Design 9"
    page.mouse.click(*on_axis(page, 0, 2))
    page.select_option("#x", label="alloy")
    page.select_option("#colour", label="coated")
    assert len(listed(page)) == 10 and text(page, "#legend") == "False True"
    assert "<b>life</b>" in page.text_content("#scatter .ytitle")
    assert MARKUP[:15] in page.text_content("#scatter .xaxislayer-above")
    assert MARKUP in page.text_content("#parallel") and MARKUP in text(page, "#design")
    assert not page.locator("main img, main a").count()


def test_designs_are_explained_pinned_and_compared(visit):
    res = minimize(Box(a=100, b=1000), VMM(8), seed=1)
    names = {"objectives": ["mass", "sag"], "constraints": ["floor", "level"]}
    page, F = visit(res, **names), res.F[np.argsort(res.F[:, 0])]
    assert "All 8 designs have converged" in text(page, "#trust")
    assert f"{res.algorithm.evaluator.n_eval:,} evaluations" in text(page, "#facts")

    page.mouse.click(*in_scatter(page, *F[2]), delay=50)
    card = text(page, "#design")
    assert card.startswith("Design 3") and "Converged." in card
    # The front is sag = 1e5 (floor + level) / mass.
    for words, value in {
        "floor is at its limit. Relaxing it by 1": 1e5 / F[2, 0],
        "level is an equality. Moving its target up by 1": 1e5 / F[2, 0],
        "Accepting 1 more of mass": 2e5 / F[2, 0] ** 2,
    }.items():
        shown = re.search(rf"{words} lowers sag by ([\d.]+\d)", card)[1]
        assert float(shown) == pytest.approx(value, rel=0.01)

    for row in (2, 0, 7):
        page.locator("#table tbody tr").nth(row).click()
        settle(page)
        page.click("#pin")
    assert "x1 at its upper bound 4.000" in text(page, "#design")
    assert page.locator("#comparison .best").all_inner_texts()[0].startswith("100.0")
    page.locator("#table tbody tr").nth(4).click()
    assert text(page, "#comparison thead") == "Design 3× Design 1× Design 8×"
    assert page.is_disabled("#pin")
    page.get_by_label("Unpin design 1").click()
    assert text(page, "#comparison thead") == "Design 3× Design 8×" and page.is_enabled("#pin")

    page.click("#progress-tab")
    sources = Counter(evaluations(res).get("vmm_source"))
    totals = page.locator("#source-totals td:nth-child(2)").all_inner_texts()
    assert totals == [f"{count:,}" for count in sources.values()]
    assert text(page, "#moment") == f"The front after {sources.total():,} evaluations"
    page.press("#step", "Home")
    assert text(page, "#moment").endswith("after 1 evaluation")


def test_a_phone_shows_ten_noisy_objectives(visit):
    F = np.random.default_rng(0).random((30, 10))
    res = result_of(F)
    res.opt.set("F_error", np.full(F.shape, 0.025))
    page, F = visit(res, PHONE), F[np.argsort(F[:, 0])]
    assert "estimates" in text(page, "#trust")
    assert page.locator("#scatter .yerror").count() == 30
    page.touchscreen.tap(*in_scatter(page, *F[29, :2]))
    assert "Design 30" in text(page, "#design") and text(page, "#design").count("± 0.025") == 10
    page.tap("#next")
    assert listed(page) == list(range(13, 25))
    page.tap("#limits summary")
    page.get_by_label("f1 at least").fill("2")
    assert text(page, "#count") == "0 of 30" and text(page, "#rows").startswith("No design")
    page.get_by_label("f1 at least").fill("1,200")
    assert text(page, "#count") == "30 of 30" and page.locator("[aria-invalid=true]").count() == 1
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.tap("#progress-tab")
    assert "save_history=True" in text(page, "#progress")


def test_an_empty_result_names_its_nearest_miss(visit):
    res = minimize(Box(floor=9), NSGA2(6), ("n_gen", 2), seed=1)
    page, miss = visit(res), min(res.pop, key=lambda point: point.CV[0])
    assert "No feasible design" in text(page, "#trust") and text(page, "#count") == "0 designs"
    assert f"g1 is {miss.G[0]:.2f}," in text(page, "#design")
    page.click("#progress-tab")
    assert "no front to follow" in text(page, "#progress")
