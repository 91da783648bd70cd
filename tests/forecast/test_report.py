"""Operates the report in headless Chromium."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest

from kanops import cli
from kanops.forecast import Forecaster

HOSTILE = "</script><img src=x onerror=alert(1)><b>name"
pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def browser():
    program = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not program and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def report(browser, tmp_path):
    context, problems = browser.new_context(offline=True), []
    page = context.new_page()
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on(
        "request", lambda request: request.url.startswith("file:") or problems.append(request.url)
    )
    for event in ("pageerror", "dialog"):
        page.on(event, lambda problem: problems.append(problem))

    def open_for(model, snapshots=False):
        steps = np.arange(300)
        data = pd.DataFrame(
            {"plain": np.sin(steps / 2), HOSTILE: np.cos(steps / 3)},
            pd.date_range("2024-01-01", periods=300),
        )
        settings = {"epochs": 2, "steps_per_epoch": 4} | (
            {"patch_sizes": [4, 2, 1]} if model == "timekan" else {}
        )
        Forecaster(4, model, 12, settings=settings, verbose=False).fit(
            data, snapshots=snapshots
        ).save(tmp_path / "model")
        assert (
            cli.main(["explain", str(tmp_path / "model"), "--out", str(tmp_path / "report.html")])
            == 0
        )
        assert (tmp_path / "report.html").stat().st_size < 10e6
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield open_for
    context.close()
    assert not problems


def traces(page, chart):
    return page.evaluate("id => document.getElementById(id).data.map(trace => trace.y)", chart)


@pytest.mark.parametrize("model", ["cyclekan", "mmk", "itfkan", "tkan", "seasonal-naive"])
def test_series_parts_and_names(report, model):
    page = report(model, snapshots=model == "tkan")
    first = traces(page, "forecast")[-1]
    page.select_option("#series", index=1)
    forecast = traces(page, "forecast")[-1]
    assert forecast != first and len(traces(page, "lags")[0]) > 1
    np.testing.assert_allclose(np.sum(traces(page, "parts"), 0), forecast, atol=1e-4)
    assert (
        HOSTILE in page.inner_text("#backtest")
        and page.text_content("#forecast .ytitle") == HOSTILE
    )
    assert page.locator("img, b").count() == 0
    assert (
        (page.locator("#paths figure").count() > 0)
        == (page.locator("#pruning").count() > 0)
        == (model != "seasonal-naive")
    )
    if model == "mmk":
        page.select_option("#mixture", "head")
        np.testing.assert_allclose(
            np.sum(page.evaluate("document.getElementById('experts').data[0].z"), 1), 1, atol=0.02
        )


def test_timekan_through_blocks_and_epochs(report):
    page = report("timekan", snapshots=True)
    seen = {page.inner_text("#formulas")}
    for title, choice in [
        ("Patching module", "1"),
        ("Side", "decoder"),
        ("Axis", "inter_patch"),
        ("Layer", "1"),
        ("Output node", "2"),
        ("Block", "1"),
    ]:
        page.locator(".controls label", has_text=title).locator("select").select_option(choice)
        seen.add(page.inner_text("#formulas"))
    curves = traces(page, "edges")
    page.locator("#epoch").fill("0")
    assert (
        len(seen) == 7
        and page.inner_text("#formulas") not in seen
        and traces(page, "edges") != curves
    )
    validation, marker = traces(page, "validation")
    assert page.inner_text("#epoch-number") == "0" and marker == validation[:1]
