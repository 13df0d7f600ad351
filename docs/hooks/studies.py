"""Runs the worked studies when the site is built, and puts their output into their pages.

A page of docs/studies is run as a Jupyter notebook, in an empty folder. Its `python` and `sh`
blocks are the cells, and a block with a title is written to the file of that name. An error in a
cell fails the build. A block that starts with `# Figure:` or `# Check:` is folded under that line.
A page that links to its own name with `.ipynb` gets that notebook beside it.

RUN_STUDIES=none skips the runs, for a quick preview; RUN_STUDIES=hub,bidding runs only those.
"""

import base64
import html
import logging
import os
import re
import sysconfig
import tempfile
import time
from pathlib import Path, PurePosixPath

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

log = logging.getLogger("mkdocs.hooks.studies")

BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)\n```$', re.MULTILINE | re.DOTALL)
FOLDED = re.compile(r"# ((?:Figure|Check): .*)\n")
LINK_TO_A_PAGE = re.compile(r"\[([^]]+)\]\([^):]+\.md(?:#[^)]*)?\)")
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
SECONDS_PER_CELL = 900


def on_page_markdown(markdown, page, config, files):
    path = PurePosixPath(page.file.src_uri)
    if path.parent.name != "studies":
        return markdown
    download = path.with_suffix(".ipynb")
    notebook = as_notebook(markdown, download.name)
    if path.stem in os.environ.get("RUN_STUDIES", path.stem).split(","):
        run(notebook, path)
    else:
        markdown += '\n!!! warning "This preview was built without running the study"\n'
    if f"]({download.name})" in markdown:
        files.append(File.generated(config, str(download), content=nbformat.writes(notebook)))
    cells = (cell for cell in notebook.cells if cell.cell_type == "code")
    return BLOCK.sub(lambda block: with_output(block, next(cells)), markdown)


def as_notebook(markdown, name):
    cells, start = [], 0
    for block in BLOCK.finditer(markdown):
        cells += text_cells(markdown[start : block.start()], name)
        cells.append(new_code_cell(as_code(*block.groups())))
        start = block.end()
    cells += text_cells(markdown[start:], name)
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def text_cells(text, name):
    """Without what would lead nowhere in a notebook: its own download, and links to the manual."""
    kept = "\n\n".join(part for part in text.split("\n\n") if f"]({name})" not in part).strip()
    return [new_markdown_cell(LINK_TO_A_PAGE.sub(r"\1", kept))] if kept else []


def as_code(language, title, text):
    if title:
        return f"%%writefile {title}\n{text}"
    if language not in ("python", "sh"):
        raise PluginError(f"a study cannot run a `{language}` block; give it a title:\n{text}")
    return text if language == "python" else f"%%sh -e\n{text}"


def run(notebook, path):
    started = time.perf_counter()
    # With no kernels to choose from, Jupyter takes the Python that builds the site.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook,
        kernel,
        timeout=SECONDS_PER_CELL,
        record_timing=False,
        coalesce_streams=True,
        extra_arguments=["--InlineBackend.figure_formats=svg"],
    )
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # sockets in a private folder, and no port
            kernel.transport, kernel.ip = "ipc", str(Path(folder, ".kernel"))
        environment = os.environ | {
            "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
            "COLUMNS": "88",
            "IPYTHONDIR": str(Path(folder, ".ipython")),
            "MATPLOTLIBRC": str(Path(__file__).with_name("matplotlibrc")),
        }
        try:
            client.execute(cwd=folder, env=environment, cleanup_kc=True)
        except CellExecutionError as error:
            raise PluginError(f"{path}: {error}") from None
    log.info("Ran %s in %.0f s", path, time.perf_counter() - started)


def with_output(block, cell):
    code, title, folded = block[0], block[2], FOLDED.match(block[3])
    if title:
        return code
    caption = html.escape(folded[1]) if folded else ""
    if folded:
        code = (
            '<details class="folded" markdown>\n'
            f"<summary>{caption}. <span>Code</span></summary>\n\n"
            f"{code.replace(folded[0], '', 1)}\n\n</details>"
        )
    outputs = "".join(as_html(output, caption) for output in cell.outputs)
    return f'{code}\n\n<div class="output">{outputs}</div>' if outputs else code


def as_html(output, caption):
    if output.output_type == "stream":  # progress goes to standard error
        return as_text(output.text) if output.name == "stdout" else ""
    data = output.data
    if "image/svg+xml" in data:
        picture = base64.b64encode(data["image/svg+xml"].encode()).decode()
        return f'<img alt="{caption}" src="data:image/svg+xml;base64,{picture}">'
    if "image/png" in data:
        return f'<img alt="{caption}" src="data:image/png;base64,{data["image/png"].strip()}">'
    if table := re.search(r"<table.*?>(.*)</table>", data.get("text/html", ""), re.DOTALL):
        return f"<table>{table[1]}</table>"  # the theme styles only tables without a class
    return as_text(data["text/plain"])


def as_text(text):
    lines = "\n".join(line.rstrip() for line in text.rstrip().splitlines())
    return f'<pre class="no-copy"><code>{html.escape(lines)}</code></pre>'
