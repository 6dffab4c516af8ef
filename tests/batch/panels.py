"""Simulated panels for the airline model."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import ssjax as sj

AIRLINE = sj.SARIMA((0, 1, 1), (0, 1, 1, 12))
WALK = sj.SARIMA((0, 1, 0))


def airline_series(count, seed=0, shortest=50, longest=144):
    rng = np.random.default_rng(seed)
    season = np.eye(1, 13, 12)[0]
    difference = np.convolve([1, -1], np.eye(1, 13)[0] - season)
    ma = np.convolve([1, -0.4], np.eye(1, 13)[0] - 0.6 * season)
    lengths = rng.integers(shortest, longest + 1, count)
    return [100 + lfilter(ma, difference, rng.standard_normal(n)) for n in lengths]


def long_frame(series, **extra):
    """Monthly series that begin in successive months, with their rows interleaved."""
    frames = [
        pd.DataFrame(
            {
                "unique_id": f"s{at}",
                "ds": pd.date_range(f"2000-{at + 1:02d}", periods=len(y), freq="MS"),
                "y": y,
                **{name: columns[at] for name, columns in extra.items()},
            }
        )
        for at, y in enumerate(series)
    ]
    return pd.concat(frames).sort_values("ds")


def walks(count, length, freq="MS"):
    """A long frame of random walks, one after another."""
    y = np.random.default_rng(0).standard_normal((count, length)).cumsum(axis=1)
    ids = np.array([f"s{at}" for at in range(count)], object).repeat(length)
    dates = np.tile(pd.date_range("2000-01", periods=length, freq=freq), count)
    return pd.DataFrame({"unique_id": ids, "ds": dates, "y": y.ravel()})


def write_files(frame, folder, count, index=False, **options):
    """The rows in so many Parquet files, cut with no regard to the series."""
    folder.mkdir(exist_ok=True)
    for at, rows in enumerate(np.array_split(np.arange(len(frame)), count)):
        frame.iloc[rows].to_parquet(folder / f"part.{at}.parquet", index=index, **options)
    return folder


def in_order(frame):
    """A result by id, whatever type holds the ids and the text."""
    frame = frame.reset_index(drop=frame.index.name is None)
    texts = [name for name in ("unique_id", "status", "message") if name in frame]
    frame = frame.astype(dict.fromkeys(texts, str))
    return frame.sort_values("unique_id", kind="stable", ignore_index=True)
