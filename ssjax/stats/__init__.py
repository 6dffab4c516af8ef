"""Descriptive statistics, spectra and tests, in NumPy and SciPy."""

# The modules write `scipy.signal.lfilter` and so on in full, as SciPy then loads a subpackage at
# its first use. Loading them all takes a second, which `Fit.diagnose` and `auto_sarima` would pay.

from ssjax.stats._cointegration import (
    LeadsAndLags,
    engle_granger,
    leads_and_lags,
    phillips_ouliaris,
)
from ssjax.stats._correlation import (
    Autocorrelation,
    CrossCorrelation,
    PartialAutocorrelation,
    acf,
    ccf,
    pacf,
)
from ssjax.stats._cross_spectrum import CrossSpectrum, SpectralResponse, cross_spectrum
from ssjax.stats._descriptive import (
    BoxCoxChoice,
    Description,
    RangeMean,
    boxcox_power,
    describe,
    range_mean,
)
from ssjax.stats._diagnostics import Diagnostics
from ssjax.stats._extended_acf import ExtendedAutocorrelation, eacf
from ssjax.stats._filtering import TransferEstimates, prewhiten, transfer_estimates, transfer_filter
from ssjax.stats._fractional import FractionalIntegration, fractional_difference, gph
from ssjax.stats._gmm import GMM, gmm
from ssjax.stats._goodness import Goodness, goodness_of_fit
from ssjax.stats._input_correlation import InputCorrelation
from ssjax.stats._johansen import Johansen, RestrictionTest, johansen
from ssjax.stats._least_squares import LeastSquares, ols
from ssjax.stats._multivariate import (
    CorrelationMatrices,
    MultiplePartialAutocorrelation,
    PartialAutoregression,
    PartialLagCorrelation,
    correlation_matrices,
    multiple_pacf,
    partial_autoregression,
    partial_lag_correlation,
)
from ssjax.stats._newey_west import LongRunCovariance, newey_west
from ssjax.stats._null_distributions import TabulatedStatistic
from ssjax.stats._reduced_rank import ErrorCorrectionEstimate
from ssjax.stats._residual_tests import (
    ArchLM,
    Heteroscedasticity,
    JarqueBera,
    LjungBox,
    arch_lm,
    heteroscedasticity,
    jarque_bera,
    ljung_box,
)
from ssjax.stats._seasonal_strength import seasonal_strength
from ssjax.stats._spectrum import Spectrum, periodogram, spectrum
from ssjax.stats._transforms import boxcox, difference, inverse_boxcox, lagged, undifference
from ssjax.stats._unit_roots import KPSS, DickeyFuller, PhillipsPerron, adf, kpss, phillips_perron
from ssjax.stats._wald import WaldTest, wald

__all__ = [
    "GMM",
    "KPSS",
    "ArchLM",
    "Autocorrelation",
    "BoxCoxChoice",
    "CorrelationMatrices",
    "CrossCorrelation",
    "CrossSpectrum",
    "Description",
    "Diagnostics",
    "DickeyFuller",
    "ErrorCorrectionEstimate",
    "ExtendedAutocorrelation",
    "FractionalIntegration",
    "Goodness",
    "Heteroscedasticity",
    "InputCorrelation",
    "JarqueBera",
    "Johansen",
    "LeadsAndLags",
    "LeastSquares",
    "LjungBox",
    "LongRunCovariance",
    "MultiplePartialAutocorrelation",
    "PartialAutocorrelation",
    "PartialAutoregression",
    "PartialLagCorrelation",
    "PhillipsPerron",
    "RangeMean",
    "RestrictionTest",
    "SpectralResponse",
    "Spectrum",
    "TabulatedStatistic",
    "TransferEstimates",
    "WaldTest",
    "acf",
    "adf",
    "arch_lm",
    "boxcox",
    "boxcox_power",
    "ccf",
    "correlation_matrices",
    "cross_spectrum",
    "describe",
    "difference",
    "eacf",
    "engle_granger",
    "fractional_difference",
    "gmm",
    "goodness_of_fit",
    "gph",
    "heteroscedasticity",
    "inverse_boxcox",
    "jarque_bera",
    "johansen",
    "kpss",
    "lagged",
    "leads_and_lags",
    "ljung_box",
    "multiple_pacf",
    "newey_west",
    "ols",
    "pacf",
    "partial_autoregression",
    "partial_lag_correlation",
    "periodogram",
    "phillips_ouliaris",
    "phillips_perron",
    "prewhiten",
    "range_mean",
    "seasonal_strength",
    "spectrum",
    "transfer_estimates",
    "transfer_filter",
    "undifference",
    "wald",
]
