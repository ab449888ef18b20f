"""The notebooks as JupyterLab shows them."""

import json
import os
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path

import nbformat
import pytest

from tools import markup

# JupyterLab shows an unknown role as plain text, so tools/lint.py looks for those.
DAMAGE = {
    "maths": r"$\nomacro x$",
    "directive": "```{nodirective}\ntext\n```",
    "reference": "{eq}`lost`",
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Serve a copy of the book, and give the address of a page in it."""
    home = tmp_path_factory.mktemp("lab")
    shutil.copytree(markup.BOOK, home / "book")
    for name, text in DAMAGE.items():
        cells = [nbformat.v4.new_markdown_cell(f"# Title\n\n{text}")]
        metadata = markup.read(markup.notebooks()[0]).metadata
        book = nbformat.v4.new_notebook(cells=cells, metadata=metadata)
        nbformat.write(book, home / f"book/{name}.ipynb")
    token = secrets.token_hex()
    folders = "JUPYTER_RUNTIME_DIR", "JUPYTERLAB_SETTINGS_DIR", "JUPYTERLAB_WORKSPACES_DIR"
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        "--port=0",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    environment = os.environ | {name: str(home / name) for name in folders}
    with subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options],
        cwd=home / "book",
        env=environment | {"JUPYTER_TOKEN": token},
    ) as server:
        try:
            while not list(home.glob("*/jpserver-*-open.html")):
                assert server.poll() is None, "JupyterLab did not start"
                time.sleep(0.2)
            url = json.loads(next(home.glob("*/jpserver-*.json")).read_text())["url"]
            yield lambda name: f"{url}lab/tree/{name}?token={token}&reset"
        finally:
            server.kill()  # a polite stop can wait for ever on a kernel that is still starting


def faults(page, url, n_cells):
    page.goto(url)
    page.wait_for_function(
        f"document.querySelectorAll('.jp-MarkdownCell .myst > *:first-child').length >= {n_cells}"
    )
    page.wait_for_selector(".myst h1")
    page.add_script_tag(path=Path(__file__).with_name("faults.js"))
    return page.evaluate("[faults.text('.myst'), faults.lab()].flat()")


@pytest.mark.parametrize("path", markup.notebooks(), ids=lambda path: path.stem)
def test_notebook_shows_no_raw_markup(page, lab, path):
    n_cells = sum(cell.cell_type == "markdown" for cell in markup.read(path).cells)
    assert faults(page, lab(path.name), n_cells) == []


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_caught(page, lab, name):
    assert faults(page, lab(f"{name}.ipynb"), 1), page.locator(".myst").first.inner_html()
