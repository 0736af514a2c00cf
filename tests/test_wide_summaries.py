"""Summaries of very many quantities, which are worked out a part at a time."""

from types import SimpleNamespace

import numpy as np
import pytest

import zvframework as zv
from benchmarks.speed import peak_megabytes
from tests import mixed_models
from tests.helpers import normal_draws, polynomial
from zvframework.estimators.candidates import Rung, default_rungs
from zvframework.estimators.search import _Search
from zvframework.functionals.steps import Steps
from zvframework.laws.model import Model
from zvframework.marginals import variables


@pytest.mark.parametrize("kept", [True, False])
def test_many_quantities_are_summarised_in_parts_with_one_model(monkeypatch, kept):
    model = mixed_models.crossed()
    draws, learned, learn = model.draws(250), [], Model.of
    f = {"u": model.effects, "noise": lambda x: np.exp(x[:, 2]), "again": model.effects}
    f["sums"] = lambda x: model.effects(x) @ model.Z.T
    whole = zv.summary(draws, f, ci_kind="hdi")
    monkeypatch.setattr(variables, "_MOST_MEANS", 1)  # which leaves three parts
    monkeypatch.setattr(variables, "can_keep", lambda *_: kept)
    monkeypatch.setattr(Model, "of", lambda sample: learned.append(sample) or learn(sample))
    parted = zv.summary(draws, f, ci_kind="hdi")
    assert (len(learned), parted.names, parted.flags) == (1, whole.names, whole.flags)
    assert learned[0].f.shape[1] < len(whole.names) / 2
    for name in ("mean", "sd", "q50", "hdi_lower", "hdi_upper"):
        gap = np.abs(parted.columns[name] - whole.columns[name]) / whole.columns[f"mcse_{name}"]
        assert np.quantile(gap, 0.9) < 0.1
        # An HDI takes the best of several fits, and a near tie moves it by up to about its error.
        assert gap.max() < (2 if name.startswith("hdi") else 0.1)
    np.testing.assert_allclose(parted.columns["ess_bulk"], whole.columns["ess_bulk"])


def test_the_memory_of_a_summary_does_not_grow_with_the_quantities():
    draws = zv.Draws(*normal_draws((4, 100, 2)))

    def peak(count):
        f = draws.x @ np.random.default_rng(0).standard_normal((2, count))
        return peak_megabytes(lambda: zv.summary(draws, f, candidates=[polynomial(1)], check=False))

    assert peak(1200) < 2 * peak(300)


def test_the_steps_of_one_part_are_worked_out_once(monkeypatch):
    model, rows, controls = mixed_models.crossed(), [], Steps.controls
    draws, contrasts = model.draws(300), np.random.default_rng(0).standard_normal((15, 120))

    def counted(steps, law, state):
        rows.append(len(state.z))
        return controls(steps, law, state)

    monkeypatch.setattr(Steps, "controls", counted)
    monkeypatch.setattr("zvframework.functionals.integrands.can_keep", lambda *_: False)
    zv.quantile(draws, [0.05, 0.5, 0.95], lambda x: model.effects(x) @ contrasts, check=False)
    assert draws.size <= sum(rows) < 2 * draws.size


@pytest.mark.parametrize(("best", "tried"), [(0.1, False), (0.9, True)])
def test_a_penalty_promises_no_more_than_to_halve_the_loss_of_least_squares(best, tried):
    sample = zv.Block(zv.Draws(*normal_draws((4, 1000, 60))))
    (lasso,) = (r for r in default_rungs(sample, None, 1) if r.below and r.estimator.rule)
    losses = {"none": 1000.0, lasso.below[0].label: 1.0, "a law": best}
    plans = [SimpleNamespace(label=label) for label in losses]
    fitted = [SimpleNamespace(loss=np.array([loss])) for loss in losses.values()]
    assert (_Search(sample, fitted, plans)._promised(lasso) > 0) == tried


@pytest.mark.parametrize(
    ("promised", "served", "tried"),
    [(0.05, False, False), (0.5, False, True), (2.5, True, False), (3.5, True, True)],
)
def test_a_large_fit_must_promise_a_gain_and_much_beside_a_law(
    promised, served, tried, monkeypatch
):
    offered, yes = [], np.array([True])
    monkeypatch.setattr(_Search, "unfinished", yes)
    monkeypatch.setattr(_Search, "_promised", lambda *_: np.array([promised]))
    monkeypatch.setattr(_Search, "offer", lambda _, estimators, asking: offered.extend(estimators))
    _Search(None).climb(Rung(polynomial(3), (polynomial(2),), size=800), yes, yes & served)
    assert bool(offered) == tried
