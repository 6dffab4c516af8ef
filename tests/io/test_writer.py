"""Files are written whole or not at all, and text in a CSV is never a formula."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from ssjax.core.errors import InputError
from ssjax.io.text.reader import read
from ssjax.io.writer import atomic_write, write_csv

FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "＝1"]


def test_a_failure_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as stream:
        stream.write("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_links_and_permissions_are_kept(tmp_path):
    path, link = tmp_path / "out.bin", tmp_path / "link"
    path.write_bytes(b"old")
    path.chmod(0o600)
    link.symlink_to(path)
    with atomic_write(link, binary=True) as stream:
        stream.write(b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)
    assert link.is_symlink()


@pytest.mark.parametrize("name", ["absent/out.csv", "."])
def test_a_bad_path(tmp_path, name):
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(pd.DataFrame({"y": [1]}), tmp_path / name)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_is_never_a_formula(dtype):
    frame = pd.DataFrame({"=name": pd.Series(FORMULAS, dtype=dtype), "y": -1.5})
    frame.index = pd.Index(FORMULAS, name="@id")
    out = io.StringIO()
    write_csv(frame, out)
    header, *rows = csv.reader(io.StringIO(out.getvalue()))
    assert header == ["'@id", "'=name", "y"]
    for (label, text, number), formula in zip(rows, FORMULAS, strict=True):
        assert (label[0], text[0], text.replace("'", ""), number) == ("'", "'", formula, "-1.5")
    assert frame["=name"].tolist() == FORMULAS


def test_round_trip(tmp_path):
    ids = ["=A1", "-b", "a;=1", "'=c", "it's", "Zürich, CH"]
    values = np.random.default_rng(0).standard_normal(6) * 10.0 ** np.arange(-150, 150, 50)
    frame = pd.DataFrame({"unique_id": ids, "ds": pd.date_range("2024", periods=6), "-y": values})
    write_csv(frame, tmp_path / "out.csv", index=False)
    assert read(tmp_path / "out.csv").to_dict("list") == frame.to_dict("list")
