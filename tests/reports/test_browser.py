"""The page in a real browser. The tests skip unless Chromium is on PATH."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = [pytest.mark.slow, pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")]

# The page runs no script, so a frame of each width holds it, and the page around them measures it. The third width is
# that of the text on a sheet of A4, with the rules for print turned on.
MEASURE = """<!DOCTYPE html><body><pre id="found"></pre>
<iframe src="report.html" width="360" height="700"></iframe>
<iframe src="report.html" width="1280" height="800"></iframe>
<iframe src="report.html" width="673" height="800"></iframe>
<script>
onload = () => {
  for (const rule of frames[2].document.styleSheets[0].cssRules)
    if (rule.media && rule.media.mediaText == "print") rule.media.mediaText = "all";
  const found = [0, 1, 2].map(i => {
    const page = frames[i].document, root = page.documentElement, all = query => [...page.querySelectorAll(query)];
    return {
      title: page.title,
      overflow: root.scrollWidth - root.clientWidth,
      scrolling: all(".wide").filter(one => one.scrollWidth > one.clientWidth + 1).length,
      images: all("img").map(one => one.naturalWidth),
      requests: frames[i].performance.getEntriesByType("resource").map(one => one.name),
      fractions: all("mfrac").map(one => one.children[1].getBoundingClientRect().top
        - one.children[0].getBoundingClientRect().bottom),
    };
  });
  document.getElementById("found").textContent = JSON.stringify(found);
};
</script>"""


def chromium(page, profile, *options):
    quiet = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags = ["--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={profile}", *quiet]
    # It does not start as root otherwise.
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [CHROMIUM, *flags, *options, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def test_the_page_fits_a_phone_a_desktop_and_a_sheet_of_paper(hostile, tmp_path):
    shutil.copy(hostile.page, tmp_path)
    (tmp_path / "measure.html").write_text(MEASURE)
    dumped = chromium(tmp_path / "measure.html", tmp_path / "profile", "--allow-file-access-from-files", "--dump-dom")
    phone, desktop, paper = json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', dumped)[1]))
    for found in (phone, desktop, paper):
        assert found["title"] == hostile.title
        assert found["overflow"] == 0
        assert found["requests"] == []
        assert len(found["images"]) == 5
        assert min(found["images"]) > 0
        assert min(found["fractions"]) >= 0
    assert desktop["scrolling"] == paper["scrolling"] == 0


def test_the_page_prints(hostile, tmp_path):
    chromium(hostile.page, tmp_path / "profile", f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes())) <= 10
