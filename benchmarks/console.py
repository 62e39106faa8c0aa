"""The loop's latency on 2,000 buses with and without an open console, and the page's own pace.

The browser runs on the same cores, at a low priority, and draws without a graphics card.
"""

import argparse
import contextlib
import os
import tempfile
from pathlib import Path

import numpy as np
import psutil
from harness import Live, recorded, wait_for

from browsers import Browser, address_of  # isort: skip (harness puts it on the path)
from gridreflex.cli.output import print_table
from gridreflex_msgs import topics

# From a snapshot's arrival to the second repaint after it, when the plots have been drawn.
TIME_REDRAWS = """
window.redraws = [];
const plainShow = show;
show = (snapshot) => {
  const start = performance.now();
  plainShow(snapshot);
  requestAnimationFrame(() => requestAnimationFrame(() => redraws.push(performance.now() - start)));
};
"""


def measure(folder, span_s, browser=None):
    options = ["--set", "run.duration_s=3600", "--set", "events.1.at_s=2"] + ["--console"] * bool(
        browser
    )
    with Live(folder, "activsg2000-overload", *options) as live:
        if browser:
            browser.get(address_of(live))
            wait_for(lambda: browser.execute_script("return Bokeh.documents[0]?.is_idle"))
            browser.execute_script(TIME_REDRAWS)
        from_s = wait_for(lambda: live.client.status()["time_s"]) + 3
        next(s for s in live.client.listen(topics.FINDINGS) if s.time_s > from_s + span_s)
        redraws_ms = browser.execute_script("return redraws") if browser else [np.nan]
        dropped = live.stop()["frames"]["dropped"]
    headers = [header for header, state in recorded(folder, topics.STATE) if state.time_s > from_s]
    spans_ms = [(header.sent_ns - header.origin_ns) / 1e6 for header in headers]
    return *np.percentile(spans_ms, [50, 99]), dropped, np.median(redraws_ms)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    span_s = 15 if parser.parse_args().quick else 40
    with tempfile.TemporaryDirectory() as folder:
        rows = {"no console": measure(Path(folder, "closed"), span_s)}
        with Browser(Path(folder, "profile")) as browser:
            for process in psutil.Process(browser.service.process.pid).children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess, ProcessLookupError):
                    for thread in process.threads():
                        os.setpriority(os.PRIO_PROCESS, thread.id, 10)
            rows["console open"] = measure(Path(folder, "open"), span_s, browser)
    floor_ms = rows["no console"][0]
    print_table(
        ["frame to estimate", "p50 ms", "p99 ms", "p50 ratio", "dropped", "page redraw ms"],
        [
            (
                name,
                f"{p50:.2f}",
                f"{p99:.2f}",
                f"{p50 / floor_ms:.2f}",
                dropped,
                None if np.isnan(redraw) else f"{redraw:.0f}",
            )
            for name, (p50, p99, dropped, redraw) in rows.items()
        ],
    )


if __name__ == "__main__":
    main()
