"""What a subclass writes takes effect, and needs no knowledge of how our classes save work."""

import numpy as np
import pytest
from attrs import frozen
from scipy import special

import zvframework as zv
from tests.helpers import assert_within_errors, normal_draws, polynomial, skewed_draws

DRAWS = zv.Draws(*skewed_draws((4, 100, 2)))
BOUNDED = zv.Draws(np.abs(normal_draws()[0]), -np.abs(normal_draws()[0]), bounds=(0, None))
FAMILIES = [
    (zv.Polynomial, (2,)),
    (zv.Union, (zv.Polynomial(1), zv.Basis(np.cos))),
    (zv.Basis, (np.sin, lambda x: np.cos(x)[:, :, None] * np.eye(2), lambda x: -np.sin(x))),
]


@pytest.mark.parametrize("operator", [zv.Schrodinger(), zv.SteinField(), zv.KnownMean(0)], ids=repr)
@pytest.mark.parametrize(("kind", "arguments"), FAMILIES)
def test_value_on_a_concrete_family(kind, arguments, operator):
    class Squashed(kind):
        def value(self, x):
            return np.column_stack([np.tanh(super().value(x) / 3), x[:, 0] ** 3])

    written = Squashed(*arguments)
    expected = zv.Estimator(operator, zv.Basis(written.value)).controls(DRAWS)
    result = zv.Estimator(operator, written).estimate(DRAWS, check=False)
    correction = result.series - result.plain_series
    assert correction == pytest.approx(expected @ result.coefficients.T, abs=1e-4)


@pytest.mark.parametrize("method", ["gradient", "laplacian", "hessian"])
def test_a_derivative_on_a_concrete_family(method):
    def doubled(self, x):
        return 2 * getattr(zv.Polynomial, method)(self, x)

    family, plain = type("Doubled", (zv.Polynomial,), {method: doubled})(2), zv.Polynomial(2)
    block = zv.Block(DRAWS)
    first = np.einsum("nkd,nd->nk", plain.gradient(block.x), block.gradient)
    extra = first if method == "gradient" else plain.laplacian(block.x)
    u = zv.Estimator(zv.Schrodinger(), family).controls(DRAWS).reshape(first.shape)
    assert u == pytest.approx(-0.5 * (first + plain.laplacian(block.x) + extra))


def test_value_on_families_that_need_the_draws():
    class Few(zv.NeumannPolynomial):
        def value(self, x):
            return super().value(x)[:, :1]

    class Tripled(zv.Weighted):
        def value(self, x):
            return 3 * super().value(x)

    def controls(family):
        return zv.Estimator(zv.Schrodinger(), family).controls(BOUNDED)

    assert controls(Few(3)) == pytest.approx(controls(zv.NeumannPolynomial(3))[..., :1], abs=1e-6)
    arguments = {"family": zv.Polynomial(1), "b": lambda x: x.prod(axis=1) ** 2}
    expected = 3 * controls(zv.Weighted(**arguments))
    assert controls(Tripled(**arguments)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "kind", [zv.LeastSquares, zv.Ridge, zv.Ensemble, zv.Spectral, zv.Langevin, zv.FastVersion]
)
def test_solve_on_a_concrete_rule(kind):
    class Idle(kind):
        def solve(self, moments):
            return np.zeros(moments.cov_uf.shape)

    independent = zv.Draws(DRAWS.x, DRAWS.gradient, design=zv.Design(serial=False))
    for draws in (DRAWS, independent):
        result = polynomial(1, Idle()).estimate(draws, check=False)
        assert result.mean == pytest.approx(result.plain_mean, abs=1e-14)


def test_a_users_own_fit_is_kept_for_its_subclasses():
    class Counted(zv.LeastSquares):
        calls = []  # noqa: RUF012

        def fit(self, groups):
            self.calls.append(len(groups))
            return zv.Rule.fit(self, groups)

    class Halved(Counted):
        def solve(self, moments):
            return super().solve(moments) / 2

    half, full = (polynomial(1, rule).estimate(DRAWS) for rule in (Halved(), None))
    assert half.coefficients == pytest.approx(full.coefficients / 2)
    assert Counted.calls == [16]


