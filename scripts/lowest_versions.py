"""Print each runtime dependency at the lowest version that pyproject.toml allows, for pip."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    for requirement in project["project"]["dependencies"]:
        if ">=" not in requirement:
            raise SystemExit(f"{requirement} has no lowest version. Give one with >=.")
        print(requirement.replace(">=", "==", 1))
