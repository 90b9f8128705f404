"""How often the test of r = 1 rejects at 5%, on simulated audits of 10 stores over 2,000 periods."""

import numpy as np
from common import announce

import shelfwise as sw

if __name__ == "__main__":
    announce()
    for r, sets in ((1.0, 1000), (0.97, 30), (0.9, 30), (0.85, 30)):
        model = sw.ZeroSalesAudit(random_fixes=r < 1)
        truths = (model.simulate(stores=10, periods=2000, r=r, seed=seed) for seed in range(sets))
        tests = [model.maximum_likelihood(truth.data, sales=truth.sales) for truth in truths]
        ours, papers = (np.array([[x.p_value, x.p_value_paper] for x in tests]) < 0.05).mean(axis=0)
        print(f"r = {r}, {sets} sets: {ours:.1%}, and the paper's {papers:.1%}", flush=True)
