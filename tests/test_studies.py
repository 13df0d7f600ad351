"""The hook that runs the worked studies. The site's build runs the studies themselves."""

import json
import os
import subprocess
import sys

import pytest

from support import ROOT

pytest.importorskip("mkdocs")
pytest.importorskip("nbclient")

PAGE = """\
# A study

[Download](study.ipynb) it.

See the [manual](../index.md).

```csv title="factors.csv"
6,7
```

```sh
cp factors.csv copied.csv
```

```python
a, b = map(int, open("copied.csv").read().split(","))
print(f"<b>{a * b}</b>")
```
"""


def built(folder, page, run="study"):
    (folder / "docs/studies").mkdir(parents=True)
    (folder / "docs/index.md").write_text("# Manual\n")
    (folder / "docs/studies/study.md").write_text(page)
    hooks = [str(ROOT / "docs/hooks/studies.py")]
    (folder / "mkdocs.yml").write_text(json.dumps({"site_name": "site", "hooks": hooks}))
    return subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict"],
        cwd=folder,
        env={**os.environ, "RUN_STUDIES": run},
        capture_output=True,
        text=True,
    )


def test_a_page_and_its_notebook_hold_what_the_run_printed(tmp_path):
    build = built(tmp_path, PAGE)
    assert build.returncode == 0, build.stderr
    page = (tmp_path / "site/studies/study/index.html").read_text("utf-8")
    assert "&lt;b&gt;42&lt;/b&gt;" in page
    cells = json.loads((tmp_path / "site/studies/study.ipynb").read_text("utf-8"))["cells"]
    assert "".join(cells[0]["source"]) == "# A study\n\nSee the manual."
    assert cells[-1]["outputs"][0]["text"] == ["<b>42</b>\n"]
    assert not list(tmp_path.rglob("*.csv"))


@pytest.mark.parametrize("block", ["python\nassert 1 > 2", "sh\nfalse\ntrue"], ids=["python", "sh"])
def test_an_error_fails_the_build(tmp_path, block):
    build = built(tmp_path, f"# A study\n\n```{block}\n```\n")
    assert build.returncode != 0
    assert "studies/study.md: An error occurred" in build.stderr


def test_a_preview_runs_nothing_and_says_so(tmp_path):
    build = built(tmp_path, "# A study\n\n```python\nassert 1 > 2\n```\n", run="none")
    assert build.returncode == 0, build.stderr
    assert "without running" in (tmp_path / "site/studies/study/index.html").read_text("utf-8")
