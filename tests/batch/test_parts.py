"""A panel in Parquet files or a Dask frame gives what it gives in memory."""

import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import ssjax as sj
from ssjax.api.fitting.many import searches
from ssjax.batch.parts import sources
from ssjax.batch.parts.engines import Streaming
from ssjax.batch.parts.layout import gather
from ssjax.cli import main
from ssjax.runtime import background
from tests.batch.panels import WALK, in_order, walks, write_files

pytest.importorskip("pyarrow")

FRAME = walks(9, 20)
LAYOUTS = {
    "by series": FRAME,
    "by date": FRAME.sort_values("ds", kind="stable"),
    "shuffled": FRAME.sample(frac=1, random_state=0),
}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(sources, "_FEWEST_ROWS", 50)


@pytest.fixture
def folder(tmp_path):
    return write_files(FRAME, tmp_path / "in", 4)


@pytest.fixture(scope="module")
def whole():
    return sj.fit_many(WALK, FRAME)


def same(lazy, frame):
    assert_frame_equal(in_order(lazy.compute()), in_order(frame), check_dtype=False, rtol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_each_series_is_whole_in_one_part(tmp_path, seed):
    rng = np.random.default_rng(seed)
    owners = np.arange(25).repeat(rng.geometric(1 / rng.choice([3, 60]), 25))
    frame = pd.DataFrame({"id": owners, "t": np.arange(len(owners)), "y": 1.0})
    frame["id"] = frame["id"].astype(str) if seed % 2 else -frame["id"]
    if seed % 3 == 0:
        frame = frame.sample(frac=1, random_state=seed)
    path = write_files(frame, tmp_path, rng.integers(1, 13), row_group_size=rng.integers(5, 400))
    source = sources.source_of(path, "id")
    routed = gather(Streaming(1), source, sources.Columns("id", "t", ("y",)))[1]
    parts = list(Streaming(2).results(routed.parts))
    assert sum(part["id"].nunique() for part in parts) == 25
    rows = [row for part in parts for row in zip(part["id"], part["t"], strict=True)]
    assert sorted(rows) == sorted(zip(frame["id"], frame["t"], strict=True))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["folder", "dask"])
def test_results_do_not_depend_on_how_the_rows_are_laid_out(tmp_path, whole, kind, layout):
    panel = write_files(LAYOUTS[layout], tmp_path, 4)
    if kind == "dask":
        dask = pytest.importorskip("dask.dataframe")
        panel = dask.from_pandas(LAYOUTS[layout].reset_index(drop=True), 4)
    batch = sj.fit_many(WALK, panel)
    estimates, forecasts = batch.to_frame(), batch.forecast(3).to_frame([0.5, 0.9])
    assert kind == "folder" or {type(estimates), type(forecasts)} == {dask.DataFrame}
    same(estimates, whole.to_frame())
    same(forecasts, whole.forecast(3).to_frame([0.5, 0.9]))


def test_every_verb_is_that_of_a_batch_in_memory(folder, whole):
    batch = sj.fit_many(WALK, folder).persist()
    assert len(batch) == 9 and batch.counts().to_dict() == {"converged": 9}
    same(batch.stderr, whole.stderr)
    for verb in ("residuals", "fitted", "diagnose", "decompose"):
        same(getattr(batch, verb)(), getattr(whole, verb)())
    same(batch.simulate(0, 2, paths=2), whole.simulate(0, 2, paths=2))
    levels = [each.forecast(2).back_transform().to_frame() for each in (batch, whole)]
    same(*levels)
    with pytest.raises(sj.InputError, match="steps is 0"):
        batch.forecast(0)


@pytest.mark.parametrize("layout", ["by series", "by date"])
def test_other_tables_reach_the_parts_that_have_their_series(tmp_path, layout):
    frame = walks(9, 23).assign(x=np.random.default_rng(1).standard_normal(9 * 23))
    frame = frame.sort_values("ds", kind="stable") if layout == "by date" else frame
    date = frame.groupby("unique_id").cumcount()
    old, new, future = frame[date < 20], frame[date == 20], frame[date > 20].drop(columns="y")
    paths = [write_files(x, tmp_path / str(at), 3) for at, x in enumerate([old, new, future])]
    first = sj.fit_many(WALK, paths[0], ["x"])
    expected = sj.fit_many(WALK, frame[date <= 20], ["x"])
    refit = first.update(paths[1]).refit()
    same(refit.forecast(2, paths[2]).to_frame(), expected.forecast(2, future).to_frame())
    first.to_frame().to_parquet(tmp_path / "estimates")
    options = {"warm_start": tmp_path / "estimates", "max_iterations": 0}
    same(
        sj.fit_many(WALK, paths[0], old.drop(columns="y"), **options).params, first.params.compute()
    )


