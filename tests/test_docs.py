import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import twin
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = [
    pytest.param(language, code, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, (language, code) in enumerate(re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
    if language and not code.startswith("make ")
]


def test_the_generated_pages_are_current():
    for path, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert path.read_text("utf-8") == text, "run make docs"


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_an_example_runs(language, code, monkeypatch):
    Path(f"example.{language}").write_text(code, "utf-8")
    if language == "python":
        script = [sys.executable, "example.python"]
        runpy.run_path("example.python") if "__main__" not in code else subprocess.run(script, check=True)
    elif language == "sh":
        monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        subprocess.run(["sh", "-e", "example.sh"], check=True, capture_output=True)
    elif language == "toml":
        card = twin.run("example.toml")
        assert card.passed
        assert {row.verdict for row in card.events} <= {"right", "unseen"}
    elif code.startswith("time,v:"):
        assert twin.estimate("case14", "example.csv").scans == {"partly observable": 2}
    else:
        key = "scada.meters" if code.startswith("meter") else "loads.profile"
        assert twin.run("minimal", set={key: "example.csv"}).complete