@pytest.mark.parametrize("kind", [zv.Schrodinger, zv.SteinField])
def test_apply_on_a_concrete_operator(kind):
    half_normal = np.sqrt(2 / np.pi)

    class WithKnownMean(kind):
        def apply(self, trial, block):  # the block holds x itself, though x is bounded
            return np.column_stack([super().apply(trial, block), block.x[:, 0] - half_normal])

    result = zv.Estimator(WithKnownMean(), zv.Polynomial(2)).estimate(BOUNDED)
    assert result.mean[0] == pytest.approx(half_normal, abs=1e-12)
    assert result.coefficients[0, -1] == pytest.approx(-1)


@pytest.mark.parametrize("wrapped", [False, True])
def test_solve_never_sees_a_constant_control(wrapped):
    class Inverting(zv.Rule):
        def solve(self, moments):
            assert (moments.cov_uu.diagonal() > 0).all()
            return -np.linalg.solve(moments.cov_uu, moments.cov_uf)

    def functions(x):  # the last is constant once the first group is left out
        return np.column_stack([x[:, 0], 0 * x[:, 0], np.isin(x[:, 0], first) * np.sign(x[:, 0])])

    x, _ = normal_draws()
    first = x[0, :20, 0]
    rule = zv.Significant(Inverting()) if wrapped else Inverting()
    estimator = zv.Estimator(zv.KnownMean(0), zv.Basis(functions, names="abc"), rule)
    result = estimator.estimate(zv.Draws(x), x[..., 0], check=False)
    assert result.mean == pytest.approx(0, abs=1e-12)
    assert "b" in result.dropped


@frozen
class Centred(zv.TrialFunction):
    centre: object = 0.0

    def adapt(self, sample):
        return Centred(sample.x.mean(axis=0))

    def value(self, x):
        return np.sin(x - self.centre)


class CentredInPlace(zv.TrialFunction):
    centre = 0.0
    value = Centred.value

    def adapt(self, sample):
        self.centre = sample.draws.x.mean(axis=(0, 1))
        return self


class Sized(zv.TrialFunction):
    """Needs `adapt`, but takes only the dimension from it."""

    def adapt(self, sample):
        self.columns = list(range(sample.draws.dim))
        return self

    def value(self, x):
        return np.sin(x[:, self.columns])


@pytest.mark.parametrize(
    "family", [Centred(), CentredInPlace(), Sized(), zv.Union(Centred(), zv.Polynomial(1))]
)
@pytest.mark.parametrize(
    "operator",
    [zv.KnownMean(0), zv.Stack(zv.KnownMean(0), zv.KnownMean(0)), "pg", "expectation"],
    ids=str,
)
def test_supplied_means_refer_to_the_functions_as_written(operator, family):
    x, _ = normal_draws()
    zeros = np.zeros((4, 500, 4 if isinstance(family, zv.Union) else 2))
    supplied = {"pg": zv.ReversibleKernel(zeros), "expectation": zv.Conditioning(zeros)}
    operator = supplied[operator] if isinstance(operator, str) else operator
    result = zv.Estimator(operator, family, zv.LeastSquares()).estimate(zv.Draws(x), np.sin)
    assert result.mean == pytest.approx([0, 0], abs=1e-12)


def test_a_family_that_exists_only_given_the_draws_has_no_known_mean():
    with pytest.raises(zv.InputError, match="depend on the draws"):
        zv.Estimator(zv.KnownMean(0), Centred(None)).estimate(DRAWS)
    result = zv.Estimator(zv.Schrodinger(), Centred(None)).estimate(DRAWS)
    assert_within_errors(result, special.digamma(5))


def test_a_users_operator_sees_only_its_own_family_and_keeps_its_errors():
    class Generator(zv.Operator):
        def apply(self, trial, block):
            assert isinstance(trial, zv.Polynomial)
            return trial.diffusion(block.x, block.gradient)

    class Broken(zv.Operator):
        def apply(self, trial, block):
            return block.gradeint

    x, score = normal_draws()
    far = zv.Draws(x + 1e4, score)  # the raw monomials would lose every digit
    result = zv.Estimator(Generator(), zv.Polynomial(3)).estimate(far, x**3)
    assert result.mean == pytest.approx([0, 0], abs=1e-9)
    with pytest.raises(AttributeError, match="gradeint"):
        zv.Estimator(Broken(), zv.Polynomial(1)).estimate(far)


