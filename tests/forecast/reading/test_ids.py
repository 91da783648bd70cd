import numpy as np
import pandas as pd
import pytest

from kanops.forecast import read_series


def orders(rows, days, products):
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "Row ID": np.arange(1, rows + 1),
            "Order Date": pd.Timestamp("2019-01-01")
            + pd.to_timedelta(random.integers(0, days, rows), "D"),
            "Product": [f"Article {k}" for k in random.integers(0, products, rows)],
            "Sales": random.gamma(2, 100, rows).round(2),
        }
    )


@pytest.mark.parametrize("sizes", [(10_000, 1400, 1800), (3000, 400, 300), (300, 90, 90)])
def test_a_products_name_does_not_split_an_orders_sheet(sizes):
    sheet = orders(*sizes)
    series = read_series(sheet, frequency="D", duplicates="sum")
    assert list(series.values) == ["Sales"]
    assert series.values["Sales"].sum() == pytest.approx(sheet["Sales"].sum())
    with pytest.raises(ValueError, match="--duplicates sum"):
        read_series(sheet)


def test_sparse_series_with_one_row_a_day_keep_their_ids():
    daily = orders(1500, 400, 20).groupby(["Order Date", "Product"], as_index=False)["Sales"].sum()
    assert len(read_series(daily).values) == 20
