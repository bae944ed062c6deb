"""The report as a real browser lays it out, in a wide window and on a phone."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.cli.running import run, summary_of
from tests.io.saving import PENGUINS
from tests.support import DATA

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), ""
)
pytestmark = pytest.mark.skipif(not BROWSER, reason="needs Chromium or Chrome on the PATH")

WIDTHS = (1280, 380)
# The report has no script, so a page around it does the measuring.
MEASURE = """
onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
    const folded = all("details").map(part => !part.open);
    const leading = all("h2").filter(h => !h.closest("details")).map(h => h.textContent);
    all("details").forEach(part => part.open = true);
    const box = element => element.getBoundingClientRect();
    return {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      verdictEnd: box(page.querySelector(".verdict")).bottom,
      firstCard: box(page.querySelector(".cluster")).top,
      folded,
      leading,
      cards: all(".cluster").map(card => card.innerText),
      shrinking: all("img").map(image => image.width / image.naturalWidth),
      headings: all("h2").map(heading => heading.innerText),
    };
  });
  document.body.innerHTML = "<pre></pre>";
  document.querySelector("pre").textContent = JSON.stringify(found);
};
"""


def laid_out(report, folder):
    source = html.escape(report.read_text(encoding="utf-8"))
    frames = "".join(
        f'<iframe width="{w}" height="800" srcdoc="{source}"></iframe>' for w in WIDTHS
    )
    page = folder / "frames.html"
    page.write_text(f'<meta charset="utf-8"><script>{MEASURE}</script>{frames}', encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder / 'profile'}"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    words = [BROWSER, *flags, "--dump-dom", page.as_uri()]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", check=True, timeout=300)
    return json.loads(html.unescape(re.search("<body><pre>(.*)</pre>", done.stdout, re.DOTALL)[1]))


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (PENGUINS, ["--explain", "species", "year", "--max-k", 5]),
        pytest.param(
            DATA / "pisa2012_schools.csv.gz", ["--weight", "W_FSCHWT"], marks=pytest.mark.slow
        ),
        pytest.param(
            DATA / "tables/mushroom.csv.gz", ["--explain", "label"], marks=pytest.mark.slow
        ),
    ],
    ids=["penguins", "pisa", "mushroom"],
)
def test_the_report_fits_the_window_and_opens_with_the_verdict(tmp_path, table, flags):
    if not table.exists():
        pytest.skip("the public data is not here")
    run("cluster", table, *flags, "--output", tmp_path / "out")
    summary = summary_of(tmp_path / "out")
    wide, narrow = laid_out(tmp_path / "out" / "report.html", tmp_path)
    for view in (wide, narrow):
        assert view["overflow"] == 0
        assert view["verdictEnd"] < view["firstCard"] < 800
        assert view["leading"][0] == "The segments against the whole"
        assert {"Typical rows"} <= {*view["leading"]}
        assert {"The number of clusters", "Categories by cluster"} <= {*view["headings"]} - {
            *view["leading"]
        }
        assert set(view["folded"]) == {True}
        assert len(view["shrinking"]) >= 3
        assert min(view["shrinking"]) > 0.5  # A picture that failed to load has no ratio.
        for card, name, text in zip(
            view["cards"], summary["names"], summary["descriptions"], strict=True
        ):
            assert all(part in card for part in (name, *text.split("; ")))
