"""The kernel operator and its rules, conditioning, and stacks of operators."""

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from benchmarks.common import split_runs
from tests.helpers import assert_within_errors, autoregression, banknote, skewed_draws

COV = np.array([[1.0, 0.8, 0.3], [0.8, 4.0, -0.5], [0.3, -0.5, 2.0]])
GAUSSIAN = zv.models.Gaussian([1, -2, 3], COV)
LINEAR, QUADRATIC = zv.Polynomial(1), zv.Polynomial(2)


@pytest.fixture(scope="module")
def draws():
    return zv.Gibbs().sample(GAUSSIAN, 400, chains=16, warmup=0, rng=0)


def kernel(trial=LINEAR, rule=None, **options):
    return zv.Estimator(zv.ReversibleKernel(**options), trial, rule)


def rule_of(estimator, draws):
    return estimator.adapt(zv.Block.subsample(draws))[1]


def bent(x):
    return np.tanh(x[:, 0])


def test_gaussian_coefficients_solve_the_poisson_equation(draws):
    q = np.linalg.inv(COV)
    a = np.eye(3) - q / q.diagonal()[:, None]
    result = kernel().estimate(draws)
    assert result.coefficients == pytest.approx(3 * np.linalg.inv(np.eye(3) - a), rel=1e-10)
    assert result.mean == pytest.approx([1, -2, 3], abs=1e-13)


@pytest.mark.parametrize("scan", ["random", "systematic"])
def test_quadratics_are_exact_far_out_and_on_any_scale(scan):
    sd, centre = np.array([1e-4, 1, 1e4]), np.array([0, 1e4, 0])
    target = zv.models.Gaussian(centre, COV * np.outer(sd, sd))
    draws = zv.Gibbs(scan=scan).sample(target, 200, chains=16, warmup=0, rng=0)
    result = kernel(QUADRATIC).estimate(draws, lambda x: ((x - centre) / sd) ** 2)
    assert result.mean == pytest.approx(COV.diagonal(), abs=1e-9)
    assert_within_errors(result, COV.diagonal(), slack=1e-12)


def test_both_rules_are_their_formulas():
    x = autoregression(0.8, (3, 500))
    g, pg, f = np.stack([x, x**2], 2), np.stack([0.8 * x, 0.64 * x**2 + 0.36], 2), np.exp(x / 2)
    c = np.cov(np.dstack([g + pg, g - pg, f]).reshape(-1, 5).T, ddof=0)
    surprise = np.pad(g[:, 1:] - pg[:, :-1], [(0, 0), (0, 1), (0, 0)]).reshape(-1, 2)
    matrices = {
        None: c[:2, 2:4],
        zv.Reversible(): c[:2, 2:4],
        zv.KMatrix(): np.cov(surprise.T, ddof=0),
    }
    for rule, matrix in matrices.items():
        result = kernel(QUADRATIC, rule, pg=pg).estimate(zv.Draws(x[..., None]), f, check=False)
        assert result.coefficients[0] == pytest.approx(np.linalg.solve(matrix, c[:2, 4]))


def test_weak_instruments_fall_back_on_least_squares():
    class Weak(zv.Operator):
        def apply(self, trial, block):
            return block.gradient

        def instruments(self, trial, block, controls):
            return block.record("w")

    x, score = skewed_draws((1, 2000, 2))
    f, u = x[0, :, 0] ** 2, score[0] - score[0].mean(axis=0)
    noise = np.random.default_rng(1).standard_normal(u.shape)
    unrelated = noise - u @ np.linalg.lstsq(u, noise)[0]

    def estimate(w, f):
        draws = zv.Draws(x, score, records={"w": w})
        return zv.Estimator(Weak(), LINEAR).estimate(draws, f, check=False)

    useless = estimate(unrelated + 1e-9 * u, f)
    assert useless.coefficients[0] == pytest.approx(-np.linalg.lstsq(u, f)[0], abs=1e-6)
    for w in (unrelated + 0.03 * u, unrelated + [1, 0.01] * u):
        assert estimate(w, 7 + score[0] @ [2, 3]).mean == pytest.approx(7, abs=1e-12)


