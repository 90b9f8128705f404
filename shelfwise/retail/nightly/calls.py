"""The calls by which the fits of one product or many are scored night by night."""

import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.output import PathLike, as_path
from shelfwise.data.readers.amounts import PerSeries, per_series
from shelfwise.data.readers.joining import read_later
from shelfwise.data.readers.sales import SalesSource
from shelfwise.models.shelf_hmm.states.filters import AlertRule, stacked
from shelfwise.models.shelf_hmm.states.today import current, todays_list, unit_values
from shelfwise.retail.nightly import scoring
from shelfwise.retail.nightly.unreported import UNREPORTED, last_known
from shelfwise.retail.store.files import sole_use
from shelfwise.retail.store.folder import FolderInMemory, ShelfFolder
from shelfwise.retail.store.parts import FitStore
from shelfwise.retail.store.pooled import PooledFits


class Scoring:
    folder: ShelfFolder | None = None  # where the filters stand
    _last_rule = AlertRule()  # of the latest `score`

    @property
    def store(self) -> FitStore:
        raise NotImplementedError

    def score(
        self,
        sales: SalesSource,
        *,
        threshold: float | str = 0.5,
        delisted_after: int | None = None,
        budget: float | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> scoring.Scored:
        """Score new periods as `shelfwise score` does, without fitting.

        The filters move on, so the next call continues from here: in the fits' folder if they have one, and else in
        memory. `detect` changes nothing.

        Args:
            sales: The new rows, and any late or corrected ones.
            threshold: The probability above which to alert, or "most_likely" for the paper's rule.
            delisted_after: How many periods of zeros put a product out of season: by default 28 days, 26 weeks or 12
                months.
            budget: Raises the threshold until at most so many shelves a day have an alert.
            cores: How many to use. By default all that this process may.
            progress: Whether to show a progress bar.

        Returns:
            Three tables: `detections`, as from `detect`; `long_runs` of zeros; and `events`, such as a corrected row or
            a new store, with `store`, `product`, `event` and `date`.

        >>> sales = sw.ShelfHMM().simulate(stores=3, periods=90, seed=1).sales
        >>> fit = sw.ShelfHMM().fit(sales.until("2024-03-29"), method="fast", seed=1)
        >>> len(fit.score(sales.after("2024-03-29"), cores=1, progress=False).detections)
        3
        """
        rule = AlertRule.checked(threshold, delisted_after, budget)
        if self.folder is None:
            self.folder = FolderInMemory.of(self.store)
        later = read_later(sales, self.folder.calendar, **self.folder.reading_options)
        self._last_rule = rule._replace(schedule=later.schedule)
        return scoring.score(self.folder, later, rule, cores=cores, progress=progress)

    def today(self, night: scoring.Scored, *, margin: PerSeries | None = None) -> pd.DataFrame:
        """List each store's shelves that have an alert at the end of a night, as in `today.csv`.

        A shelf whose store did not report keeps its last alert, under that alert's `date`.

        Args:
            night: What `score` gave.
            margin: On one unit: a number, a mapping by product, or a table. Without it, money is revenue.

        Returns:
            The columns of `Report.today`.

        >>> sales = sw.ShelfHMM().simulate(stores=3, periods=105, seed=1).sales
        >>> fit = sw.ShelfHMM().fit(sales.until("2024-04-13"), method="fast", seed=1)
        >>> list(fit.today(fit.score(sales.after("2024-04-13"), cores=1, progress=False)))[:4]
        ['store', 'product', 'cause', 'since']
        """
        if self.folder is None:
            raise InputError("No night has been scored. Call score first, or use sw.report(fits).today.")
        rows = current(night.detections, night.detections["date"].max())
        unreported = night.events[night.events["event"].isin(UNREPORTED)]
        if len(unreported):
            earlier = last_known(self.folder.current(), unreported, self._last_rule)
            rows = stacked([*earlier, rows]).drop_duplicates(["store", "product"], keep="last")
        rows = rows.query("alert")
        if margin is not None and len(rows):
            like = self.folder.reading_options.get("like", {})
            rows = rows.assign(margin=per_series(rows[["store", "product"]], "margin", margin, like=like))
        return todays_list(rows.assign(unit_value=unit_values(rows)[0]), self.folder.calendar.trading_days)

    def undo(self) -> str:
        """Take back the last `score` that changed the filters, as `shelfwise undo` does. Up to three can be, in turn.

        Returns:
            Which file and dates that was of.

        >>> sales = sw.ShelfHMM().simulate(stores=3, periods=90, seed=1).sales
        >>> fit = sw.ShelfHMM().fit(sales.until("2024-03-29"), method="fast", seed=1)
        >>> night = fit.score(sales.after("2024-03-29"), cores=1, progress=False)
        >>> fit.undo()
        'simulated sales, 2024-03-30 to 2024-03-30'
        """
        if self.folder is None:
            raise InputError("There is no night to take back, since none has been scored.")
        with self.folder.undoing() as night:
            return night

    def to_folder(self, path: PathLike) -> None:
        """Write a fits folder, from which `shelfwise score` or `sw.load(path).score` carries on from the fitted sales.

        Args:
            path: Where. Any fits that were there are replaced.

        >>> sales = sw.ShelfHMM().simulate(stores=3, periods=90, seed=1).sales
        >>> sw.ShelfHMM().fit(sales, method="fast", seed=1).to_folder("fits")
        """
        fits = self.store
        for part in fits.parts():
            if not isinstance(part, PooledFits) and part.data.changes == "given likelihood":
                raise InputError(
                    f"A folder cannot hold the pm.Model of {part.name}. Unless it has a variable by date, call score "
                    "on this fit itself, or make the change in the define of a subclass."
                )
        folder = ShelfFolder.new(as_path(path), fits.like.calendar)
        folder.path.mkdir(parents=True, exist_ok=True)
        with sole_use(folder.path):
            folder.start_filters(fits)
            for part in fits.parts():
                folder.keep_part(part)
            folder.index["products"] = dict(sorted(folder.summaries.items()))
            folder.keep_calibration(fits.calibration())
            folder.keep_chain(fits.chain())
            folder.commit()
