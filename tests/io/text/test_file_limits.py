"""Small files that stand for huge tables are refused at once, in little memory."""

import gzip
import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.io.text.files import rewritten, workbook

pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/self/status")

# The time is that of the processor, which other work on the machine does not lengthen.
READER = """
import json, pathlib, re, resource, sys, time, warnings
import openpyxl, pyarrow.compute, pyarrow.parquet
import ssjax

def status(key):
    return 1024 * int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1])

warnings.simplefilter("ignore")
cap = status("VmData") + 400 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
found = {}
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    start = time.process_time()
    try:
        outcome = str(ssjax.read(path).shape)
    except Exception as error:
        outcome = f"{type(error).__name__}: {error}"
    found[path.name] = outcome, time.process_time() - start
print(json.dumps(found))
"""


def parquet(column, repeats=1, **options):
    table = pa.table({"y": np.ones(len(column)), "z": column})
    with pq.ParquetWriter(stream := io.BytesIO(), table.schema, **options) as writer:
        for _ in range(repeats):
            writer.write_table(table)
    return stream.getvalue()


def copies(text, count):
    return pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [text])


def sheet_with(extra):
    book = workbook([["y"], [1], [2]])
    return rewritten(book, lambda xml: xml.replace("</sheetData>", extra + "</sheetData>"))


def shared_strings():
    book = sheet_with('<row><c t="s"><v>0</v></c></row>' * 100_000)
    part = (
        '<Override PartName="/xl/strings.xml" ContentType="application/vnd.openxmlformats-'
        'officedocument.spreadsheetml.sharedStrings+xml"/>'
    )
    types = "[Content_Types].xml"
    stream = io.BytesIO(rewritten(book, lambda xml: xml.replace("<Over", part + "<Over", 1), types))
    with zipfile.ZipFile(stream, "a") as archive:
        space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
        text = "e\u0301" * 16_000
        archive.writestr("xl/strings.xml", f'<sst xmlns="{space}"><si><t>{text}</t></si></sst>')
    return stream.getvalue()


def sparse_dates():
    steps = np.tile([1, 1, 70, 2], 1000).cumsum()
    names = ",".join(f"c{j}" for j in range(1000))
    dates = pd.Timestamp("1800") + pd.to_timedelta(steps, "D")
    return (f"date,{names}\n" + "".join(f"{day},1\n" for day in dates.date)).encode()


REFUSED = {
    "dictionary": lambda: parquet(copies("x" * 2000, 10**6), store_schema=False),
    "categories": lambda: parquet(copies("x" * 2000, 10**6)),
    "runs": lambda: parquet(pa.nulls(10**6, pa.int8()), 35),
    "prefixes": lambda: parquet(
        pa.array(["x" * 10**5] * 200),
        30,
        use_dictionary=False,
        column_encoding={"z": "DELTA_BYTE_ARRAY"},
    ),
    "fixed width": lambda: parquet(pa.array([b"x" * 10**5] * 200, pa.binary(10**5)), 30),
    "compressed": lambda: parquet(
        pa.array(["x" * 10**5] * 200), 30, use_dictionary=False, compression="zstd"
    ),
    "shared strings": shared_strings,
    "far cell": lambda: sheet_with('<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'),
    "far row": lambda: sheet_with('<row r="2000000000"><c><v>1</v></c></row>'),
    "gzip": lambda: gzip.compress(b"0.12345678,9.87\n" * 2**17) * 300,
    "empty lines": lambda: gzip.compress(b"\n" * 2**20) * 70,
    "long line": lambda: gzip.compress(b"x" * 2**20) * 40,
    "wide line": lambda: b"1;" * 10**6,
    "one wide line": lambda: b"a;b\n" + b"1;" * 10**4 + b"\n1;2" * 10**4,
    "skipped dates": sparse_dates,
}
READ = {
    "nested": (lambda: parquet(pa.array([[0] * 10**6]), 80), "(80, 1)"),
    "far empty cell": (lambda: sheet_with('<row r="2000000000"><c r="XFD9"/></row>'), "(2, 1)"),
    "far date": (lambda: b"t,y\n1,1\n2,2\n3,3\n4,4\n9000000000000,5\n", "(5, 1)"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    for name, make in (REFUSED | {name: case[0] for name, case in READ.items()}).items():
        (folder / name).write_bytes(make())
    command = [sys.executable, "-c", READER, str(folder)]
    run = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, timeout=120)
    assert run.returncode == 0, run.stderr.decode()
    return json.loads(run.stdout)


@pytest.mark.parametrize("name", REFUSED)
def test_refused_at_once(outcomes, name):
    outcome, seconds = outcomes[name]
    assert outcome.startswith("InputError") and "than the limit" in outcome
    assert seconds < 1


@pytest.mark.parametrize("name", READ)
def test_read_without_unpacking(outcomes, name):
    outcome, seconds = outcomes[name]
    assert outcome == READ[name][1] and seconds < 1