def test_every_way_to_supply_pg_agrees_with_the_kernel(draws):
    def pg(x):
        return x + GAUSSIAN.gradient(x) / GAUSSIAN.precision.diagonal() / 3

    values = pg(draws.x.reshape(-1, 3)).reshape(draws.x.shape)
    outside = zv.Draws(draws.x, records={"G": 2 * draws.x, "PG": 2 * values})
    expected = kernel().estimate(draws, bent)
    for options in (
        {"pg": pg},
        {"pg": values},
        {"pg": 2 * values, "g": 2 * draws.x},
        {"pg": "PG", "g": "G"},
    ):
        result = kernel(**options).estimate(outside, bent)
        assert (result.mean, result.se) == (
            pytest.approx(expected.mean),
            pytest.approx(expected.se),
        )
        assert result.coefficients * (1 + ("g" in options)) == pytest.approx(expected.coefficients)
    with pytest.raises(zv.InputError, match="other draws"):
        kernel(pg=values).fit(outside).estimate(zv.Draws(draws.x[::-1]))


def test_a_pilot_fit_uses_the_second_runs_own_kernel(draws):
    other = zv.Gibbs().sample(GAUSSIAN, 50, chains=16, rng=1)
    result = kernel().fit(draws).estimate(other, check=False)
    assert result.mean == pytest.approx([1, -2, 3], abs=1e-12)


def test_a_wrong_pg_is_caught(draws):
    with pytest.raises(zv.InvalidControlsError):
        kernel(pg=lambda x: 0.9 * x).estimate(draws)


@pytest.mark.parametrize("rule", [zv.Reversible(), zv.KMatrix()], ids=repr)
def test_reversible_rules_refuse_and_name_those_that_apply(rule, draws):
    systematic = zv.Gibbs(scan="systematic").sample(GAUSSIAN, 300, warmup=0, rng=0)
    proposals = zv.MALA().sample(GAUSSIAN, 300, warmup=50, rng=0)
    for operator, trial, given, cause in [
        (zv.ReversibleKernel(), LINEAR, systematic, "systematic scan"),
        (zv.ReversibleKernel(reversible=False), LINEAR, draws, "not reversible"),
        (zv.ReversibleKernel(), LINEAR, proposals, "not exact"),
        (zv.ReversibleKernel(), zv.Basis(np.tanh), draws, "not exact"),
        (zv.Stack(zv.ReversibleKernel(), zv.Schrodinger()), LINEAR, draws, "Schrodinger"),
    ]:
        with pytest.raises(zv.InputError, match=rf"{cause}.*Spectral.*LeastSquares"):
            zv.Estimator(operator, trial, rule).estimate(given)
        assert isinstance(rule_of(zv.Estimator(operator, trial), given), zv.Spectral)


def test_missing_and_mismatched_input_is_explained(draws):
    bare, x = zv.Draws(draws.x), draws.x
    for options, given, message in [
        ({}, bare, "zv.Gibbs.*pg="),
        ({}, zv.Draws(x, kernel=draws.kernel, log_weights=x[..., 0]), "weighted"),
        ({"pg": lambda x: x[:, 0]}, bare, "1 columns, but there are 3"),
        ({"pg": lambda x, latent: x}, bare, "one in each row"),
        ({"pg": x[:, :10]}, bare, "shape"),
        ({"pg": "PG"}, bare, "no record 'PG'"),
        ({"g": x}, bare, "without pg"),
    ]:
        with pytest.raises(zv.InputError, match=message):
            kernel(**options).estimate(given)


@pytest.mark.parametrize("rule", [None, zv.KMatrix(), zv.Spectral()], ids=repr)
def test_block_size_does_not_matter(rule, monkeypatch):
    draws = zv.Gibbs().sample(GAUSSIAN, 700, chains=16, warmup=0, rng=0)
    estimator = kernel(zv.Basis(np.tanh) if isinstance(rule, zv.Spectral) else QUADRATIC, rule)
    whole = estimator.estimate(draws, bent)
    monkeypatch.setattr("zvframework.fitting.summation.BLOCK_VALUES", 1)
    cut = estimator.estimate(draws, bent)
    assert (cut.mean, cut.se) == (pytest.approx(whole.mean, 1e-10), pytest.approx(whole.se))


