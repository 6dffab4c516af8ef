"""The saved files and the checkpoints that the first release wrote."""

import io
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ssjax as sj

from .runs import BLANK_RUNS, NILE, RUNS

HERE = Path(__file__).parent
HEADERS = json.loads((HERE / "checkpoints" / "headers.json").read_text("utf-8"))
FAMILIES = {
    "aggregate": sj.Model,
    "components": sj.Sum,
    "error_correction": sj.ErrorCorrection,
    "garch": sj.GJR,
    "hodrick_prescott": sj.HodrickPrescott,
    "markov": sj.MarkovSwitching,
    "nest_errors": sj.Model,
    "nest_inputs": sj.Model,
    "sarima": sj.SARIMA,
    "simultaneous": sj.SimultaneousEquations,
    "state_space": sj.StateSpace,
    "transfer": sj.TransferFunction,
    "varmax": sj.VARMAX,
    "vector_garch": sj.VectorGARCH,
}
# The local level model of the Nile, which is ARIMA(0,1,1), in Durbin and Koopman's book.
NILE_LOGLIKE, NILE_FORECAST = -632.545625, 798.37

pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ series")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_fit_opens_with_what_its_file_holds(name):
    path = HERE / "saved" / f"{name}.ssjax"
    fit = sj.load(path)
    with np.load(path) as stored:
        parameters = json.loads(stored["header.json"])["model"]["parameters"]
        assert isinstance(fit, sj.Fit) and isinstance(fit.model, FAMILIES[name]) and fit.converged
        assert list(fit.params.index) == [each["name"] for each in parameters]
        assert_array_equal(fit.params, stored["search/values"])
        assert fit.model.params == fit.params.to_dict()
        assert fit.model.n_series == stored["data/y"].shape[1]
        assert fit.n_params == sum(not each["fixed"] for each in parameters)
        assert (fit.loglike, fit.iterations) == (
            stored["search/loglike"],
            stored["search/iterations"],
        )


def test_a_fit_forecasts():
    """The airline model, at the exact estimates for Box and Jenkins' series G."""
    fit = sj.load(HERE / "saved" / "sarima.ssjax")
    assert_allclose(fit.params[:2], [-0.4018, -0.5569], atol=5e-5)
    forecast = fit.forecast(2)
    assert list(forecast.mean.index) == list(pd.date_range("1961-01", periods=2, freq="MS"))
    assert_allclose(np.exp(forecast.mean), [450.4, 425.7], atol=0.05)
    assert_allclose(forecast.history, np.log(sj.datasets.load("airline")["passengers"]))


def check_nile(batch):
    assert batch.status.iloc[-1] == "invalid_data" and batch.converged[:-1].all()
    assert batch.loglike[0] == pytest.approx(NILE_LOGLIKE, abs=1e-6)
    first = batch.forecast(1).to_frame().iloc[0]
    assert first["ds"] == pd.Timestamp("1971-01-01")
    assert first["mean"] == pytest.approx(NILE_FORECAST, abs=0.01)
    assert batch[0].nobs == len(NILE) - 1


@pytest.mark.parametrize("name", ["batch", "order_search"])
def test_a_batch_opens_and_forecasts(name):
    batch = sj.load(HERE / "saved" / f"{name}.ssjax")
    assert isinstance(batch, sj.BatchFit) and list(batch.ids) == ["a", "b", "c"]
    check_nile(batch)
    assert name == "batch" or batch.orders["q"]["a"] == 1 == batch[0].candidates["q"].max()


def mark(chunk, iterations):
    """Give a chunk's two series a count of iterations that no search would reach."""
    with zipfile.ZipFile(chunk) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    np.save(stream := io.BytesIO(), np.full(2, iterations))
    with zipfile.ZipFile(chunk, "w") as archive:
        for name, content in (members | {"iterations.npy": stream.getvalue()}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_without_fitting_its_chunks_again(name, tmp_path):
    folder = shutil.copytree(HERE / "checkpoints" / name, tmp_path / "run")
    whole = RUNS[name](folder)
    check_nile(whole)
    mark(folder / "chunk-000000000.zip", 7777)
    (folder / "chunk-000000002.zip").unlink()
    for _ in ("part is left", "old and new chunks lie side by side"):
        resumed = RUNS[name](folder)
        assert (resumed.iterations == 7777).tolist() == [True, True, False, False]
        assert resumed.status.equals(whole.status)
        assert_array_equal(resumed.params[:2], whole.params[:2])
        assert_allclose(resumed.loglike, whole.loglike, atol=1e-6)


def begun(folder, name):
    with zipfile.ZipFile(folder / "run.zip", "w") as archive:
        archive.writestr("header.json", json.dumps(HEADERS[name]))
    return folder


@pytest.mark.parametrize("name", BLANK_RUNS)
def test_each_family_knows_its_own_checkpoint(name, tmp_path):
    assert BLANK_RUNS[name](begun(tmp_path, name)).status.tolist() == ["invalid_data"]


@pytest.mark.parametrize(("name", "other"), [("airline", "level"), ("css", "options")])
def test_another_runs_checkpoint_is_refused(name, other, tmp_path):
    with pytest.raises(sj.InputError):
        BLANK_RUNS[name](begun(tmp_path, other))
