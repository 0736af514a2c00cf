"""Hypertension, obesity and alcohol: G = exp(β), whose Pg has a closed form."""

import numpy as np

import zvframework as zv

table = zv.datasets.hypertension()
order = np.argsort(table["hypertension"] == "yes", stable=True)  # makes "no" the baseline
table = {name: column[order] for name, column in table.items()}
counts = table.pop("count")
target = zv.models.LogLinear(table, counts)
draws = zv.Gibbs().sample(target, draws=2000, chains=16, rng=1)

print(zv.Estimator(zv.ReversibleKernel(target.next_exp), zv.Basis(np.exp)).estimate(draws))
