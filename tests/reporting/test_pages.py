"""The HTML pages as headless Chromium shows them. Set CHROMIUM if it is not on the path."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from sk_portmanteau import BacktestValidator, PortmanteauTest, ResidualMonitor
from sk_portmanteau.cli.main import main

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
MARKUP = '<img src=x onerror="document.title=1">{{ 7*7 }}</td>'
DAYS = pd.date_range("2024-01-01", periods=150)
DESKTOP = {"width": 1280, "height": 800}
PHONE = {"width": 375, "height": 740}
#: The texts of the cells that take more than one line, though they have no space.
BROKEN = """() => [...document.querySelectorAll("td")].filter(cell => {
    const range = document.createRange();
    range.selectNodeContents(cell);
    return !cell.textContent.includes(" ") && range.getClientRects().length > 1;
}).map(cell => cell.textContent)"""


def errors(n_series, n_failing):
    """The failing series come last."""
    values = np.random.default_rng(0).standard_normal((n_series, len(DAYS)))
    values[-n_failing:] = lfilter([1], [1, -0.8], values[-n_failing:])
    names = [f"store-{i:03d}" for i in range(n_series - 1)] + [MARKUP]
    return pd.Series(
        values.ravel(), pd.MultiIndex.from_product([names, DAYS], names=["shop", None])
    )


@pytest.fixture(scope="module")
def fitted():
    backtest = errors(30, 25).rename("y").rename_axis(["unique_id", "ds"]).reset_index()
    backtest = backtest.assign(cutoff=backtest["ds"] - pd.Timedelta(days=1), flat=0.0)
    return {
        "panel": PortmanteauTest("ljung_box", "asymptotic", lags=5).fit(errors(300, 130)),
        "monitor": ResidualMonitor().fit(errors(60, 30)),
        "backtest": BacktestValidator().fit(backtest),
    }


@pytest.fixture(scope="module")
def pages(fitted):
    return {name: estimator.to_html() for name, estimator in fitted.items()}


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])


@pytest.fixture
def show(browser):
    def opened(html, viewport=DESKTOP, **options):
        page = browser.new_page(viewport=viewport, offline=True, **options)
        page.on("request", lambda request: requests.append(request.url))
        page.set_content(html)
        return page

    requests = []
    yield opened
    for context in browser.contexts:
        context.close()
    assert [url for url in requests if not url.startswith("data:")] == []


def rows(table):
    return table.evaluate(
        "t => [...t.tBodies[0].rows].map(r => [...r.cells].map(c => c.textContent))"
    )


@pytest.mark.parametrize("name", ["panel", "monitor", "backtest"])
def test_the_verdict_and_the_picture_lead_and_every_failed_series_is_marked(
    name, fitted, pages, show
):
    page = show(pages[name])
    assert page.locator("h1").inner_text() == fitted[name].to_dict()["verdict"] == page.title()
    order = [page.locator(part).first for part in ("h1", "dd", "img", "table")]
    tops = [part.bounding_box()["y"] for part in order]
    assert tops == sorted(tops)
    assert tops[2] < DESKTOP["height"] / 2
    assert page.locator("dt").first.inner_text() == "What to try"

    by_series = fitted[name].by_series_
    failed = set(by_series.index.get_level_values(-1)[~by_series["passed"]])
    table = page.locator("table:visible").last
    column = table.locator("th").all_inner_texts().index("series")
    shown = rows(table)
    assert len(failed) > 20
    assert {row[column] for row in shown} == failed > {MARKUP}
    assert {row[0] for row in shown} == {"✗ failed"}
    assert table.locator("tr.failed").count() == len(failed)
    page.locator("summary").last.click()
    assert len(rows(page.locator("table:visible").last)) == len(by_series) - len(failed)
    assert page.locator("img").count() == 1
    assert " 00:00:00" not in page.locator("body").inner_text()

    assert page.evaluate(BROKEN) == []
    page.set_viewport_size(PHONE)
    assert page.evaluate(BROKEN) == []
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    picture = page.locator("img").bounding_box()
    # The charts are stacked. A backtest of one model and one step has only two.
    assert picture["height"] > (1 if name == "backtest" else 2) * picture["width"]


def test_dark_mode_is_dark_and_print_is_light_and_whole(pages, show):
    def brightness(of):
        color = page.evaluate(f"getComputedStyle(document.body).{of}")
        return np.mean([int(part) for part in color[4:-1].split(",")])

    page = show(pages["panel"], color_scheme="dark")
    is_cut = "box => box.scrollHeight > box.clientHeight || box.scrollWidth > box.clientWidth"
    assert brightness("backgroundColor") < 50 < 200 < brightness("color")
    assert page.locator(".scroll").first.evaluate(is_cut)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 700, "height": 1000})
    assert brightness("color") < 50 < 200 < brightness("backgroundColor")
    assert not page.locator(".scroll").first.evaluate(is_cut)


def test_the_page_names_its_input_and_settings(pages, show):
    page = show(pages["panel"])
    assert page.locator("header").inner_text() == "Input: 300 series, by 'shop'"
    chosen = page.locator("dt:text-is('Set') + dd").inner_text()
    assert chosen == "lags=5, method='asymptotic', statistic='ljung_box'"
    assert "p_threshold=0.05" in page.locator("dt:text-is('Defaults') + dd").inner_text()


def test_several_models_share_one_table(tmp_path, show, capsys):
    y = errors(1, 1).to_numpy()
    table = pd.DataFrame({"y": y, "good": 0.8 * np.r_[0, y[:-1]], "a\x1bb": 0.0, "same": y})
    table.to_csv(tmp_path / "sales.csv", index=False)
    models = [f"--predicted={name}" for name in table.columns[1:]]
    path = tmp_path / "page.html"
    assert (
        main(["check", str(tmp_path / "sales.csv"), "--actual=y", *models, f"--html={path}"]) == 1
    )
    assert "\x1b" not in path.read_text("utf-8")
    page = show(path.read_text("utf-8"))
    assert "sales.csv --actual y" in page.locator("header").inner_text()
    compared = rows(page.locator("table").first)
    verdicts = [["✗ failed", r"a\x1bb"], ["✗ failed", "same"], ["passed", "good"]]
    assert [row[:2] for row in compared] == verdicts
    assert float(compared[0][3]) == pytest.approx(np.abs(y).mean(), rel=1e-3)
    assert page.locator("img:visible").count() == 1  # the model that passed is folded away


def test_a_model_with_an_untested_series_is_not_flattered_by_the_rest(tmp_path, show, capsys):
    table = errors(2, 1).rename("y").rename_axis(["shop", "date"]).reset_index()
    table = table.assign(
        bad=0.0, part=np.where(table["shop"] == MARKUP, table["y"].round() - 100, 0)
    )
    table["y"] = table["y"].round()
    table.to_csv(tmp_path / "sales.csv", index=False)
    flags = "--actual=y", "--predicted=part", "--predicted=bad", "--group=shop", "--time=date"
    main(["check", str(tmp_path / "sales.csv"), *flags, f"--html={tmp_path / 'page.html'}"])
    page = show((tmp_path / "page.html").read_text("utf-8"))
    rejected, untested = rows(page.locator("table").first)
    assert (rejected[1], untested[1], untested[3]) == ("bad", "part", "")
    assert page.locator("dd").first.inner_text().startswith("Model 'bad'")
