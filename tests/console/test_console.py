import http.client
import itertools
import json
import re
import signal
import socket
from urllib.parse import urlsplit

import pytest
from selenium.webdriver.common.by import By

from browsers import address_of
from gridreflex import Injector
from gridreflex_msgs import topics
from live import BRISK, Live, wait_for

QUIET = "--set", "events.1.at_s=3600", "--set", "sink.lease_timeout_s=2"
ADVISER = "--set", "nodes.adviser.type=boundary_monitor"
IDLE = "--set", "controller.type=toy_nodes:Idle"  # an overload lasts until it is swapped out


def submit(browser, form, answer="yes", **fields):
    for name, text in fields.items():
        field = browser.find_element(By.CSS_SELECTOR, f"#{form} [name={name}]")
        field.clear()
        field.send_keys(text)
    browser.find_element(By.CSS_SELECTOR, f"#{form} button").click()
    browser.find_element(By.ID, answer).click()


def test_an_operator_trips_a_line_swaps_the_controller_and_watches_it_clear(tmp_path, browser):
    with Live(tmp_path, "ieee118-overload", "--console", *BRISK, *QUIET, *ADVISER, *IDLE) as live:
        browser.get(address := address_of(live))
        wait_for(lambda: browser.text_of("#verdict") == "within limits")
        wait_for(lambda: "holds redispatch" in browser.text_of("#graph"))
        wait_for(lambda: "Nearest boundaries" in browser.text_of("#advice"))

        submit(browser, "trip", "no", element="branch:8-9")
        submit(browser, "trip", element="branch:25-23")
        wait_for(lambda: "overload of branch:27-32" in browser.text_of("#troubles"))
        wait_for(lambda: "violation" in browser.text_of("#verdict"))
        drawn = "return Math.max(...Bokeh.documents[0].get_model_by_name('branches').data.loading_pct.filter(isFinite))"  # noqa: E501
        wait_for(lambda: browser.execute_script(drawn) > 100)

        pid = live.node("controller")["pid"]
        submit(browser, "swap", to="lp_controller", settings="period_s=2")
        wait_for(lambda: "controller is now lp_controller" in browser.text_of("#result"))
        assert live.node("controller")["pid"] != pid
        wait_for(lambda: browser.text_of("#verdict") == "within limits")
        wait_for(lambda: browser.text_of("#troubles") == "branch:23-25 is out")
        assert browser.errors() == []

        submit(browser, "trip", element="branch:23-25")
        wait_for(lambda: "out of service already" in browser.text_of("#result"))
        submit(browser, "trip", element="<b>x</b>")
        wait_for(lambda: "'<b>x</b>' is not the name of an element" in browser.text_of("#result"))

        live.send("estimator", signal.SIGSTOP)
        wait_for(lambda: "STALE: no valid estimate" in browser.text_of("#verdict"))
        assert browser.find_element(By.TAG_NAME, "body").get_attribute("class") == "stale"
        live.send("estimator", signal.SIGCONT)

        browser.switch_to.new_window()
        browser.get(address.partition("#")[0])
        submit(browser, "trip", element="branch:8-9")
        wait_for(lambda: "Refused" in browser.text_of("#result"))
        summary = live.stop()
        wait_for(lambda: "STALE" in browser.text_of("#verdict"))
    assert [event["element"] for event in summary["events"]] == ["branch:23-25"]
    assert [handover["cause"] for handover in summary["handovers"]] == ["swap"]


def test_the_badge_is_not_green_for_a_grid_that_is_partly_unseen(tmp_path, browser):
    (tmp_path / "lab.toml").write_text(
        """grid.case = "matpower:case9"
        run = { injected = true, frames_per_s = 10 }
        nodes = { estimator.type = "estimator", detector.type = "detector" }"""
    )
    with Live(tmp_path / "out", tmp_path / "lab.toml", "--console") as live:
        browser.get(address_of(live))
        injector, ticks = Injector(live.client), itertools.count()

        def shows(verdict):
            injector.send(next(ticks) / 10, {"V:1": 1 + 0j, "V:2": 1 + 0j})
            return browser.text_of("#verdict") == verdict

        wait_for(lambda: shows("within limits where observed"))
        assert "secure" not in browser.find_element(By.ID, "verdict").get_attribute("class")
        assert "unobservable buses 7" in browser.text_of("body")


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    out = tmp_path_factory.mktemp("console")
    with Live(
        out, "ieee118-overload", "--console", "--without", "controller", *BRISK, *QUIET
    ) as live:
        live.address = urlsplit(address_of(live))
        wait_for(lambda: "gridreflex_measurement_time_seconds" in ask(live, "/metrics")[1])
        yield live


def ask(live, path, body=None, **headers):
    connection = http.client.HTTPConnection(live.address.netloc, timeout=60)
    connection.request("POST" if body else "GET", path, body, headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_actions_need_the_token_and_the_consoles_own_page(served):
    token = f"Bearer {served.address.fragment.removeprefix('token=')}"
    nonsense = json.dumps({"element": "bus:999"})
    assert ask(served, "/trip", nonsense, Authorization=token)[0] == 400  # it got past the guards
    for headers in [
        {},
        {"Authorization": "Bearer guess"},
        {"Authorization": token, "Origin": "http://elsewhere.example"},
        {"Authorization": token, "Host": "elsewhere.example"},
    ]:
        assert ask(served, "/trip", nonsense, **headers)[0] == 403
    assert ask(served, "/snapshot", Host="elsewhere.example")[0] == 403
    assert ask(served, "/trip", "[1]", Authorization=token)[0] == 400
    assert (served.out / "console.url").stat().st_mode & 0o077 == 0
    assert (
        served.address.fragment[6:] not in json.dumps(served.client.status()) + ask(served, "/")[1]
    )


def test_metrics(served):
    text = wait_for(
        lambda: (
            "grid/state" in (page := ask(served, "/metrics")[1]) and "violations" in page and page
        )
    )
    samples = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    assert float(samples["gridreflex_violations"]) == 0
    assert float(samples["gridreflex_loading_pct_max"]) == pytest.approx(100 / 1.5, abs=2)
    assert all(re.fullmatch(r'gridreflex_\w+(\{(\w+="[^"]*",?)+\})?', name) for name in samples)


def test_browsers_that_hang_hold_nothing_up(served):
    with socket.create_connection(("127.0.0.1", served.address.port)) as hung:
        hung.sendall(b"GET /bokeh.js HTTP/1.0\r\nHost: localhost\r\n\r\n")  # and it never reads
        first = next(served.client.listen(topics.STATE)).time_s
        wait_for(lambda: json.loads(ask(served, "/snapshot")[1])["readings"]["time_s"] > first + 1)