def test_the_shorthands_for_trial_coordinates_still_travel():
    seen = []

    class Curious(zv.Basis):
        def adapt(self, sample):
            seen.append((sample.raw, sample.whitened))
            return self

    class Raw(zv.LeastSquares):
        raw = True

    for rule in (None, Raw(), zv.Ridge(), zv.Fixed(np.zeros((2, 2)))):
        zv.Estimator(zv.Schrodinger(), Curious(np.sin), rule).adapt(zv.Block.subsample(DRAWS))
    assert seen == [(False, False), (True, False), (False, True), (True, False)]

    class Scaled(Raw):
        trial_coordinates = zv.LeastSquares.trial_coordinates

    zv.Estimator(zv.Schrodinger(), Curious(np.sin), Scaled()).adapt(zv.Block.subsample(DRAWS))
    assert seen[-1] == (False, False)
    assert (zv.Fixed.raw, zv.Ridge.whitened, zv.Lasso.whitened) == (True, True, False)


def test_a_familys_own_fields_are_not_lost_beside_a_fixed_coordinate():
    class Gradients(zv.Basis):
        def divergence(self, x, score):
            return np.cos(x) * score - np.sin(x)

    class Fused(zv.Basis):
        def divergence(self, x, score):
            return zv.TrialFunction.divergence(self, x, score)

    fixed = zv.Draws(*(np.dstack([a, np.zeros((4, 100))]) for a in (DRAWS.x, DRAWS.gradient)))
    with pytest.raises(zv.InputError, match="fields of its own"):
        zv.Estimator(zv.SteinField(), Gradients(np.sin)).estimate(fixed)
    for family in (Fused(np.sin), zv.Weighted(zv.Polynomial(1), b=lambda x: np.cos(x[:, 0]))):
        result = zv.Estimator(zv.SteinField(), family).estimate(fixed)
        assert_within_errors(result, [special.digamma(5)] * 2 + [0])


BASES = (zv.TrialFunction, zv.Operator, zv.Sampler, zv.Rule, zv.gibbs.Law)
# Each `fit` of these calls `solve`, and each `advance` of these refuses a subclass's `step`.
NO_SHORTCUTS = {
    *(zv.Fixed, zv.Significant, zv.Langevin, zv.Spectral, zv.Reversible, zv.KMatrix),
    *(zv.Independent, zv.Antithetic, zv.Stratified, zv.Importance),
}
PUBLIC = [getattr(module, name) for module in (zv, zv.gibbs) for name in module.__all__]
PARTS = [kind for kind in PUBLIC if isinstance(kind, type) and issubclass(kind, BASES)]


@pytest.mark.parametrize("kind", [kind for kind in PARTS if kind not in NO_SHORTCUTS])
def test_every_shortcut_gives_way_and_no_subclass_is_altered(kind):
    base = next(base for base in BASES if issubclass(kind, base))
    for shortcut, methods in base._SHORTCUTS.items():
        assert getattr(type("Same", (kind,), {}), shortcut) is getattr(kind, shortcut)
        for method in methods:
            subclass = type("Own", (kind,), {method: lambda self: None})
            assert getattr(subclass, shortcut) is getattr(base, shortcut)
            assert [name for name in vars(subclass) if not name.startswith("_")] == [method]


def test_super_reaches_no_stale_shortcut():
    class Sines(zv.Polynomial):
        def value(self, x):
            return np.sin(super().value(x))

    class Logged(Sines):
        def gradient(self, x):
            return super().gradient(x)

        def adapt(self, sample):
            return super().adapt(sample)

    x = DRAWS.x[0, :, :1]
    family = Logged(1).adapt(zv.Block(zv.Draws(x)))
    assert family.gradient(x)[..., 0] == pytest.approx(np.cos(x))


def test_a_step_may_call_that_of_discrete_metropolis():
    class Twice(zv.DiscreteMetropolis):
        def step(self, target, state, rng):
            return super().step(target, super().step(target, state, rng), rng)

    poisson = zv.FunctionTarget(lambda k: -special.gammaln(k[0] + 1), 1, bounds=[(0, None)])
    draws = Twice().sample(poisson, 500, warmup=50, rng=0)
    assert draws.kernel is None
    assert_within_errors(zv.average(draws), 1.0)
