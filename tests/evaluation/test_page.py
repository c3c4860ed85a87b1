import re
import shutil

import numpy as np
import pandas as pd
import pytest

from tests import support

NAME = '</script><img src=x onerror="document.title=1">'


@pytest.fixture
def page(cli, tmp_path):
    outputs = {
        NAME: {"zones": ["lab"], "filter": {"type": "count"}},
        "monthly": {"zones": "all", "filter": {"type": "total", "per": "month"}},
    }
    spec = support.write_spec(
        tmp_path,
        name=NAME,
        time={"period": "15min", "end": "2025-01-01", "timezone": "Europe/Berlin"},
        outputs=outputs,
        outages=[{"sensor": "m3", "start": "2024-03-01", "end": "2024-04-01"}],
    )
    support.events(400_000, 175_000).to_parquet(tmp_path / "log")
    cli("run", spec, "--input", tmp_path / "log", "--output", tmp_path / "out")
    (tmp_path / "log").unlink()
    cli("report", tmp_path / "out", "--output", tmp_path / "page.html")
    return tmp_path / "page.html"


def test_the_page_stands_alone_and_states_the_guarantee(page, cli, tmp_path):
    text = page.read_text()
    assert "epsilon 1 and delta 1e-06" in text and "Not private" not in text
    assert NAME not in text and not re.search(r"https?:|<link|src=.http", text)
    assert (
        "no _release.json"
        in cli("report", tmp_path, "--output", tmp_path.parent / "x", status=2).err
    )
    assert (
        "inside the release"
        in cli("report", tmp_path / "out", "--output", tmp_path / "out/a.html", status=2).err
    )


@pytest.mark.services
@pytest.mark.parametrize("width", [1280, 375])
def test_a_reader_picks_zooms_and_points(page, width, tmp_path):
    from playwright.sync_api import sync_playwright

    rows = pd.read_parquet(tmp_path / "out")
    with sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page(
            viewport={"width": width, "height": 800}
        )
        faults = []
        tab.on("pageerror", faults.append)
        tab.on("console", lambda message: faults.append(message.text))
        tab.goto(page.as_uri())
        tab.wait_for_selector("#spans button")
        assert tab.title() == NAME == tab.inner_text("h1") and not tab.query_selector("img")
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        own, shown = (
            rows[rows["output"] == NAME],
            np.array(tab.evaluate("Array.from(series.values)"), float),
        )
        assert np.allclose(shown, own["value"], atol=own["stderr"].max() / 7, equal_nan=True)

        def point(share):
            box = tab.locator("#chart").bounding_box()
            tab.hover("#chart", position={"x": 56 + share * (box["width"] - 64), "y": 50})
            return tab.inner_text("#readout")

        assert re.search(r"Mar 2024.*no value \(0% measured\)", point(0.21))
        tab.click("text=Hour")
        assert tab.inner_text("#readout").startswith("2 Jul 2024, 00:30 to 2 Jul 2024, 01:30")
        tab.click("#later")
        assert point(0.1).startswith("2 Jul 2024, 01:30: ")
        tab.select_option("#output", "monthly")
        tab.wait_for_selector("[data-output=monthly]")
        value = float(re.search(r"1 Jul 2024, 00:00: ([\d,]+) ±", point(0.5))[1].replace(",", ""))
        july = rows[rows["output"] == "monthly"].iloc[6]
        assert value == pytest.approx(july["value"], abs=july["stderr"] / 4) and not faults
