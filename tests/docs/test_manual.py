"""The manual builds, stands alone, and agrees with the code."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from agent.cli.main import COMMANDS
from agent.config.json_schema import config_schema
from agent.runtime.outputs.verdict_file import COLUMNS
from agent.wording import alarms as sentences
from docs.tools import reference

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


@pytest.fixture(scope="module")
def generated():
    return reference.generated()


def test_it_builds_strictly_and_loads_nothing_from_elsewhere(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    pages = [page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html")]
    assert len(pages) > len(list(DOCS.rglob("*.md")))
    assert [each for page in pages for each in re.findall(r'<(?:script|link|img)[^>]*="(?:https?:)?//.*', page)] == []


def test_the_generated_files_are_current(generated):
    stale = [path.name for path, text in generated.items() if path.read_text(encoding="utf-8") != text]
    assert stale == [], "run `python -m docs.tools.reference`"


def test_every_config_key_is_listed_and_described(generated):
    schema, page = config_schema(), generated[DOCS / "reference/config.md"]
    in_schema = {key for level in (schema, *schema["$defs"].values()) for key in level.get("properties", ())}
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.M)) == in_schema - {"endpoint"}
    fields = [each for _, level, _ in reference.LEVELS for each in level.model_fields.items()]
    assert [name for name, field in fields if not field.description] == []


def test_the_pages_name_only_commands_and_flags_that_exist(generated):
    flags = set(re.findall(r"--[a-z-]+", generated[DOCS / "reference/commands.md"]))
    pages = "\n".join(page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *DOCS.rglob("*.md")))
    used = re.findall(
        r"(?:^|`)plantwatch ([a-z]+)([^`\n]*)", "\n".join(re.findall(r"```sh\n.*?```|`.*?`", pages, re.S)), re.M
    )
    assert {command for command, _ in used} <= COMMANDS.keys()
    assert {flag for _, rest in used for flag in re.findall(r"--[a-z-]+", rest)} <= flags
    assert len(used) > 30


def test_the_readme_s_links_lead_to_files():
    links = re.findall(r"\]\(([^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).is_file()] == []


def test_every_verdict_column_is_described():
    page = (DOCS / "reference/outputs.md").read_text(encoding="utf-8")
    assert [column for column in COLUMNS if f"`{column}`" not in page] == []


def test_the_operator_s_page_explains_every_claim_and_remark():
    page = (DOCS / "operator.md").read_text(encoding="utf-8")
    claims = [re.search(r"\w[\w ]+\w", re.sub(r"\{\w+\}", ",", claim))[0] for claim, _ in sentences._CLAIMS.values()]
    assert [each for each in (*claims, *sentences._LOOP_REMARKS.values()) if f"*{each}" not in page] == []
