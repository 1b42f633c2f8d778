"""Headless Chromium, kept off the network, and the gestures of a reader."""

import shutil

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
NAMES = ("chromium", "chromium-browser", "google-chrome")
LAPTOP = {"viewport": {"width": 1366, "height": 768}}
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}


def find_chromium():
    return next(filter(None, map(shutil.which, NAMES)), None)


def settle(page):
    """Wait for the drawing that a change has asked for."""
    page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")


def drag(page, start, end):
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=2)
    page.mouse.up()
    settle(page)


def in_scatter(page, x, y):
    """Return the pixel of a point of the scatter plot."""
    area = page.locator("#scatter .nsewdrag")
    area.scroll_into_view_if_needed()
    box = area.bounding_box()
    ranges = "plot => [plot.layout.xaxis.range, plot.layout.yaxis.range]"
    (left, right), (bottom, top) = page.eval_on_selector("#scatter", ranges)
    return (
        box["x"] + box["width"] * (x - left) / (right - left),
        box["y"] + box["height"] * (top - y) / (top - bottom),
    )


def on_axis(page, place, value):
    """Return the pixel of a value on an axis of the parallel coordinates."""
    page.locator("#parallel").scroll_into_view_if_needed()
    box = page.locator("#parallel .track").nth(place).bounding_box()
    bottom, top = page.evaluate(f"parallel.axes[{place}].range")
    return box["x"] + box["width"] / 2, box["y"] + box["height"] * (top - value) / (top - bottom)
