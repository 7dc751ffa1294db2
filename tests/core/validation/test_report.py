import json
import os
import shutil
import sys
from html import escape

import pytest
from validation_cases import exact_shots, ising, uncorrelated

from cumsample import InputError
from cumsample.validation import Estimate, Suite, validate
from cumsample.validation.toolkit import Chart, Panel, Series, Table

# Markup, a template's field, broken mathematics, a hidden legend entry and a missing glyph.
ODD = '_<b id="odd">&amp; $notes \\frac{ $ 光.npy'


@pytest.fixture(scope="module")
def report():
    shots = exact_shots(ising(), 20_000)
    return validate(ising(), {ODD: shots, "line\nbreak \udcff": uncorrelated(shots)}, order=3)


@pytest.fixture(scope="module")
def browser(report, tmp_path_factory):
    pytest.importorskip("matplotlib")
    webdriver = pytest.importorskip("selenium.webdriver")
    names = ("chromium", "chromium-browser", "google-chrome")
    binary, driver = (
        next(filter(None, map(shutil.which, names)), None),
        shutil.which("chromedriver"),
    )
    if not (binary and driver):
        pytest.skip("Chromium and chromedriver are not both on the PATH")
    folder = tmp_path_factory.mktemp("page")
    report.save(folder / "report.html")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --window-size=1200,800"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    for flag in [*flags.split(), f"--user-data-dir={folder / 'profile'}"]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    # Given both paths, Selenium looks for nothing and downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        chrome.get((folder / "report.html").as_uri())
        yield chrome


def find(browser, selector):
    return browser.find_elements("css selector", selector)


def test_the_verdict_comes_first_and_fits_the_screen(browser):
    assert find(browser, "h1")[0].text == "Of 2 sets of shots, 1 agrees with the source, 1 differs"
    assert [badge.text for badge in find(browser, "#verdicts .badge")] == ["pass", "fail"]
    box, charts = find(browser, "#verdicts")[0].rect, find(browser, "section > .wide > svg")
    assert box["y"] + box["height"] < min(500, charts[0].rect["y"])
    titles = ["Cumulants against the truth", "Coefficients by order", "Number of ones"]
    assert [chart.accessible_name for chart in charts] == titles
    assert all(chart.rect["width"] > 600 and chart.rect["height"] > 200 for chart in charts)


def test_the_page_needs_nothing_else(browser):
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []
    assert not find(browser, "script")


def test_labels_stay_text(browser):
    assert not find(browser, "#odd")
    labels = [label.text for label in find(browser, "#verdicts .label")]
    assert labels == [ODD, "line\ufffdbreak \ufffd"]
    assert ODD in [text.get_attribute("textContent") for text in find(browser, "#ones svg text")]


def test_the_tables_hold_every_figure(browser, report):
    note = find(browser, "#tests small")[0]
    assert not note.is_displayed()
    find(browser, "#explain")[0].click()
    assert note.text.startswith("Exact shots: 1.")
    find(browser, "summary")[0].click()
    shown = browser.execute_script(
        "return [...document.querySelectorAll('.value')].map(cell => cell.innerText)"
    )
    assert sorted(shown) == sorted(str(result.estimate) for result in report.results)


def test_a_phone_need_not_scroll_sideways(browser):
    metrics = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    width = browser.execute_script("return document.documentElement.scrollWidth")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert width <= 390


def test_figures_show_in_a_notebook_with_labels_as_text(report, recwarn):
    pytest.importorskip("matplotlib")
    figures = report.figures()
    assert list(figures) == ["scatter", "coefficients", "ones"]
    assert figures["ones"].legends[0].get_texts()[0].get_text() == ODD
    assert figures["ones"]._repr_png_().startswith(b"\x89PNG")


def test_json_and_text_hold_the_same_statistics(report, tmp_path):
    report.save(tmp_path / "report.json")
    report.save(tmp_path / "report.TXT")
    saved, text = (
        json.loads((tmp_path / "report.json").read_text()),
        (tmp_path / "report.TXT").read_text("utf-8"),
    )
    assert (saved["format"], saved["version"]) == ("cumsample-validation", 1)
    assert [verdict["status"] for verdict in saved["verdicts"]] == ["pass", "fail"]
    for entry, result in zip(saved["results"], report.results, strict=True):
        assert Estimate(**entry["estimate"]) == result.estimate
        assert str(result.estimate) in text
    cloud = report.charts[0].panels[1].series[0]
    assert saved["charts"][0]["panels"][1]["series"][0]["y"] == cloud.y.tolist()


def test_saving_replaces_nothing_and_knows_its_formats(report, tmp_path):
    (tmp_path / "old.json").write_text("kept")
    with pytest.raises(InputError, match="already exists"):
        report.save(tmp_path / "old.json")
    with pytest.raises(InputError, match=r"\.html, \.json or \.txt"):
        report.save(tmp_path / "report.pdf")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["kept"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.91234, 0.0123, "0.912 ± 0.012"),
        (-1e-5, 0.1, "0.00 ± 0.10"),
        (1234.5, 120, "1234 ± 120"),
        (1.2341e-5, 2e-8, "1.2341e-05 ± 2.0e-08"),
        (1, 0, "1"),
    ],
)
def test_an_estimate_shows_the_digits_that_its_error_allows(value, error, text):
    assert str(Estimate(value, error)) == text


def test_a_notebook_shows_the_verdicts_with_labels_as_text(report, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    shown = report._repr_html_()
    assert escape(ODD) in shown and ODD not in shown
    assert escape(report.verdicts[1].text) in shown
    assert str(report[ODD, "order 2 slope"].estimate) in shown


def test_a_suite_adds_a_map_and_a_table():
    pytest.importorskip("matplotlib")

    class Mapped(Suite):
        def extra_tests(self, sets, seed):
            rates = Series("shots", "map", [0, 1, 2], [0, 1, 0], values=[-1, 0, 2], legend=ODD)
            return [], [
                Chart("map", "Rates", "", [Panel("", "x", "y", [rates])]),
                Chart("worst", "Worst bits", "", [], Table(["bit", ODD], [("2", "too high")])),
            ]

    report = validate(ising(), exact_shots(ising(), 100), suite=Mapped(), order=1)
    assert report.figures()["map"].axes[1].get_ylabel() == ODD
    assert f"<th>{escape(ODD)}</th></tr></thead><tbody><tr><td>2</td>" in report.to_html()
    assert "2     too high" in str(report)
    assert json.loads(report.to_json())["charts"][-1]["table"]["rows"] == [["2", "too high"]]
