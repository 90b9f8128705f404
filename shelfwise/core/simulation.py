"""What the models' simulators share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from shelfwise.data.tables import KEYS
from shelfwise.inference.sampling import require_whole


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data and what lay behind it.

    Attributes:
        data: What the model's `fit` takes.
        truth: What the records would not show, such as each period's demand.
        parameters: The values that it was simulated from, by name.
    """

    data: Any  # what the model's `fit` takes
    truth: pd.DataFrame  # what the records would not show
    parameters: Mapping[str, Any]  # under the posterior's names


def simulated_rows(stores: int, products: int, periods: int, frequency: str = "D") -> pd.DataFrame:
    """`date`, `store` and `product` for a simulator, in order of product, store and date."""
    for name, count in {"stores": stores, "products": products, "periods": periods}.items():
        require_whole(name, count, 1)
    levels = {
        "product": [f"product_{n + 1:0{len(str(products))}}" for n in range(products)],
        "store": [f"store_{n + 1:0{len(str(stores))}}" for n in range(stores)],
        "date": pd.date_range("2024-01-01", periods=periods, freq=frequency).astype("datetime64[ns]"),
    }
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)[KEYS]
