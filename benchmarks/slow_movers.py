"""Detection on VN2's weekly slow movers, beside the zero-sale rule."""

import pandas as pd
from common import announce, data_folder

import shelfwise as sw
from shelfwise.diagnostics.validation import Validation

if __name__ == "__main__":
    announce()
    sales = sw.read_sales(data_folder() / "vn2/sales.csv")
    labels = sw.read_inspections(data_folder() / "vn2/in_stock.csv", values="in_stock")
    end = sales.rows["date"].max() - pd.Timedelta(weeks=8)  # the last eight weeks have no real flags
    cut = end - pd.Timedelta(weeks=52)
    training, later = sales.until(cut), sales.until(end).after(cut)
    fits = sw.ShelfHMM().fit(training, method="fast", seed=0)
    # Weeks before a first sale are flagged as out, so only series that sold in fitting are scored.
    selling = training.to_frame().query("units > 0")[["store", "product"]].drop_duplicates()
    found = {
        "hidden Markov model": sw.validate(fits, later, labels, delisted_after=999),
        "any zero sale": sw.validate(sw.rivals.ZeroSales().fit(training), later, labels),
    }
    table = pd.DataFrame({name: Validation(x.rows.merge(selling)).overall for name, x in found.items()})
    print(table.loc[["inspections", "empty", "average_precision", "brier", "f1", "power", "false_alarms"]].round(3))
