"""Build the sdist and the wheel, check what they hold, and run the tutorial from the wheel."""

import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

from run_examples import ROOT, blocks_of

SDIST_EXTRAS = {".gitignore", "PKG-INFO", "README.md", "pyproject.toml"}


def sources(folder: str, *patterns: str) -> set[str]:
    found = (path for pattern in patterns for path in (ROOT / folder).rglob(pattern))
    return {path.relative_to(ROOT).as_posix() for path in found}


def compare(archive: Path, found: set[str], expected: set[str]) -> None:
    if found != expected:
        sys.exit(
            f"{archive.name} has {sorted(found - expected)} and lacks {sorted(expected - found)}."
        )


def check(folder: Path) -> None:
    # This builds the wheel from the sdist, which therefore has to be whole.
    subprocess.run([sys.executable, "-m", "build", "--quiet", "--outdir", folder, ROOT], check=True)
    (sdist,), (wheel,) = folder.glob("*.tar.gz"), folder.glob("*.whl")
    code, data = sources("ssjax", "*.py", "*.csv", "py.typed"), sources("data", "*.csv", "*.md")
    with tarfile.open(sdist) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
        compare(sdist, names, code | data | SDIST_EXTRAS)
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
        compare(wheel, names, code | {f"ssjax/_{name}" for name in data})

    installed = folder / "installed"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", installed]
    subprocess.run([*pip, wheel], check=True)
    tutorial = blocks_of((ROOT / "docs" / "tutorial.md").read_text("utf-8"))
    is_the_wheel = f"assert sj.__file__.startswith({str(installed)!r}), sj.__file__"
    subprocess.run(
        [sys.executable, "-c", "\n".join([*(block.code for block in tutorial), is_the_wheel])],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(installed), "MPLBACKEND": "Agg"},
        check=True,
    )
    print(f"ok     {sdist.name} and {wheel.name}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check(Path(name))
