"""Headless Chromium, able to reach nothing but loopback."""

import os
import re
import shutil

from selenium import webdriver

from live import wait_for

CHROMIUM, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--window-size=1500,1320"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser(webdriver.Chrome):
    def __init__(self, profile):
        options = webdriver.ChromeOptions()
        options.binary_location = CHROMIUM
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        for flag in *_FLAGS, *as_root, f"--user-data-dir={profile}":
            options.add_argument(flag)
        super().__init__(options, webdriver.ChromeService(DRIVER))

    def errors(self):
        return [entry for entry in self.get_log("browser") if entry["level"] == "SEVERE"]

    def text_of(self, selector):
        return self.execute_script(
            "return document.querySelector(arguments[0]).textContent", selector
        )


def address_of(live):
    """The console's address, as the launch printed it."""
    return wait_for(lambda: re.search(r"console: (\S+)\n", live.terminal))[1]
