"""The audit model of Chuang (2018), in PyMC. Lemma and proposition numbers are the paper's."""

import pymc as pm

from shelfwise.core.grouped import group_variables
from shelfwise.distributions import Weighted, ZeroRun, empty_log_odds
from shelfwise.models.audit.data import CUT_SHORT, AuditData


def audit_model(data: AuditData) -> pm.Model:
    """A stocked shelf empties with chance w, and sells nothing with chance p. An empty one stays so with chance r."""
    audits, runs = data.rows[data.rows["given"] > 0], data.rows[data.rows["given"] <= 0]
    with pm.Model(coords=data.coords) as model:
        # One value of each for all shelves, or with `pool`, one for each group around the population's
        by_group = dict(zip(data.parameters, group_variables(data, centred=["p"]), strict=True))

        if len(audits):
            model.add_coord("audit", range(len(audits)))
            group = pm.Data("audit_group", audits["group"].to_numpy(), dims="audit")
            zeros = pm.Data("zeros", audits["given"].to_numpy(float), dims="audit")
            chances = {name: by_group[name][group] for name in ("w", "p", "r") if name in by_group}
            log_odds = empty_log_odds(zeros, **chances)  # Lemma 1
            # For the filter that is all. The paper also weights by P(OOS), a prior that Lemma 1's chances already hold.
            if "prior_oos" in by_group:
                log_odds += pm.math.logit(by_group["prior_oos"][group])  # Proposition 4
            elif data.prior_oos is not None:
                log_odds += pm.math.logit(pm.Data("fixed_prior_oos", data.prior_oos))
            Weighted(
                "found_empty",
                dist=pm.Bernoulli.dist(logit_p=log_odds),
                weight=pm.Data("audit_weight", audits["weight"].to_numpy(), dims="audit"),
                observed=pm.Data("out_of_stock", audits["value"].to_numpy(int), dims="audit"),
                dims="audit",
            )

        if len(runs):  # not in the paper: the sales themselves, as the runs of zeros between them
            model.add_coord("run", range(len(runs)))
            group = pm.Data("run_group", runs["group"].to_numpy(), dims="run")
            ended = pm.Data("ended", (runs["given"] != CUT_SHORT).to_numpy(int), dims="run")
            chances = {name: by_group[name][group] for name in ("w", "p", "r") if name in by_group}
            Weighted(
                "zero_run",
                dist=ZeroRun.dist(**chances, ended=ended),
                weight=pm.Data("run_weight", runs["weight"].to_numpy(), dims="run"),
                observed=pm.Data("run_length", runs["value"].to_numpy(int), dims="run"),
                dims="run",
            )
    return model
