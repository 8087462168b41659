import json

import pytest
from report.browser import CHROMIUM, DRIVER, chromium

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs chromium and chromedriver on PATH"),
]


def test_a_report_loads_with_no_console_error_and_no_request(result, cli, tmp_path):
    page = tmp_path / "report.html"
    assert cli("report", result("odd-names").path, "-o", page).code == 0
    with chromium(tmp_path / "profile") as browser:
        browser.get("about:blank")
        browser.get_log("performance")  # drops what the browser's own start page asked for
        browser.get(page.as_uri())
        events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
        urls = {e["params"]["request"]["url"] for e in events if e["method"] == "Network.requestWillBeSent"}
        assert {url for url in urls if not url.startswith("data:")} == {page.as_uri()}
        assert browser.get_log("browser") == []
        widths = browser.execute_script("return [...document.images].map(image => image.naturalWidth)")
        assert len(widths) > 10 and min(widths) > 0
        assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")
