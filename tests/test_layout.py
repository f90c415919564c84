"""Rules of the source tree that import-linter cannot state. See docs/how-it-works/architecture.md."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("agent", "drivers", "plants")


def test_the_tests_mirror_the_source():
    folders = {
        path.parent.relative_to(ROOT / "tests")
        for each in PACKAGES
        for path in (ROOT / "tests" / each).rglob("test_*.py")
    }
    assert [str(folder) for folder in folders if not (ROOT / folder).is_dir()] == []
