import os
from pathlib import Path

import pytest
from hypothesis import settings

import shelfwise as sw
from tests.compiling import keep_compiling_quick

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
keep_compiling_quick()

# For `make quick`: the files and folders that, once warm, need little compiling or sampling
QUICK = (
    "cli/test_planning.py",
    "cli/test_score.py",
    "data",
    "diagnostics/test_validation.py",
    "distributions/test_counts.py",
    "inference/test_forward.py",
    "inference/test_many.py",
    "inference/test_mixing.py",
    "inference/test_modes.py",
    "inference/test_pooling.py",
    "models/audit/test_formulas.py",
    "models/fill_rate/test_fill_rate.py",
    "models/fill_rate/test_ordering.py",
    "models/newsvendor/test_profit.py",
    "models/shelf_hmm/test_chains.py",
    "models/shelf_hmm/test_results.py",
    "models/shelf_hmm/test_rivals.py",
    "models/shelf_hmm/test_saving.py",
    "models/substitution/test_outcomes.py",
    "released",
)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    quick = [Path(__file__).parent / name for name in QUICK]
    for item in items:
        if any(map(item.path.is_relative_to, quick)):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("SHELFWISE_DATA")
    if not folder:
        pytest.skip("SHELFWISE_DATA does not name the folder of public data sets")
    return Path(folder)


@pytest.fixture(scope="session")
def simulated():
    """One product in four stores, from 2024-01-01 to 2024-05-29."""
    return sw.ShelfHMM().simulate(stores=4, periods=150, mean_sales=8, seed=1)


@pytest.fixture(scope="session")
def cut():
    return "2024-04-29"


@pytest.fixture(scope="session")
def fast_fit(simulated, cut):
    return sw.ShelfHMM().fit(simulated.sales.until(cut), method="fast", seed=1)


@pytest.fixture(scope="session")
def nuts_fit(simulated, cut):
    return sw.ShelfHMM().fit(simulated.sales.until(cut), seed=1, progress=False)


@pytest.fixture(scope="session")
def audited():
    """Four shelves with w = 0.04, p = 0.4 and r = 0.85, audited after one to eight zeros."""
    return sw.ZeroSalesAudit().simulate(periods=1500, seed=1)


@pytest.fixture(scope="session")
def audit_fit(audited):
    return sw.ZeroSalesAudit(pool=None).fit(audited.data, sales=audited.sales, seed=1, progress=False)


@pytest.fixture(scope="session")
def logit():
    return sw.SubstitutionLogit(fixed=["brand_1", "price"], random=["purchase"])


@pytest.fixture(scope="session")
def category(logit):
    """Four products in four stores, of which about a third sell out each day."""
    return logit.simulate(
        products=4, stores=4, periods=15, customers=(40, 80), stock=12, means={"purchase": -2.5}, seed=1
    )


@pytest.fixture(scope="session")
def logit_fit(logit, category):
    return logit.fit(category.data, tune=300, seed=1, progress=False)


@pytest.fixture(scope="session")
def stocked():
    """Eight series, whose stock runs out on about 40% of days."""
    return sw.Demand().simulate(seed=1)


@pytest.fixture(scope="session")
def demand_fit(stocked):
    return sw.Demand().fit(stocked.data, seed=1, progress=False)


@pytest.fixture(scope="session")
def curve():
    return sw.FillRateCorrection().simulate(seed=1)


@pytest.fixture(scope="session")
def correction_fit(curve):
    return sw.FillRateCorrection("state_dependent").fit(curve.data, seed=1, progress=False)


@pytest.fixture(scope="session")
def surveyed():
    return sw.StockoutResponse().simulate(seed=1)


@pytest.fixture(scope="session")
def response_fit(surveyed):
    return sw.StockoutResponse().fit(surveyed.data, seed=1, progress=False)


@pytest.fixture(scope="session")
def seasons():
    """Four shelves with a mean demand of 350, of which over half sell out."""
    return sw.SeasonSales().simulate(seed=1)


@pytest.fixture(scope="session")
def season_fit(seasons):
    return sw.SeasonSales().fit(seasons.data, seed=1, progress=False)


@pytest.fixture(scope="session")
def correlated_model():
    """Unusual in several ways at once, since each such model costs a compilation."""
    return sw.ShelfHMM(
        2,
        covariates=["price"],
        covariance="full",
        priors={
            "level": sw.Prior("StudentT", nu=4, mu=-5, sigma=1),
            "effect_scale": sw.Prior("Gamma", alpha=2, beta=9),
        },
    )
