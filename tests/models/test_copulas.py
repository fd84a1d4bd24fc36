"""The named copula families, against published tables, SciPy and their own formulas."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats
from support import assert_within, central, flat_market

import diffcdo as dc
from diffcdo.pricing.preparation import prepare
from diffcdo.pricing.prices import priced

KEY = jax.random.key(0)
MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
MARKET = flat_market([0.002, 0.03, 0.2])
POOL, YEARS = dc.Pool(MARKET.names), 1826 / 365
END, P = "2030-11-19", -np.expm1(-YEARS * np.array([0.002, 0.03, 0.2]))
# Each family's generator and its inverse.
GENERATORS = {
    dc.ClaytonCopula: (lambda t, a: (1 + t) ** (-1 / a), lambda u, a: u**-a - 1),
    dc.GumbelCopula: (lambda t, a: jnp.exp(-(t ** (1 / a))), lambda u, a: (-jnp.log(u)) ** a),
    dc.FrankCopula: (
        lambda t, a: -jnp.log1p(jnp.expm1(-a) * jnp.exp(-t)) / a,
        lambda u, a: -jnp.log(jnp.expm1(-a * u) / jnp.expm1(-a)),
    ),
}


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "tranches", "baskets"),
    [
        (dc.GaussianCopula(0.3), [1487, 472, 203, 7], [440, 139, 53, 21, 8]),
        (dc.DoubleTCopula(0.3, name_dof=5), [1766, 420, 161, 6], [474, 127, 44, 18, 7]),
        (dc.DoubleTCopula(0.3, market_dof=5), [1444, 408, 171, 10], [419, 127, 51, 24, 13]),
        (dc.DoubleTCopula(0.3, 5, 5), [1713, 359, 136, 9], [455, 116, 44, 22, 13]),
    ],
)
def test_hull_and_white_s_tables(model, tranches, baskets):
    market = flat_market(np.full(100, 0.01), rate=0.05, conventions="mid-period")
    stack = dc.Tranche(dc.Pool(market.names), [0, 0.03, 0.06, 0.1], [0.03, 0.06, 0.1, 1], "5Y")
    ranks = dc.NthToDefault(dc.Pool(market.names[:10]), range(1, 6), "5Y")
    for trades, printed in ((stack, tranches), (ranks, baskets)):
        spreads = 1e4 * dc.price(trades, market, model).par_spread
        assert spreads.tolist() == pytest.approx(printed, rel=0.03, abs=1)


def test_the_t_functions_agree_with_scipy_far_into_the_tails():
    x = np.r_[-np.geomspace(1e-3, 1e40, 400), np.linspace(-37, 37, 100)]
    p = np.r_[np.geomspace(1e-100, 0.49, 400), 1 - np.geomspace(1e-15, 0.49, 100)]
    for dof in (1, 1.3, 2, 2.5, 5, 30, 101, 1e3, 1e6):
        cdf, quantiles = dc.student_t_cdf(x, dof), dc.student_t_quantile(p, dof)
        assert_within(cdf, stats.t.cdf(x, dof), rtol=1e-10, atol=1e-300)
        assert_within(quantiles, stats.t.ppf(p, dof), rtol=1e-10)
    assert dc.student_t_cdf([-np.inf, np.inf], 3).tolist() == [0, 1]
    assert dc.student_t_quantile([0, 1], 3).tolist() == [-np.inf, np.inf]
    assert dc.student_t_quantile([0.5, 1e-300], 1).tolist() == pytest.approx([0, -1e300 / np.pi])


@pytest.mark.parametrize(
    ("ours", "theirs", "points"),
    [
        (dc.student_t_cdf, stats.t.cdf, [-300, -2, 0, 1]),
        (dc.student_t_quantile, stats.t.ppf, [1e-9, 0.05, 0.5, 0.9]),
    ],
)
def test_the_t_functions_have_derivatives(ours, theirs, points):
    points = np.array(points, float)
    by_point, by_dof = jax.jit(jax.jacrev(ours, (0, 1)))(points, 3.5)
    density = stats.t.pdf(points if ours is dc.student_t_cdf else theirs(points, 3.5), 3.5)
    slopes = density if ours is dc.student_t_cdf else 1 / density
    assert_within(np.diag(by_point), slopes, rtol=1e-10)
    expected = central(lambda h: theirs(points, 3.5 + h), 1e-5)
    assert_within(by_dof, expected, rtol=1e-7, atol=1e-12)
    second = jax.jit(jax.hessian(ours, 1))(points, 3.5)
    expected = central(lambda h: central(lambda k: theirs(points, 3.5 + h + k), 1e-4), 1e-3)
    assert_within(second, expected, rtol=1e-4, atol=1e-12)


def frank_tau(theta):
    return 1 - 4 / theta * (1 - integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta)


@pytest.mark.parametrize(
    ("family", "parameters", "tau"),
    [
        (dc.GaussianCopula, (0.1, 0.9), lambda c: 2 / np.pi * np.arcsin(c)),
        (lambda c: dc.StudentTCopula(c, 2), (0.1, 0.9), lambda c: 2 / np.pi * np.arcsin(c)),
        (dc.ClaytonCopula, (0.2, 15), lambda theta: theta / (theta + 2)),
        (dc.GumbelCopula, (1.0, 1.2, 15), lambda theta: 1 - 1 / theta),
        (dc.FrankCopula, (1.0, 45), frank_tau),
    ],
)
def test_samples_are_uniform_with_their_family_s_kendall_tau(family, parameters, tau):
    for parameter in parameters:
        uniforms = np.asarray(family(parameter).sample(KEY, 100_000, 2))
        assert stats.kendalltau(*uniforms.T).statistic == pytest.approx(tau(parameter), abs=0.007)
        assert stats.kstest(uniforms[:, 1], "uniform").pvalue > 0.001


def test_a_singular_matrix_is_sampled_by_its_spectrum():
    angles = np.array([0, 0.7, 2.5])
    singular = np.cos(angles[:, None] - angles[None])
    for matrix in (MATRIX, singular):
        normals = stats.norm.ppf(dc.GaussianCopula(matrix).sample(KEY, 100_000))
        assert_within(np.corrcoef(normals.T), matrix, atol=0.01)
    assert np.linalg.eigvalsh(np.cov(normals.T))[0] < 1e-12


def test_elliptical_densities_are_scipy_s():
    u = np.random.default_rng(0).random((20, 3)) ** 4
    for model, joint, single in (
        (dc.GaussianCopula(MATRIX), stats.multivariate_normal(cov=MATRIX), stats.norm()),
        (dc.StudentTCopula(MATRIX, 3.5), stats.multivariate_t(shape=MATRIX, df=3.5), stats.t(3.5)),
    ):
        expected = joint.logpdf(single.ppf(u)) - single.logpdf(single.ppf(u)).sum(1)
        assert_within(model.log_density(u), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("family", GENERATORS)
def test_archimedean_densities_and_joint_defaults_follow_from_the_generator(family):
    generator, inverse = GENERATORS[family]
    u = np.random.default_rng(0).random((6, 4))

    @jax.jit
    def density(theta):
        def derivative(f):
            return lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),))[1]

        fourth = derivative(derivative(derivative(derivative(lambda t: generator(t, theta)))))
        return fourth(inverse(u, theta).sum(1)) * derivative(lambda u: inverse(u, theta))(u).prod(1)

    for theta in (1.05, 2.0, 12.0):
        assert_within(family(theta).density(u), density(theta), rtol=1e-8)
        pairs = generator(inverse(P[:, None], theta) + inverse(P[None], theta), theta)
        found = dc.joint_default_probabilities(POOL, MARKET, family(theta), END)
        assert_within(found, np.where(np.eye(3), P, pairs), rtol=2e-6)


def test_joint_defaults_and_default_correlations_under_a_matrix():
    def normal_pair(x, y, c):
        def given(z):
            return stats.norm.pdf(z) * stats.norm.cdf((y - c * z) / np.sqrt(1 - c * c))

        return integrate.fixed_quad(given, min(x, 0) - 9, x, n=80)[0]

    def t_pair(x, y, c):
        scale = stats.chi(4, scale=0.5)
        return integrate.quad(lambda w: scale.pdf(w) * normal_pair(w * x, w * y, c), 0, 6)[0]

    for model, pair, single in (
        (dc.GaussianCopula(MATRIX), normal_pair, stats.norm()),
        (dc.StudentTCopula(MATRIX, 4), t_pair, stats.t(4)),
    ):
        found = dc.joint_default_probabilities(POOL, MARKET, model, END)
        correlations = dc.default_correlations(POOL, MARKET, model, END)
        for i, j in itertools.combinations(range(3), 2):
            expected = pair(*single.ppf(P[[i, j]]), MATRIX[i, j])
            assert float(found[i, j]) == pytest.approx(expected, rel=1e-7)
            excess = (expected - P[i] * P[j]) / np.sqrt((P * (1 - P))[[i, j]].prod())
            assert float(correlations[j, i]) == pytest.approx(excess, abs=1e-7)
    same = dc.GaussianCopula(np.ones((3, 3)))
    lockstep = dc.joint_default_probabilities(POOL, MARKET, same, END)
    assert_within(lockstep, np.minimum.outer(P, P), rtol=1e-6)


def test_a_name_that_has_defaulted_has_a_joint_probability_but_no_correlation():
    market, model = MARKET.with_defaults({"N1": 0.3}), dc.GaussianCopula(0.0)
    own = np.array([P[0], 1, P[2]])
    found = dc.joint_default_probabilities(POOL, market, model, END)
    assert_within(found, np.where(np.eye(3), own, np.outer(own, own)), rtol=1e-9)
    assert np.isnan(dc.default_correlations(POOL, market, model, END)[1]).all()


def test_latent_variable_models_against_a_plain_simulation():
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2_000_000, 1)), rng.normal(size=(2_000_000, 3))
    common = np.where(z < -1, 1.1, 0.3) * z
    latents = common + np.sqrt(1 - common.var()) * noise
    defaulted = 1.0 * (latents < np.diag(np.quantile(latents, P, axis=0)))
    expected = defaulted.T @ defaulted / len(z)
    found = dc.joint_default_probabilities(
        POOL, MARKET, dc.RandomFactorLoadings([1.1, 0.3], -1.0), END
    )
    assert (np.abs(found - expected) < 3 * np.sqrt(expected / len(z))).all()


def test_gumbel_s_slope_at_independence_is_its_generator_s():
    def pair(theta):
        return dc.joint_default_probabilities(POOL, MARKET, dc.GumbelCopula(theta), END)[1, 2]

    generator, inverse = GENERATORS[dc.GumbelCopula]
    expected = jax.jacfwd(lambda theta: generator(inverse(P[1:], theta).sum(), theta))(1.0)
    assert float(jax.jacfwd(pair)(1.0)) == pytest.approx(float(expected), rel=0.005)


def history(matrix, days):
    moves = np.random.default_rng(0).multivariate_normal(np.zeros(len(matrix)), matrix, days)
    return 100 * np.exp(0.02 * moves.cumsum(0))


def test_estimates_from_a_history_of_spreads():
    loadings = np.array([0.9, 0.7, 0.5, -0.3, 0.2])
    spreads = history(np.where(np.eye(5), 1, np.outer(loadings, loadings)), 3000)
    moves = np.diff(np.log(spreads), axis=0)
    assert_within(dc.estimate_correlation(spreads), np.corrcoef(moves.T), atol=1e-12)
    rounded = np.diff(spreads.round(), axis=0)  # with many ties
    robust = dc.estimate_correlation(spreads.round(), method="kendall", changes="absolute")
    tau = stats.kendalltau(rounded[:, 0], rounded[:, 3]).statistic
    assert float(robust[0, 3]) == pytest.approx(np.sin(np.pi / 2 * tau), abs=1e-12)
    found = np.asarray(dc.estimate_loadings(spreads))
    assert_within(found, loadings, atol=0.04)
    misfit = (np.corrcoef(moves.T) - np.outer(found, found)) * (1 - np.eye(5))
    assert_within(misfit @ found, 0, atol=1e-10)  # the slope of least squares


def test_the_nearest_correlation_matrix_is_higham_s():
    """The 3 by 3 example of his 2002 paper."""
    broken = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    nearest = dc.nearest_correlation(broken, least_eigenvalue=0)
    assert nearest[0].tolist() == pytest.approx([1, 0.7607, 0.1573], abs=5e-5)
    assert np.linalg.eigvalsh(dc.nearest_correlation(broken))[0] == pytest.approx(1e-4, rel=1e-3)
    assert (dc.nearest_correlation(MATRIX) == MATRIX).all()


def test_components_are_the_leading_ones_and_names_may_come_in_any_order():
    values, vectors = np.linalg.eigh(MATRIX)
    loadings, order = vectors[:, -1] * np.sqrt(values[-1]), [2, 0, 1]
    names = [POOL.names[k] for k in order]
    kept = dc.GaussianCopula(MATRIX[np.ix_(order, order)], names=names, components=1)
    plain = dc.GaussianCopula(loadings=loadings)
    found, expected = (dc.joint_default_probabilities(POOL, MARKET, m, END) for m in (kept, plain))
    assert_within(found, expected, rtol=1e-10)


def test_kept_tables_follow_the_parameters():
    market = flat_market([0.1, 0.3, 0.6])
    trade = dc.Tranche(dc.Pool(market.names), 0.2, 0.4, "3M")
    one, other = (prepare(trade, market, dc.GumbelCopula(x), None) for x in (1.5, 3.0))
    assert prepare(trade, market, dc.GumbelCopula(1.5), None).bound.tables is one.bound.tables
    assert_within(priced(one.with_model(other.bound.model))[0].pv, priced(other)[0].pv, rtol=1e-10)
    assert abs(priced(other)[0].pv / priced(one)[0].pv - 1) > 0.01
