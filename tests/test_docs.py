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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOLVERS = {"finite-elements": "ccx", "amplifier": "ngspice"}
SLOW = ("shaking", *SOLVERS)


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


def without_digits(text):
    """They depend on the platform's linear algebra."""
    return re.sub(r"[\d.,]+(?:e-\d+)?", "0", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}-{page.stem}")
def test_the_page_runs_and_its_links_lead_somewhere(page, tmp_path, cli):
    if page.stem in SOLVERS and not shutil.which(SOLVERS[page.stem]):
        pytest.skip(f"{SOLVERS[page.stem]} is not installed")
    text, script, shown, last = page.read_text(encoding="utf-8"), "", "", ""
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([^)#]+)", text))
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    blocks = re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', text, re.MULTILINE | re.DOTALL)
    for kind, name, code in blocks:
        code = re.sub("8786|4242", str(free_port()), code) if kind in ("sh", "python") else code
        if "/" in name:
            assert code == (ROOT / name).read_text()
        elif name:
            (tmp_path / name).write_text(code)
        elif kind == "python":
            script += code
        elif kind == "text":
            shown += code * (last == "python")
        elif all(line.startswith("tailprob ") for line in code.replace("\\\n", "").splitlines()):
            for line in code.replace("\\\n", "").splitlines():
                # A small budget may run out, which is the exit code 3.
                budget, codes = (["--max-calls", 80], (0, 3)) if page.stem in SLOW else ([], 0)
                assert cli(*line.split()[1:], *budget, code=codes).stdout
        else:
            # The make targets would run these very tests, so they are only planned.
            run(["bash", "-ec", re.sub(r"^make ", f"make --dry-run -C '{ROOT}' ", code, flags=re.MULTILINE)], tmp_path)
        last = kind
    printed = run([sys.executable, "-c", script], tmp_path) if script else ""
    assert not shown or without_digits(printed) == without_digits(shown)


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    for module in (tp, tp.grid, tp.plot, tp.examples, tp.details):
        assert all(hasattr(module, name) and f"`{name}" in page for name in module.__all__)