def test_an_order_search_takes_its_period_from_the_dates(folder):
    options = {"max_order": (0, 0), "max_seasonal_order": (0, 1), "seasonal_d": 0, "mean": False}
    table = sj.auto_sarima_many(folder, **options).to_frame().compute()
    expected = sj.auto_sarima_many(FRAME, **options).to_frame()
    assert "ma.S.L12" in table and table.index.is_unique
    assert_frame_equal(table[list(expected)], expected, rtol=1e-9)


def test_bad_series_keep_their_rows_and_are_counted_once(tmp_path):
    frame = FRAME.drop(index=range(41, 60))
    frame.loc[100, "y"], frame.loc[170, "ds"] = np.inf, frame.loc[171, "ds"]
    forecasts = sj.fit_many(WALK, write_files(frame, tmp_path / "in", 4)).forecast(2).to_frame()
    with pytest.warns(sj.SsjaxWarning, match="3 of 9 series did not converge") as said:
        forecasts.to_parquet(tmp_path / "out")
    found = pd.read_parquet(tmp_path / "out")
    assert len(said) == 1 and len(found) == 18 and found["ds"].dtype.kind == "M"
    assert set(found.loc[found["mean"].isna(), "unique_id"]) == {"s2", "s5", "s8"}


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.assign(ds=frame["ds"].dt.to_period("M")),
        lambda frame: frame.assign(ds=frame["ds"].dt.date),
        lambda frame: frame.assign(ds=frame["ds"].astype(str)),
        lambda frame: frame.assign(ds=frame["ds"].dt.tz_localize("Asia/Tokyo")),
        lambda frame: frame.assign(ds=frame.index % 20, unique_id=frame.index // 20),
        lambda frame: frame.astype({"unique_id": "category", "y": "float32"}),
        lambda frame: frame.set_index(["unique_id", "ds"]).assign(unused=[[1]] * len(frame)),
    ],
    ids=["periods", "days", "text", "zoned", "numbers", "categories", "index"],
)
def test_columns_of_any_type(tmp_path, change):
    frame = change(FRAME)
    lazy = sj.fit_many(WALK, write_files(frame, tmp_path, 4, index=None)).forecast(2).to_frame()
    same(lazy, sj.fit_many(WALK, frame).forecast(2).to_frame())


def test_keys_in_the_paths_and_files_of_different_types(tmp_path):
    for key, y in (("007", [1, 3, 2]), ("7", [1.5, 2.5, 4.5]), ("a%2Fb", [0, 2, 1])):
        (tmp_path / f"unique_id={key}").mkdir()
        pd.DataFrame({"ds": [1, 2, 3], "y": y}).to_parquet(tmp_path / f"unique_id={key}/0.parquet")
    (tmp_path / "_SUCCESS").touch(), (tmp_path / "README.txt").touch()
    frame = sj.fit_many(WALK, tmp_path).forecast(1).to_frame().compute()
    assert frame.set_index("unique_id")["mean"].round(9).to_dict() == {"007": 2, "7": 4.5, "a/b": 1}


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:300]), "part.1.parquet is damaged"),
        (lambda path: FRAME[["ds", "unique_id"]].to_parquet(path), "not have one column 'y'"),
        (lambda path: FRAME.assign(ds=1).to_parquet(path), "'ds' has the types"),
        (lambda path: FRAME.assign(unique_id=None).to_parquet(path), "Give every row an id"),
    ],
)
def test_a_bad_file_is_named(folder, spoil, words):
    spoil(folder / "part.1.parquet")
    with pytest.raises(sj.InputError, match=words):
        sj.fit_many(WALK, folder).counts()


