"""Every code block of the README and the docs runs, page by page, in a scratch folder."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import tailprob as tp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def run(command, folder):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "Agg"}
    with (folder / "out.log").open("w") as out, (folder / "err.log").open("w") as err:
        process = subprocess.Popen(command, cwd=folder, env=env, stdout=out, stderr=err, start_new_session=True)
        try:
            assert process.wait(400) == 0, (folder / "out.log").read_text() + (folder / "err.log").read_text()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return (folder / "out.log").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs_and_its_links_lead_somewhere(page, tmp_path):
    text, script, shown = page.read_text(encoding="utf-8"), "", ""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for kind, code in re.findall(r"^```(.*?)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if kind == "python":
            script += code
        elif kind == "text":
            shown += code
        elif kind == "sh":
            # The make targets would run these very tests, so they are only planned.
            code = re.sub(r"^make ", f"make --dry-run -C '{ROOT}' ", code, flags=re.MULTILINE)
            run(["bash", "-ec", code.replace("8786", str(free_port()))], tmp_path)
        else:
            (tmp_path / re.fullmatch(r"(?:toml|csv) file=(\S+)", kind)[1]).write_text(code)
    printed = run([sys.executable, "-c", script], tmp_path)
    if shown:  # the digits depend on the platform's linear algebra
        assert re.sub(r"[\d.,]+", "0", printed) == re.sub(r"[\d.,]+", "0", shown)
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([^)#]+)", text))


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (tp, tp.grid, tp.plot, tp.examples):
        assert all(hasattr(module, name) and f"`{name}" in page for name in module.__all__)
