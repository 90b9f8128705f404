"""The calls that `ShelfFit` and `ShelfFits` share. Plain functions in `nightly`, `orders` and `store` do the work."""

from typing import Any

import pandas as pd

from shelfwise.data.errors import InputError
from shelfwise.data.files.sources import Source
from shelfwise.data.options import ReadOptions
from shelfwise.data.output import PathLike, as_path
from shelfwise.data.readers.amounts import PerSeries, Weekdays
from shelfwise.data.readers.future import FutureSource, every_label, read_coming_rows
from shelfwise.data.readers.joining import read_later
from shelfwise.data.readers.sales import SalesSource
from shelfwise.data.tables import COUNTS
from shelfwise.inference.sampling import resolve_seed
from shelfwise.models.shelf_hmm.states.filters import AlertRule
from shelfwise.retail.nightly import scoring
from shelfwise.retail.nightly.unreported import shelves_to_check
from shelfwise.retail.orders.all_shelves import order_tonight, replay_shelves
from shelfwise.retail.orders.replay import Replay
from shelfwise.retail.store.folder import PLAN, FolderInMemory, ShelfFolder, write_folder
from shelfwise.retail.store.parts import FitStore


class ShelfOperations:
    """What a retailer does every night with the fits of one product or of many."""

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
        return shelves_to_check(self.folder, night.detections, night.events, self._last_rule, margin)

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

    def keep_plan(self, plan: Source) -> None:
        """Keep coming promotions, prices and holidays with the fits, as `shelfwise plan` does.

        Every later forecast and order follows them, unless its own `future` says otherwise. They replace any earlier
        plan, and last as long as the fits' folder does, or else as long as these fits.

        Args:
            plan: A table or a file with `date`, and any of `store`, `product`, the covariates and `open`.

        >>> sales = sw.ShelfHMM().simulate(stores=2, periods=90, seed=1).sales
        >>> fit = sw.ShelfHMM().fit(sales, method="fast", seed=1)
        >>> fit.keep_plan(pd.DataFrame({"date": ["2024-04-01"], "open": [0]}))
        >>> fit.forecast(2, seed=1)["status"].tolist()
        ['on_sale', 'closed', 'on_sale', 'closed']
        """
        used = every_label(*(block.encoding.column_labels for block in self.store.blocks()))
        rows, _ = read_coming_rows(plan, used, ReadOptions.of({"like": self.store.like}))
        if self.folder is None:
            self.folder = FolderInMemory.of(self.store)
        self.folder.write_table(PLAN, rows.drop(columns=list(COUNTS), errors="ignore"))

    def to_folder(self, path: PathLike) -> None:
        """Write a fits folder, from which `shelfwise score` or `sw.load(path).score` carries on from the fitted sales.

        Args:
            path: Where. Any fits that were there are replaced.

        >>> sales = sw.ShelfHMM().simulate(stores=3, periods=90, seed=1).sales
        >>> sw.ShelfHMM().fit(sales, method="fast", seed=1).to_folder("fits")
        """
        write_folder(self.store, as_path(path), None if self.folder is None else self.folder.read_table(PLAN))

    def orders(
        self,
        stock: Source,
        *,
        lead_time: PerSeries | None = None,
        review: PerSeries = 1,
        holding: PerSeries | None = None,
        shortage: PerSeries | None = None,
        target: PerSeries | None = None,
        pack: PerSeries = 1,
        minimum: PerSeries = 0,
        order_days: Weekdays | None = None,
        delivery_days: Weekdays | None = None,
        shelf_life: PerSeries | None = None,
        waste: PerSeries = 0,
        counted: bool = False,
        future: FutureSource | None = None,
        sales: SalesSource | None = None,
        seed: int | None = None,
        progress: bool = False,
        cores: int | None = None,
    ) -> pd.DataFrame:
        """Give tonight's order for each shelf, from the paths of `forecast` and the stock on hand and on its way.

        An order covers the periods from its arrival to the next one's. Fits by the hour count in days. Each setting is
        a number, a mapping by product, or a table with `product` or `store` or both and a column of its name.

        Args:
            stock: A table or a file with `store`, `product`, `on_hand`, and `due_1`, `due_2`, ... for what arrives at
                the start of each coming period. It may also have dated deliveries, `reserved`, `expires`, `listed`,
                `date`, and each shelf's own `pack`, `minimum`, `lead_time` and weekdays. `docs/orders.md` has them all.
            lead_time: How many whole periods pass before the order arrives. With 0 it is there tomorrow morning.
            review: How many periods there are from this order to the next, at least.
            holding: What a unit costs that is left at the end of a period. It is charged until it sells or expires.
            shortage: What a unit of demand costs that is not met.
            target: The fill rate to meet. With it, the costs are only reported.
            pack: An order is a multiple of this.
            minimum: The fewest units that can be ordered at all.
            order_days: The weekdays on whose nights an order can be placed, as in "Sun,Wed". By default all.
            delivery_days: The weekdays on which one can arrive. It also waits while the store is closed.
            shelf_life: In how many periods a unit can be sold, counting that of its arrival. By default it keeps.
            waste: What a unit costs that expires.
            counted: Whether `on_hand` is certain. If not, it is doubted as far as the shelf is probably empty, and the
                last figure of a fitted stock book gives way to the posterior of the true stock.
            future: Coming prices, promotions and other covariates, as for `forecast`.
            sales: Sales after those fitted or scored, to take in first.
            seed: The same whole number gives the same result. None takes a fresh one.
            progress: Whether to show a progress bar.
            cores: How many to use, given some hundreds of series. By default all that this process may.

        Returns:
            `store`, `product`, the `order` in units, and when it `arrives`. Over the periods that it covers, the
            expected `demand`, units `lost`, `fill_rate`, stock `left` at the end, and `cost`; and its expected `waste`.
            `lower_bound` says that the fit could not see shelves sell out, so demand may be higher. Then `converged`,
            and a `note` for any shelf that needs a look. One that has no fit or no stock figure, or has stopped selling
            everywhere, has no order. Last comes the expected stock `on_hand`.

        >>> sales = sw.ShelfHMM().simulate(stores=2, periods=90, seed=1).sales
        >>> fit = sw.ShelfHMM().fit(sales, method="fast", seed=1)
        >>> stock = sales.series.assign(on_hand=[0, 200], due_1=6)
        >>> fit.orders(stock, lead_time=1, target=0.95, pack=12, seed=1)[["store", "order"]]
             store  order
        0  store_1   12.0
        1  store_2    0.0
        """
        times: dict[str, Any] = {"lead_time": lead_time, "review": review, "pack": pack, "shelf_life": shelf_life}
        times |= {"minimum": minimum, "order_days": order_days, "delivery_days": delivery_days}
        costs = {"holding": holding, "shortage": shortage, "waste": waste, "target": target}
        running: dict[str, Any] = {"seed": seed, "progress": progress, "cores": cores}
        found = order_tonight(
            self.store, self.folder, stock, times | costs, counted=counted, future=future, sales=sales, **running
        )
        return found.orders

    def replay_orders(
        self, sales: SalesSource, stock: Source, *, seed: int | None = None, progress: bool = True, **settings: Any
    ) -> Replay:
        """Run `orders` through later sales, which stand for demand, to see what the orders would have done.

        At each review the forecast sees only what the replayed shelves have sold, and with a book what they had.
        It knows the coming covariates. Nothing is fitted again, and the fits do not change.

        Args:
            sales: Of the periods after those fitted. Where real shelves were empty, the replay sees too little demand.
            stock: At the start, as for `orders`.
            seed: The same whole number gives the same result. None takes a fresh one.
            progress: Whether to show a progress bar.
            **settings: `lead_time` and the other settings of `orders`.

        Returns:
            A `Replay`, with a row for each shelf and period in `periods`, and their `totals`.

        >>> sales = sw.ShelfHMM().simulate(stores=2, periods=90, seed=1).sales
        >>> fit, later = sw.ShelfHMM().fit(sales.until("2024-03-25"), method="fast", seed=1), sales.after("2024-03-25")
        >>> stock = sales.series.assign(on_hand=30)
        >>> len(fit.replay_orders(later, stock, lead_time=0, target=0.95, seed=1, progress=False).periods)
        10
        """
        return replay_shelves(self.store, sales, stock, settings, resolve_seed(seed), progress)
