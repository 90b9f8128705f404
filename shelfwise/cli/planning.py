"""The commands that plan audits and reorder points."""

from argparse import Namespace

from shelfwise.cli.inputs import is_fits, read_beside_sales, running, shelf_fits, whole_sales
from shelfwise.cli.messages import INCOMPLETE, LOWER_BOUND, as_flags
from shelfwise.data.activity import stale_stores
from shelfwise.data.output import rounded, write_csv
from shelfwise.data.readers.amounts import per_series
from shelfwise.data.readers.inspections import read_audits, read_inspections, read_probabilities
from shelfwise.inference.sampling import require_whole
from shelfwise.inference.summaries import require_share


def audit(arguments: Namespace) -> int:
    from shelfwise.models.audit import ZeroSalesAudit

    sales, out, audits = whole_sales(arguments), arguments.out, None
    money = {"cost": arguments.cost, "margin": arguments.margin}
    # Everything is checked before the fit, which may be long.
    for name, given in money.items():
        per_series(sales.series, name, given, like=sales)
    for name, least in (("budget", 0), ("horizon", 1)):
        if getattr(arguments, name) is not None:
            require_whole(f"--{name}", getattr(arguments, name), least)
    if arguments.audits is not None:
        audits = read_beside_sales(read_audits, arguments.audits, sales.reading)
    probabilities = arguments.probabilities and read_probabilities(arguments.probabilities, sales)
    if arguments.prior_oos is not None:
        require_share("--prior-oos", arguments.prior_oos)
    pool = None if arguments.pool == "none" else arguments.pool
    model = ZeroSalesAudit(formula=arguments.formula or "auto", prior_oos=arguments.prior_oos, pool=pool)
    fit = model.fit(audits, sales=sales, method=arguments.method, **running(arguments))
    visits = fit.visits(sales, **money, budget=arguments.budget, horizon=arguments.horizon, probabilities=probabilities)
    write_csv(out / "visits.csv", rounded(visits).assign(converged=fit.converged), sales.calendar.date_format)
    write_csv(out / "stale.csv", stale_stores(sales.activity, sales.calendar), sales.calendar.date_format)
    fit.save(out / "audit.nc")
    saving = visits["expected_saving"].sum()
    print(
        f"{len(visits):,} of {len(sales.series):,} shelves are worth a visit, for an expected saving of {saving:,.2f}."
    )
    if probabilities is None:
        fixed = f", with P(OOS) = {fit.data.prior_oos:g}" if fit.data.prior_oos else ""
        print(f"The chances are by the {fit.data.formula} formula{fixed}.")
    if audits is not None:
        print(f"{fit.hit_rate()['hit_rate'].item():.0%} of {len(audits):,} past audits found an empty shelf.")
    print(f"Written to {out / 'visits.csv'}")
    return 0


def reorder(arguments: Namespace) -> int:
    from shelfwise.models.fill_rate import Demand
    from shelfwise.models.fill_rate.coming import last_period
    from shelfwise.models.fill_rate.profiles import forecast_means
    from shelfwise.models.fill_rate.settings import checked_settings

    sales, out, inspections = whole_sales(arguments), arguments.out, None
    names = ("target", "order_up_to", "holding", "order_cost", "lead_time", "lead_time_sd", "review", "pack")
    settings = {name: getattr(arguments, name) for name in (*names, "open_orders", "stock", "on_order")}
    if str(settings["open_orders"]).lower() in ("any", "none"):
        settings["open_orders"] = None
    forecast, last = arguments.forecast, int(sales.calendar.number(sales.rows["date"]).max())
    if forecast is not None and is_fits(forecast):
        forecast = shelf_fits(forecast, out)
        last = last_period(forecast)
    elif forecast is not None:
        forecast_means(forecast, sales.series, sales.calendar)
    like = sales.reading.conventions
    checked_settings(sales.series, sales.calendar, last, arguments.lead_time_unit, like, **settings)
    if arguments.probability is not None:
        require_share("--probability", arguments.probability)
    if arguments.inspections is not None:
        inspections = read_beside_sales(read_inspections, arguments.inspections, sales.reading)
    model = Demand(arguments.distribution, stockouts=arguments.stockouts)
    fit = model.fit(
        sales,
        inspections=inspections,
        probabilities=arguments.probabilities,
        method=arguments.method,
        **running(arguments),
    )
    settings |= {name: getattr(arguments, name) for name in ("lead_time_unit", "weekdays", "steady", "probability")}
    policies = fit.reorder(**settings, forecast=forecast, **running(arguments))
    policies.insert(policies.columns.get_loc("note") + 1, "converged", fit.converged)
    findings = policies["advice"].str.partition(" If ")[0]  # what to do about them is said once, below
    is_lower_bound = fit.data.facts["lower_bound"]
    exact = policies.filter(regex="unit_size|_weighed")  # a step may be a few grams
    write_csv(out / "policies.csv", rounded(policies).assign(**exact, advice=findings, lower_bound=is_lower_bound))
    fit.save(out / "demand.nc")
    print(f"Stockouts in the sales: {fit.describe()['stockouts']}.")
    if is_lower_bound:
        print(f"{LOWER_BOUND} The policies may then miss their target.")
    given = arguments.probabilities
    if given and given.name == "probabilities.csv" and (better := given.with_name("demand.csv")).is_file():
        print(f"These probabilities use no later sales. Those in {better} do, and are the better ones to give.")
    print(f"Set {policies['reorder_point'].count():,} of {len(policies):,} policies.")
    if delisted := policies["possibly_delisted"].sum():
        print(f"{delisted:,} series are possibly delisted, and marked so: check them before ordering.")
    if len(costly := policies[policies["advice"] != ""]):
        first = "For {product!r} in {store!r}: {advice}".format_map(costly.iloc[0])
        print(f"{len(costly):,} series would do better with several orders open. {as_flags(first)}")
    if "order_now" in policies:
        print(f"Order now: {policies['order_now'].sum():,} units of {(policies['order_now'] > 0).sum():,} series.")
    if arguments.unit_size:
        print(f"A unit is a step of {arguments.unit_size:g}. The columns that end in _weighed are in the file's unit.")
    unit = (arguments.lead_time_unit or "periods").replace("periods", sales.calendar.noun).removesuffix("s")
    print(f"Lead times are by the {unit}, and demand by the {sales.calendar.noun}. Written to {out / 'policies.csv'}")
    return INCOMPLETE if (policies["note"] != "").any() else 0
