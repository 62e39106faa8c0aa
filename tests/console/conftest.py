import os
import shutil

import pytest
from selenium import webdriver

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--window-size=1500,1250"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",  # nothing can come from outside
]


@pytest.fixture
def browser(tmp_path_factory):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    for flag in *FLAGS, *as_root, f"--user-data-dir={tmp_path_factory.mktemp('profile')}":
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.errors = lambda: [x for x in browser.get_log("browser") if x["level"] == "SEVERE"]
        browser.text_of = lambda selector: browser.execute_script(
            "return document.querySelector(arguments[0]).textContent", selector
        )
        yield browser
