"""The HTML views and the report, in which a user's names must stay text."""

import shutil
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import msal_numpyro as msal

HOSTILE = ["<script>document.title='run'</script>", '"><img src=x onerror=alert(1)> & $a$']


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.feed(page)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def clusters(study):
    x, z = study
    labels = np.where(np.arange(500) < 10, np.array(HOSTILE)[z], None)
    groups = [f"<b>{i % 5}" for i in range(500)]
    with warnings.catch_warnings(action="ignore"):
        return msal.cluster(pd.DataFrame(x, columns=HOSTILE), labels=labels, groups=groups, runs=4)


def test_the_notebook_views_hold_what_is_printed_as_text(clusters, study):
    with warnings.catch_warnings(action="ignore"):
        choice = msal.select(pd.DataFrame(study[0], columns=HOSTILE), [1, 2], method="em")
    assert "BIC chooses 2" in Parsed(choice._repr_html_()).text
    for shown in (clusters, clusters.result):
        view = Parsed(shown._repr_html_())
        assert "table" in view.tags and not {"script", "img"} & view.tags
        assert all(text in view.text for text in (*HOSTILE, *shown.diagnostics.messages))


@pytest.mark.parametrize("name", ["report.pdf", "report.PNG", "report.html.gz"])
def test_a_report_is_not_written_under_another_formats_name(fitted, name, tmp_path):
    with pytest.raises(msal.InputError, match="web page"):
        fitted.report(tmp_path / name)


def test_a_fit_by_em_has_a_report_too(frame, tmp_path):
    with warnings.catch_warnings(action="ignore", category=msal.PoleWarning):
        msal.fit(frame, 2, method="em").report(tmp_path / "report.html")
    text = Parsed((tmp_path / "report.html").read_text()).text
    assert "have no intervals" in text
    assert "shifted asymmetric Laplace" in text and "effective sample size" not in text


@pytest.mark.integration
def test_the_report_stands_alone_in_a_browser(clusters, tmp_path):
    from selenium import webdriver

    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        pytest.skip("This needs Chromium and its driver, which .ci/run installs.")
    conditions = {f"<b>{i}": HOSTILE[i % 2] for i in range(4)}
    clusters.report(tmp_path / "report.html", conditions=conditions)
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    offline = "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"
    for argument in ("--headless", "--no-sandbox", "--window-size=500,900", *offline):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as page:
        page.get((tmp_path / "report.html").as_uri())
        for fold in page.find_elements("tag name", "summary"):
            fold.click()
        text = page.find_element("tag name", "body").text
        assert all(one in text for one in (*HOSTILE, "<b>3", *clusters.diagnostics.messages))
        assert f"{HOSTILE[1]!r}: <b>1, <b>3" in text and "condition or rows: <b>4." in text
        assert "clusters by" in page.title and not page.find_elements("css selector", "script, b")
        widths = page.execute_script("return [...document.images].map(i => i.naturalWidth)")
        assert len(widths) == 9 and min(widths) > 300
        assert page.execute_script("return performance.getEntriesByType('resource')") == []
        assert page.execute_script("return document.body.scrollWidth <= window.innerWidth")
        assert page.get_log("browser") == []