def test_conditioning_gains_the_classical_factor():
    rng = np.random.default_rng(0)
    y = rng.exponential(size=400_000)
    draws = zv.Draws(np.column_stack([rng.normal(y, 2), y]), design=zv.Design(serial=False))

    def exceeds(x):
        return x[:, 0] > 1

    operator = zv.Conditioning(lambda x: special.ndtr((x[:, 1] - 1) / 2))
    classical, fitted = (
        zv.Estimator(operator, zv.Basis(exceeds), rule).estimate(draws, exceeds)
        for rule in (zv.Fixed(1), None)
    )
    conditional = special.ndtr((y - 1) / 2)
    assert classical.mean == pytest.approx(conditional.mean())
    squares = (conditional - conditional.mean()) ** 2
    error = squares.std() / squares.mean() / np.sqrt(len(y))
    for result in (classical, fitted):
        assert_within_errors(result, 0.49013834)
        assert 1 / (1 - result.variance_reduction) == pytest.approx(9.36, rel=4 * error)


def test_a_gibbs_block_knows_its_conditional_expectation():
    draws = zv.Gibbs(scan="systematic").sample(banknote("Probit"), 100, 16, warmup=20, rng=0)
    result = zv.Estimator(zv.Conditioning(), LINEAR, zv.Fixed(np.eye(4))).estimate(
        draws, check=False
    )
    assert result.mean == pytest.approx(draws.records["latent"].mean(axis=(0, 1)))


def test_conditioning_has_controls_for_each_block(draws):
    result = zv.Estimator(zv.Conditioning(), LINEAR).estimate(draws)
    assert result.mean == pytest.approx([1, -2, 3], abs=1e-12)
    assert result.coefficients[:, ::4] == pytest.approx(COV * GAUSSIAN.precision.diagonal())
    one = zv.Estimator(zv.Conditioning(blocks=1), zv.Polynomial(1, coordinates=[1]))
    assert one.estimate(draws).control_names == ("x[1] over x[1]",)
    with pytest.raises(zv.InputError, match="no block 3"):
        zv.Estimator(zv.Conditioning(blocks=3), LINEAR).estimate(draws)
    with pytest.raises(zv.InputError, match="Gibbs"):
        one.estimate(zv.MALA().sample(GAUSSIAN, 50, warmup=10, rng=0))


def test_a_stack_of_gradient_operators_is_least_squares():
    draws = zv.Draws(*skewed_draws())
    stack = zv.Stack(zv.Schrodinger(), (zv.Schrodinger(), zv.Polynomial(2, min_degree=2)))
    estimator = zv.Estimator(stack, LINEAR)
    assert rule_of(estimator, draws) == zv.LeastSquares()
    result, whole = (
        estimator.estimate(draws),
        zv.Estimator(zv.Schrodinger(), QUADRATIC).estimate(draws),
    )
    assert result.coefficients == pytest.approx(whole.coefficients)
    assert result.se == pytest.approx(whole.se)
    assert result.control_names[1:3] == ("Schrodinger 0: x[1]", "Schrodinger 1: x[0]^2")


@pytest.mark.parametrize("rule", [None, zv.KMatrix()], ids=repr)
def test_a_stack_of_kernel_operators_keeps_their_rule(rule, draws):
    inner = zv.Stack((zv.ReversibleKernel(), zv.Polynomial(2, min_degree=2)))
    result = zv.Estimator(zv.Stack([zv.ReversibleKernel(), inner]), LINEAR, rule).estimate(
        draws, bent
    )
    assert result.coefficients == pytest.approx(
        kernel(QUADRATIC, rule).estimate(draws, bent).coefficients
    )


def test_a_mixed_stack_is_exact_where_neither_member_is(draws):
    first, others = zv.Polynomial(1, coordinates=[0]), zv.Polynomial(1, coordinates=[1, 2])
    stack = zv.Stack((zv.Schrodinger(), first), zv.ReversibleKernel())
    run = next(split_runs(draws, 1))
    assert zv.Estimator(stack, others).estimate(run).mean == pytest.approx([1, -2, 3], abs=1e-12)
    assert kernel(others).estimate(run).se.min() > 1e-3


def test_a_stack_forwards_checks_and_dropped_coordinates():
    x, score = skewed_draws()
    estimator = zv.Estimator(zv.Stack(zv.Schrodinger(), zv.SteinField()), LINEAR)
    with pytest.raises(zv.InvalidControlsError):
        estimator.estimate(zv.Draws(x, -score))
    x[..., 1] = 1
    assert estimator.estimate(zv.Draws(x, score)).dropped.count("x[1]") == 1
    for members in ((), (LINEAR,), ((zv.Schrodinger(), 2),)):
        with pytest.raises(zv.InputError, match="operator"):
            zv.Stack(*members)
