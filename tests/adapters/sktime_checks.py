"""sktime's whole `check_estimator`. It takes minutes, so it runs only when this file is named."""

import pytest
from sktime.utils.estimator_checks import check_estimator, parametrize_with_checks

from ssjax.adapters.sktime import SsjaxForecaster


# Some of sktime's series are straight lines, which a fit rightly warns of.
@pytest.mark.filterwarnings("ignore::ssjax.SsjaxWarning")
@parametrize_with_checks([SsjaxForecaster])
def test_check_estimator(obj, test_name):
    check_estimator(obj, raise_exceptions=True, tests_to_run=test_name, verbose=False)
