"""The pictures of the guides. Each is drawn by its page's own example."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import ROOT

BLOCK = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def pictures():
    """PAGE names one page to run, such as systems."""
    for page in sorted((ROOT / "docs" / "guide").glob(f"{os.environ.get('PAGE', '*')}.md")):
        text = page.read_text(encoding="utf-8")
        if not (names := re.findall(r"\]\(([\w-]+\.png)\)", text)):
            continue
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(ROOT / "examples", Path(folder, "examples"))
            script = ""
            for kind, name, code in BLOCK.findall(text[: text.rindex(".png)")]):
                if name:
                    Path(folder, name).write_text(code)
                elif kind == "python":
                    script += code
            env = os.environ | {"MPLBACKEND": "Agg"}
            subprocess.run([sys.executable, "-c", script], cwd=folder, env=env, stdout=subprocess.DEVNULL, check=True)
            for name in names:
                shutil.copy(Path(folder, name), page.parent)


STUDIES = [pictures]
