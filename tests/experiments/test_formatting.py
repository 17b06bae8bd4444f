"""How tables and figures are set."""

import numpy as np
import pytest

from aoi_gym._utils.display import number
from aoi_gym._utils.tables import ReportTable


def test_a_wide_table_is_split_for_a_narrow_terminal():
    pieces = ReportTable(["name", "a", "b"], [["x", "1" * 20, "2" * 20]]).pieces(40)
    assert [piece.rows for piece in pieces] == [[["x", "1" * 20]], [["x", "2" * 20]]]


@pytest.mark.parametrize(
    "value, error, shown",
    [
        (8.037771, 0.0, "8.0378"),
        (8.037771, 1e-9, "8.0378"),
        (8.037771, 4e-4, "8.038"),
        (8.037771, 6e-4, "8.04"),
        (8.037771, 0.4, "8"),
        (5432.1, 55, "5430 ± 60"),
        (np.inf, np.nan, "inf"),
        (None, 0.1, "n/a"),
    ],
)
def test_the_digits_of_a_figure(value, error, shown):
    assert number(value, 4, error) == shown
