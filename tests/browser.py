"""Opening a page in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

# A name that would do harm if a page, a template, a plot or a spreadsheet took it for code.
MARKUP = "=1+1 </h2><script>document.title='run'</script> {{7*7}} $\\bad$ |"

# Our pages forbid scripts, so the one that measures them runs in a page around them.
_FRAME = """<pre></pre><iframe src="%s" style="width: 700px; border: 0" onload="
const page = this.contentDocument, all = (what) => [...page.querySelectorAll(what)];
document.querySelector('pre').textContent = JSON.stringify({
  title: page.title,
  text: page.body.innerText,
  answer: page.querySelector('#answer')?.innerText,
  headings: all('h2').map((each) => each.innerText),
  tables: all('table').map((t) => [...t.rows].map((r) => [...r.cells].map((c) => c.textContent))),
  pictures: all('img').map((each) => each.alt),
  broken: all('img').filter((each) => !each.naturalWidth).length,
  outside: all('script, link, [src]:not([src^=data]), [href]:not([href^=\\'#\\'])').length,
  too_wide: page.documentElement.scrollWidth > page.documentElement.clientWidth,
  spilling: all('th, td').filter((each) => each.scrollWidth > each.clientWidth + 1).length,
})"></iframe>"""


def chromium(*arguments):
    """What headless Chromium prints. Without Chromium, the test is skipped."""
    if not shutil.which("chromium"):
        pytest.skip("needs chromium on the PATH")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = ["chromium", *(f"--{flag}" for flag in flags.split())]
        command += [f"--user-data-dir={profile}", *arguments]
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=180).stdout


def opened(path):
    """The page as a browser shows it: `title`, `text`, `answer`, `headings`, `tables`, `pictures`.

    It must stand alone, show all of its pictures, and fit its cells and a sheet of paper.
    """
    with tempfile.TemporaryDirectory() as folder:
        frame = Path(folder) / "frame.html"
        frame.write_text(_FRAME % html.escape(Path(path).resolve().as_uri()))
        found = re.search("<pre>(.+?)</pre>", chromium("--dump-dom", frame.as_uri()), re.DOTALL)
    assert found, "the browser did not show the page"
    page = SimpleNamespace(**json.loads(html.unescape(found[1])))
    assert (page.broken, page.outside, page.spilling, page.too_wide) == (0, 0, 0, False)
    return page
