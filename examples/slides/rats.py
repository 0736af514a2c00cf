"""The growth of 30 rats: 66 parameters, each of which gives one control, with Σ⁻¹ for Σ."""

import zvframework as zv

data = zv.datasets.rats()
target = zv.models.GrowthCurves(data["weight"].reshape(30, 5), times=data["day"][:5])
draws = zv.Gibbs().sample(target, draws=1000, chains=16, warmup=300, rng=1)

shared = {name: draws.x[..., j] for j, name in enumerate(target.names) if j >= 60}
operator, trial = zv.ReversibleKernel(target.next_with_precision), zv.Basis(target.with_precision)
print(zv.Estimator(operator, trial).estimate(draws, shared))
