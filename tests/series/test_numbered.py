"""Named columns answer to their numbers as a plain frame's do."""

import numpy as np
import pandas as pd
import pytest

from ssjax.series.numbered import numbered

VALUES = np.arange(12.0).reshape(4, 3)


@pytest.mark.parametrize(
    "read",
    [
        lambda x: x[0],
        lambda x: x.loc[:, 1],
        lambda x: x.at[2, 1],
        lambda x: x.loc[:, 0:1],
        lambda x: x[[1, 2]][1],
        lambda x: x.iloc[-1].loc[2],
        lambda x: np.sqrt(x.tail(2))[1],
        lambda x: x.drop(columns=0),
        lambda x: x.assign(more=1.0)[[2, 0]],
        lambda x: x.reset_index()[1],
    ],
)
def test_numbers_find_the_same_values(read):
    named = pd.DataFrame(VALUES, columns=numbered("abc"))
    np.testing.assert_array_equal(read(named), read(pd.DataFrame(VALUES)))


def test_names_are_shown_and_a_dropped_number_is_not_another_column():
    named = pd.DataFrame(VALUES, columns=numbered("abc"))
    assert list(named[[2, "a"]]) == ["c", "a"]
    with pytest.raises(KeyError):
        named[["b", "c"]][0]