def test_wrong_paths_and_columns_are_refused_at_once(folder, tmp_path):
    for path, options, words in [
        (tmp_path / "absent", {}, "no folder or file"),
        (folder, {"value_column": "sales"}, "no column 'sales'"),
        (folder, {"warm_start": 3}, "warm_start has no 'unique_id'"),
    ]:
        with pytest.raises(sj.InputError, match=words):
            sj.fit_many(WALK, path, **options)
    with pytest.raises(sj.InputError, match="holds other files"):
        sj.fit_many(WALK, folder).to_frame().to_parquet(folder)


@pytest.mark.parametrize("layout", ["by series", "shuffled"])
def test_a_checkpoint_resumes_and_a_failed_run_replaces_nothing(
    tmp_path, monkeypatch, whole, layout
):
    folder, out = write_files(LAYOUTS[layout], tmp_path / "in", 4), tmp_path / "out"
    fitted, estimate, most = [], searches.estimate, [5]

    def counted(model, block, options):
        count = int((~np.isnan(block.y)).any(axis=(1, 2)).sum())
        if count and sum(fitted) >= most[0]:
            raise KeyboardInterrupt
        fitted.append(count)
        return estimate(model, block, options)

    def run(model=WALK):
        options = {"checkpoint": tmp_path / "run", "threads": 1}
        sj.fit_many(model, folder, **options).to_frame().to_parquet(out)

    out.mkdir(), (out / "ssjax-00099.parquet").write_text("yesterday")
    monkeypatch.setattr(searches, "estimate", counted)
    with pytest.raises(KeyboardInterrupt):
        run()
    assert 5 <= sum(fitted) < 9 and [path.name for path in out.iterdir()] == ["ssjax-00099.parquet"]
    most[0] = 9
    run()
    assert sum(fitted) == 9
    found = pd.read_parquet(out).set_index("unique_id")
    assert_frame_equal(in_order(found), in_order(whole.to_frame()), rtol=1e-9)
    with pytest.raises(sj.InputError, match="different model"):
        run(sj.SARIMA((0, 2, 0)))


@pytest.mark.parametrize("order", ["unique_id", "ds"])
def test_memory_goes_with_the_parts_and_not_the_panel(tmp_path, order):
    frame = walks(100, 1000, "D").sort_values(order, kind="stable")
    source = sources.source_of(write_files(frame, tmp_path, 2), "unique_id")
    engine, columns = Streaming(1), sources.Columns("unique_id", "ds", ("y",))

    def peak():
        tracemalloc.start()
        try:
            parts = gather(engine, source, columns)[1].parts
            assert sum(map(len, engine.results(parts))) == len(frame)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # The whole process is traced, so one pass may also see a table of the interpreter's grow.
    background.finish()
    assert min(peak(), peak()) < frame.memory_usage(index=False).sum() / 2


def test_one_thread_is_this_one(folder, monkeypatch):
    used, estimate = set(), searches.estimate
    monkeypatch.setattr(
        searches, "estimate", lambda *x: used.add(threading.get_ident()) or estimate(*x)
    )
    sj.fit_many(WALK, folder, threads=1).counts(), sj.fit_many(WALK, FRAME, threads=1)
    assert used == {threading.get_ident()}


def test_the_command_goes_from_a_folder_to_folders(tmp_path, monkeypatch, capsys, whole):
    monkeypatch.chdir(tmp_path)
    frame = FRAME.assign(y=np.exp(FRAME["y"])).set_axis(["Store", "Date", "Sales"], axis=1)
    write_files(frame, tmp_path / "in", 4), frame.to_csv("in.csv", index=False)
    flags = ["--order=0,1,0", "--log", "--steps=2", "--parquet=out", "--params=estimates"]
    expected = whole.forecast(2).back_transform().to_frame()
    for more in (["in", "--json"], ["in", "--warm-start", "estimates"], ["in.csv"]):
        assert main(["batch", *more, *flags]) == 0
        found = pd.read_parquet("out").set_axis(expected.columns, axis=1)
        assert_frame_equal(in_order(found), in_order(expected), check_dtype=False, rtol=1e-7)
        assert pd.read_parquet("estimates")["status"].tolist() == ["converged"] * 9
    assert '"converged": 9' in capsys.readouterr().out
    for more, words in [
        ("--csv a.csv", "Use --parquet"),
        ("--parquet in/out", "would overlap an input"),
        ("--parquet out --column price", "'price'"),
        ("", "with --parquet"),
    ]:
        assert main(["batch", "in", *more.split()]) == 1 and words in capsys.readouterr().err
