"""The commands about customers who switch: where they go, and a season's order that allows for them."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from shelfwise.cli.arguments import reading_options
from shelfwise.cli.inputs import is_fits, require_folder, running, say_assumptions, shelf_fits
from shelfwise.cli.messages import LOWER_BOUND, say
from shelfwise.data.errors import InputError
from shelfwise.data.output import rounded, write_csv
from shelfwise.data.progress import tracked
from shelfwise.data.readers.amounts import per_series
from shelfwise.data.readers.category import Category, read_category
from shelfwise.retail.loading import load

_MOST_PRODUCTS, _MOST_SHELVES, _MOST_SHOCKS = 100, 150, 2000
_DRAWS = 100


def _table(arguments: Namespace) -> Category:
    require_folder(arguments.out)
    table = read_category(arguments.source, **reading_options(arguments))
    say_assumptions(table.reading)
    return table


def _category_rows(arguments: Namespace, every: pd.DataFrame) -> pd.DataFrame:
    if arguments.category is not None:
        labels = every.get("category", pd.Series(np.nan, every.index))
        labels = labels.dropna().astype(str).str.removesuffix(".0")  # a code may have been read as a number
        if not len(chosen := labels.index[labels == arguments.category]):
            known = ", ".join(labels.unique()[:10]) or "none, for want of a column 'category'"
            raise InputError(f"{arguments.source}: there is no category {arguments.category!r}. There are: {known}.")
        every = every[every["product"].isin(every.loc[chosen, "product"])]
    elif arguments.products is not None:
        for name in sorted({*arguments.products} - {*every["product"]}):
            raise InputError(f"{arguments.source}: there is no product {name!r}. Check --products.")
        every = every[every["product"].isin(arguments.products)]
    if (count := every["product"].nunique()) > _MOST_PRODUCTS:
        raise InputError(f"{arguments.source}: {count:,} products are too many. Choose a --category or --products.")
    return every


def substitution(arguments: Namespace) -> int:
    from shelfwise.models.substitution import SubstitutionLogit

    source: Any = shelf_fits(arguments.source, arguments.out) if is_fits(arguments.source) else _table(arguments)
    tables = [fit.sales for fit in source.values()] if is_fits(arguments.source) else [source]
    every, out = pd.concat([x.to_frame() for x in tables], ignore_index=True), arguments.out
    rows, products = _category_rows(arguments, every), every[["product"]].drop_duplicates(ignore_index=True)
    if arguments.margin is not None:  # before the fit, which may be long
        products["margin"] = per_series(products, "margin", arguments.margin, like=tables[0])
    # Each store has its own liking for each product, unless that makes too many parameters.
    is_small = rows["store"].nunique() * rows["product"].nunique() <= _MOST_SHELVES
    model = SubstitutionLogit(
        fixed=["purchase", "product", *["store"] * (not is_small), *arguments.covariates],
        store_traits=["store"] * is_small,
        nests=arguments.nests or "purchase",
        shocks=len(rows) <= _MOST_SHOCKS if arguments.shocks is None else arguments.shocks,
    )
    options, chosen = {"draws": arguments.draws, **running(arguments)}, list(rows["product"].unique())
    fit = (
        model.fit_imputed(source, products=chosen, imputations=arguments.imputations, **options)
        if is_fits(arguments.source) or "customers" not in rows
        else model.fit(Category(rows, reading=tables[0].reading), **options)
    )
    fit.save(out / "substitution.nc")

    outcomes = fit.outcomes(draws=_DRAWS, seed=arguments.seed, progress=not arguments.quiet)
    moves = outcomes.second_choices().query("product != bought")
    found = {
        "second_choices": moves.sort_values(["product", "mean"], ascending=[True, False]),
        "lost": outcomes.lost_sales(["store", "product"]),
    }
    if arguments.margin is not None:
        costs = products.merge(outcomes.net_cost(products).drop(columns="margin"), how="left")
        found["net_cost"] = costs.fillna({"net_cost": costs["margin"]})  # so that it serves the whole range
    for name, table in found.items():
        write_csv(out / f"{name}.csv", rounded(table).assign(converged=fit.converged))
    if is_fits(arguments.source):
        lifts = outcomes.neighbour_lift().round({"neighbour_lift": 3})
        sales = every.drop(columns="neighbour_lift", errors="ignore").merge(lifts, how="left")
        write_csv(out / "sales_with_lift.csv", sales, tables[0].calendar.date_format)
    lost, wanted = outcomes.lost_sales([]).iloc[0], outcomes.demand([])["mean"].item()
    print(f"Fitted {len(outcomes.products)} products in {rows['store'].nunique():,} stores.")
    print(f"Of a missing product's customers, {outcomes.net_cost(1)['kept'].mean():.0%} buy another, on average.")
    print(f"{lost['mean']:,.0f} sales were lost ({lost['lower']:,.0f} to {lost['upper']:,.0f}), of {wanted:,.0f}.")
    if not model.shocks:
        print("Without --shocks these intervals are too narrow, if demand moves by more than chance.")
    print(f"Written to {out}")
    return 0


def season(arguments: Namespace) -> int:
    money = {name: getattr(arguments, name) for name in ("price", "wholesale", "clearance", "holding", "backlog_cost")}
    orders = _from_fits(arguments, money) if is_fits(arguments.source) else _from_seasons(arguments, money)
    write_csv(path := arguments.out / "season.csv", rounded(orders))
    units, profit = orders[["quantity", "profit"]].sum()
    print(f"Order {units:,.0f} units for {len(orders):,} shelves, for an expected profit of {profit:,.2f}.")
    if doubtful := (~orders["converged"]).sum():
        say(f"warning: {doubtful:,} orders rest on a fit that had not converged. season.csv marks them.")
    print(f"Written to {path}")
    return 0


def _terms(shelves: pd.DataFrame, money: dict[str, Any], like: Any) -> pd.DataFrame:
    from shelfwise.models.newsvendor.network import checked_terms

    limits: dict[str, Any] = {"clearance": {"least": -1e18}}
    found = {name: per_series(shelves, name, x, like=like, **limits.get(name, {})) for name, x in money.items()}
    return checked_terms(shelves.assign(**found))


def _from_seasons(arguments: Namespace, money: dict[str, Any]) -> pd.DataFrame:
    from shelfwise.models.newsvendor import SeasonSales

    for name in ("periods", "future", "substitution", "backlog"):
        if getattr(arguments, name) is not None:
            raise InputError(f"--{name} goes with fits. Past seasons show the season's length and the switching.")
    table = _table(arguments)
    _terms(table.to_frame()[["store", "product"]].drop_duplicates(), money, None)  # before the fit
    fit = SeasonSales().fit(table, **running(arguments))
    fit.save(arguments.out / "season.nc")
    orders = fit.best_orders(**money, seed=arguments.seed)
    return orders.assign(quantity=orders["quantity"].round(), converged=fit.converged)


def _from_fits(arguments: Namespace, money: dict[str, Any]) -> pd.DataFrame:
    from shelfwise.models.newsvendor import NewsvendorNetwork
    from shelfwise.models.substitution.answers import Answering

    fits, progress = shelf_fits(arguments.source, arguments.out), not arguments.quiet
    if (coming := arguments.future or arguments.periods) is None:
        raise InputError("Say how long the season is, with --periods or --future.")
    choices: Any = arguments.substitution and load(arguments.substitution)
    if arguments.substitution is not None and not isinstance(choices, Answering):
        raise InputError(f"{arguments.substitution}: this is no fit of the substitution model. Give substitution.nc.")
    paths = fits.paths(coming, None, arguments.seed, progress, arguments.cores, **reading_options(arguments))
    demand = {(x.store, x.product): xr.DataArray(x.paths.demand.sum(axis=1), dims="draw") for x in paths}
    first, shelves = next(iter(fits.values())), pd.DataFrame(list(demand), columns=["store", "product"])
    terms = _terms(shelves, {**money, "backlog": arguments.backlog or 0}, first.sales)
    is_joined, switching = np.zeros(len(terms), bool), None
    converged = terms["product"].map(fits.verdicts().set_index("product")["converged"])
    if arguments.substitution is not None:
        switching = choices.outcomes(draws=_DRAWS, seed=arguments.seed, progress=progress).second_choice_draws
        if not (is_joined := terms["product"].isin(switching["product"].values).to_numpy()).any():
            raise InputError(f"{arguments.substitution}: none of its products is among the fits. Check both.")
        converged &= choices.converged | ~is_joined
    groups, found = terms.groupby(["store", np.where(is_joined, -1, terms.index)]), []
    for (_, alone), own in tracked(groups, len(groups), "Ordering", progress):
        wanted = [demand[x] for x in own[["store", "product"]].itertuples(index=False, name=None)]
        found.append(NewsvendorNetwork(own, switching if alone < 0 else None).best_orders(wanted).set_axis(own.index))
    if first.demand_is_lower_bound:
        print(f"{LOWER_BOUND} The orders may then be too small.")
    return pd.concat(found).sort_index().assign(converged=converged)
