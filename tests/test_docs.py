import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import twin
from processes import Process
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


def succeeds(finished):
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def play_shell(code):
    """Lines that only call `twin` take the quick way to a process. Any other script goes to a shell."""
    lines = [shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()]
    if any(words[0] != "twin" for words in lines):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        succeeds(subprocess.run(["sh", "-ec", code], env=os.environ | {"PATH": path}, capture_output=True))
        return
    for words in lines:
        if words[-2] == ">":
            Path(words[-1]).write_text(succeeds(Process(*words[:-2]).finish()))
        else:
            succeeds(Process(*words).finish())


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_an_example_runs(language, code):
    Path(f"example.{language}").write_text(code, "utf-8")
    if language == "python":
        Path("example.python").rename("example.py")
        runpy.run_path("example.py") if "__main__" not in code else succeeds(Process("example.py").finish())
    elif language == "sh":
        play_shell(code)
    elif language == "toml":
        card = twin.run("example.toml")
        assert card.passed
        assert {row.verdict for row in card.events} <= {"right", "unseen"}
    elif code.startswith("time,v:"):
        assert twin.estimate("case14", "example.csv").scans == {"partly observable": 2}
    else:
        key = "scada.meters" if code.startswith("meter") else "loads.profile"
        assert twin.run("minimal", set={key: "example.csv"}).complete
