"""Write the manual's table of the priors of the paper's shelf model from the code. `make priors` runs it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from shelfwise.models.shelf_hmm.design.default_priors import DEFAULTS, STAY, defaults_for

PAGE = Path(__file__).parents[1] / "docs/paper-model.md"
MEANINGS = {
    "level": "ln of the usual sales, or their logit: midway between the top two $\\alpha$",
    "log_gap": "how far high demand lies above low: $\\ln(\\alpha_{s+1} - \\alpha_s)$",
    "effect": "of a covariate on demand: midway between the top two $\\beta$",
    "effect_contrast": "how that differs between states: $\\beta_{s+1} - \\beta_s$",
    "stay_out": "log odds that an empty shelf stays empty: $\\tau_{00}$",
    "run_out": "log odds that a stocked shelf empties, from low and high demand: $\\tau_{s0}$",
    "demand_move": "log odds of a move to a level of demand, given none to a state below it",
    "transition_effect": "of a covariate on every move: $\\rho$",
    "log_dispersion": "ln r, where variance = mean + mean² / r",
    "bulk_share": "log odds that a period has a bulk purchase",
    "bulk_size": "ln of what that adds, in usual periods' sales",
    "traffic_effect": "the share of a change in the store's other sales that the product follows",
    "stay_out_by_spell_length": "added to `stay_out` for each unit of ln(days without a sale)",
    **{f"{x}_by_depletion": f"added to `{x}` by each measure of depletion" for x in ("stay_out", "run_out")},
    **{f"{x}_by_supply": f"added to `{x}` if all other stores are silent" for x in ("stay_out", "run_out")},
    **{f"night_{x}": f"added to `{x}` overnight" for x in ("stay_out", "run_out", "demand_move")},
    **{f"{x}_by_hour": f"a line and a curve in `{x}` over the day" for x in ("stay_out", "run_out")},
    **{f"{x}_effect": f"of a covariate on `{x}`" for x in ("stay_out", "run_out")},
}


def cell(block: str, table: dict[str, Any], period: str) -> str:
    if (period == "day" and block.startswith("night_")) or (period == "day" and block.endswith("_by_hour")):
        return ""
    centre, sd, scale = (", ".join(dict.fromkeys(f"{x:.3g}" for x in np.ravel(own))) for own in table[block])
    in_words = {
        "level": "the data's average",
        "demand_move": f"stays {STAY[period]:.0%} of the time",
        "night_demand_move": f"back to {STAY['day']:.0%}",
    }
    return f"{in_words.get(block, centre)} ± {sd}; {scale}".replace("-", "\N{MINUS SIGN}")


def with_table(page: str) -> str:
    lines = ["| name | meaning | prior | by the hour |", "|---" * 4 + "|"]
    for block in sorted(DEFAULTS, key=list(MEANINGS).index):
        daily, hourly = (cell(block, defaults_for(hourly=x == "hour"), x) for x in ("day", "hour"))
        lines.append(f"| `{block}` | {MEANINGS[block]} | {daily} | {'same' if hourly == daily else hourly} |")
    return re.sub(r"\| name \| meaning \|.*?\n\n", lambda _: "\n".join(lines) + "\n\n", page, count=1, flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(with_table(PAGE.read_text("utf-8")), "utf-8")
