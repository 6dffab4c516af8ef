"""What the figures take and give.

Results lie above this layer, so each is described here by what is drawn of it.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Protocol, TypeAlias, TypedDict, runtime_checkable

import numpy as np
import pandas as pd

from ssjax.series.types import Data, Labelled, SupportsArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

Where: TypeAlias = "Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray | None"
"""An axes for each panel, one empty subplot to divide, or None for a new figure."""

Drawn: TypeAlias = Annotated[Any, "one matplotlib axes, or an array of them for several panels"]
"""The data settle which, so it is left unchecked, as is the result of `pyplot.subplots`."""

Selection: TypeAlias = Hashable | Iterable[Hashable]
"""A name or a position, or several. None is all of them."""


class ForecastOptions(TypedDict, total=False):
    level: float | Sequence[float] | None
    history: int | None
    series: Selection
    actual: Data | None
    color: "ColorType"
    label: str | None


class SpectrumOptions(TypedDict, total=False):
    level: float | None
    log: bool
    period: float | None
    implied: "ImpliedSpectrum | None"


class ComponentsOptions(TypedDict, total=False):
    level: float | None
    parts: bool
    series: Selection


class VolatilityOptions(TypedDict, total=False):
    history: int | None
    series: Selection


class RegimesOptions(TypedDict, total=False):
    y: Data | None
    filtered: bool


@runtime_checkable
class Forecast(Protocol):
    @property
    def mean(self) -> Labelled: ...
    @property
    def cov(self) -> SupportsArray: ...
    @property
    def history(self) -> Labelled: ...
    @property
    def point(self) -> str: ...
    def interval(self, level: float) -> tuple[Labelled, Labelled]: ...


@runtime_checkable
class Predictions(Protocol):
    """A forecast that may begin within its history."""

    @property
    def start(self) -> int: ...
    @property
    def origin(self) -> int: ...


@runtime_checkable
class Decomposition(Protocol):
    @property
    def observed(self) -> Labelled: ...
    @property
    def adjusted(self) -> Labelled: ...
    @property
    def parts(self) -> Mapping[str, Labelled]: ...
    @property
    def stderr(self) -> Any: ...


@runtime_checkable
class Volatility(Protocol):
    @property
    def std(self) -> Labelled: ...
    @property
    def cov(self) -> SupportsArray: ...
    @property
    def correlation(self) -> SupportsArray: ...
    @property
    def standardized(self) -> Labelled: ...
    @property
    def forecast(self) -> Any: ...


@runtime_checkable
class Regimes(Protocol):
    @property
    def filtered(self) -> Labelled: ...
    @property
    def smoothed(self) -> Labelled: ...
    @property
    def transition(self) -> Labelled: ...


@runtime_checkable
class Fit(Protocol):
    def diagnose(self, *, lags: int | None) -> "Draws": ...
    def decompose(self) -> Decomposition: ...
    def volatility(self) -> Volatility: ...
    def regimes(self) -> Regimes: ...


class Draws(Protocol):
    def plot(self, ax: Where = None, *, level: float, series: Selection) -> Drawn: ...


class Implied(Protocol):
    """A result of `ssjax.implied`."""

    @property
    def names(self) -> tuple[str, ...]: ...
    def summary(self) -> str: ...
    def to_frame(self) -> pd.DataFrame: ...


@runtime_checkable
class ImpliedCorrelogram(Implied, Protocol):
    @property
    def lags(self) -> np.ndarray: ...
    @property
    def values(self) -> np.ndarray: ...
    @property
    def differences(self) -> tuple[np.ndarray, ...]: ...


@runtime_checkable
class ImpliedSpectrum(Implied, Protocol):
    @property
    def frequencies(self) -> np.ndarray: ...
    @property
    def density(self) -> np.ndarray: ...
    @property
    def differences(self) -> tuple[np.ndarray, ...]: ...


@runtime_checkable
class ImpliedResponse(Implied, Protocol):
    @property
    def horizons(self) -> np.ndarray: ...
    @property
    def values(self) -> np.ndarray: ...
    @property
    def sources(self) -> tuple[str, ...]: ...
    @property
    def stderr(self) -> np.ndarray | None: ...
    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]: ...
