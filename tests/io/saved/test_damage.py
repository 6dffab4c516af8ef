"""Damage to a file is refused with the reason, or changes nothing. Nothing here is compiled."""

import io
import json
import re
import tracemalloc
import zipfile

import numpy as np
import pytest

import ssjax as sj
from ssjax.io.saved import archive
from tests.io.saved.families import TESTS, fixture

CHUNK = TESTS / "released" / "checkpoints" / "fit_many" / "chunk-000000000.zip"


def contents(path, kind):
    header, arrays = archive.read_archive(path, kind, 1)
    return header, {name: (a.dtype, a.shape, a.tobytes()) for name, a in arrays.items()}


def check_flips(source, kind, bits, path):
    whole, expected = source.read_bytes(), contents(source, kind)
    for at, bit in bits:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << bit]) + whole[at + 1 :])
        try:
            assert contents(path, kind) == expected, (at, bit)
        except sj.InputError as error:
            assert "damaged" in str(error)


def test_flips_in_the_header_of_a_long_array(tmp_path):
    """Its checksum is only reached once the header has been read."""
    archive.write_archive(source := tmp_path / "long", "ssjax fit", 1, {}, {"y": np.ones(2000)})
    start = source.read_bytes().index(b"\x93NUMPY")
    bits = [(start + at, bit) for at in range(128) for bit in range(8)]
    check_flips(source, "ssjax fit", bits, tmp_path / "flipped")


def test_flips_in_the_directory_lose_no_member(tmp_path):
    whole = CHUNK.read_bytes()
    start = [found.start() for found in re.finditer(b"PK\1\2", whole)][-2]
    bits = [(at, bit) for at in range(start, len(whole)) for bit in range(8)]
    check_flips(CHUNK, "ssjax checkpoint", bits, tmp_path / "flipped")


def altered(name, path, change, compression=zipfile.ZIP_STORED):
    """A released file with right checksums, after `change(header, members)`."""
    with zipfile.ZipFile(fixture(name)) as source:
        members = {each: source.read(each) for each in source.namelist()}
    change(header := json.loads(members["header.json"]), members)
    with zipfile.ZipFile(path, "w", compression) as target:
        for each, content in (members | {"header.json": json.dumps(header)}).items():
            target.writestr(each, content)
    return path


def setting(path, value):
    def change(header, _):
        *steps, last = (int(key) if key.isdigit() else key for key in path.split("."))
        for key in steps:
            header = header[key]
        header[last] = value

    return change


def array(name, shape, descr):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return lambda _, members: members.update({f"{name}.npy": stream.getvalue()})


ENDLESS = {"name": None, "kind": "range", "values": [0, 10**12, 1]}
CHANGES = {
    "endless index": ("sarima", setting("data.index", ENDLESS)),
    "endless ids": ("batch", setting("data.ids", ENDLESS)),
    "endless index in a batch": ("batch", setting("data.indexes.0", ENDLESS)),
    "endless orders": ("order_search", setting("order_search.1.0.0", 10**12)),
    "endless lags": ("sarima", setting("model.arguments.order", [10**12, 1, 1])),
    "endless regimes": ("markov", setting("model.arguments.n_regimes", 10**9)),
    "overflow": ("sarima", setting("model.parameters.0.value", 10**400)),
    "endless array": ("sarima", array("data/y", (10**12, 1), "<f8")),
    "endless empty items": ("batch", array("search/problem.text", (10**12,), "<U0")),
    "no statuses": ("batch", lambda _, members: members.pop("search/status.npy")),
    "no orders": ("order_search", lambda _, members: members.pop("search/order.npy")),
    "too few rows": ("batch", array("search/loglike", (0,), "<f8")),
}


@pytest.mark.parametrize("case", CHANGES)
def test_sizes_that_the_file_cannot_back_are_refused_in_little_memory(case, tmp_path):
    name, change = CHANGES[case]
    path = altered(name, tmp_path / "file", change)
    tracemalloc.start()
    try:
        with pytest.raises(sj.InputError):
            sj.load(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_only_a_file_that_was_packed_again_can_be_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_SPARE_BYTES", 0)
    monkeypatch.setattr(archive, "_MOST_EXPANSION", 1)
    batch = sj.load(fixture("batch"))
    batch.save(tmp_path / "saved")
    assert sj.load(tmp_path / "saved").to_frame().equals(batch.to_frame())
    with pytest.raises(sj.InputError, match="highly compressed"):
        sj.load(altered("batch", tmp_path / "packed", lambda *_: None, zipfile.ZIP_DEFLATED))


def test_a_small_file_may_not_unpack_to_a_great_size(tmp_path):
    def packed(name, size):
        def pad(_, members):
            members["padding"] = bytes(size)

        return altered("sarima", tmp_path / name, pad, zipfile.ZIP_DEFLATED)

    assert sj.load(packed("modest", 1000)).converged
    with pytest.raises(sj.InputError, match="highly compressed"):
        sj.load(packed("great", 80 << 20))
