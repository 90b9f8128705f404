"""PyMC's step methods as a nightly script meets them."""

import os
import signal
import subprocess
import sys
from functools import partial

import pymc as pm
import pytest

import shelfwise as sw
from shelfwise.inference.modes import NUMBA
from shelfwise.inference.sampling import Sampling, sample_nuts
from shelfwise.inference.steps import sample_steps


def normal():
    with pm.Model() as model:
        pm.Normal("x", sigma=30)  # for which a step is tuned far from where it starts
    return model


@pytest.mark.parametrize("at", [5, 40])  # in tuning, and in the draws
def test_ctrl_c_gives_no_short_run(at, request):
    # A job in the background inherits a deaf ear.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    steps_taken = []

    class Interrupted(pm.Metropolis):
        def astep(self, point):
            steps_taken.append(point)
            if len(steps_taken) == at:
                os.kill(os.getpid(), signal.SIGINT)
            return super().astep(point)

    with pytest.raises(KeyboardInterrupt):
        sample_steps(
            normal,
            lambda _: [Interrupted(compile_kwargs={"mode": NUMBA})],
            ["x"],
            lambda _: {},
            Sampling(draws=50, tune=20, chains=2),
            seed=0,
            cores=1,
            progress=False,
        )
    assert len(steps_taken) == at and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_gibbs_runs_on_several_cores_in_a_script_without_a_main_guard(logit, category, tmp_path):
    category.data.to_frame().to_csv(tmp_path / "category.csv", index=False)
    (tmp_path / "nightly.py").write_text(
        "from shelfwise import SubstitutionLogit\n"
        f"fit = {logit!r}.fit('category.csv', method='gibbs', draws=5, tune=5, chains=2, cores=2, progress=False)\n"
        "print(fit.posterior.sizes['chain'], fit.posterior.sizes['draw'])\n"
    )
    done = subprocess.run([sys.executable, "nightly.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "2 5\n", done.stderr


def test_an_untested_nutpie_is_refused_with_the_mend(monkeypatch):
    monkeypatch.setattr("nutpie.__version__", "0.17.0")
    with pytest.raises(sw.InputError, match=r"pip install 'nutpie==0\.16\.\*'"):
        sample_nuts(None, Sampling(), seed=0, cores=1, progress=False)


def test_chains_do_not_depend_on_the_number_of_cores():
    def steps(_):
        return [pm.Metropolis(compile_kwargs={"mode": NUMBA})]

    def draws(cores):
        sampling = Sampling(draws=20, tune=300, chains=3)
        return sample_steps(normal, steps, ["x"], lambda _: {}, sampling, seed=0, cores=cores, progress=False)[0]["x"]

    alone = draws(1)
    assert alone.tolist() == draws(2).tolist() and alone[:20].tolist() != alone[20:40].tolist()
