"""The commit hooks and the quick tests keep up with the project."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_hooks_are_the_checks_with_which_ci_begins():
    hooks = re.findall(r"entry: (.*)", (ROOT / ".pre-commit-config.yaml").read_text("utf-8"))
    assert "\n\n" + "\n".join(hooks) + "\nmkdocs" in (ROOT / ".ci" / "run").read_text("utf-8")


def test_the_quick_tests_exist_and_reach_every_folder():
    entries = [line.partition("::") for line in (ROOT / "tests" / "quick.txt").read_text().split()]
    for path, _, test in entries:
        source = (ROOT / path).read_text("utf-8")
        assert not test or f"def {test.partition('[')[0]}(" in source, test
    folders = {path.parent for path in (ROOT / "tests").rglob("test_*.py")}
    assert folders <= {(ROOT / path).parent for path, _, _ in entries}
