"""Nested pools, against enumeration of every default state."""

import functools

import jax
import numpy as np
import pytest
from reference import conditional
from support import (
    assert_close,
    assert_within,
    bumped,
    central,
    flat_market,
    names,
    scenarios_of,
    unit,
)

import diffcdo as dc
from diffcdo.pricing.preparation import prepare

HAZARDS, N, RHO, KEY = np.geomspace(0.1, 0.9, 9), names(9), 0.3, jax.random.key(0)
RECOVERIES = np.array([0.4, 0.4, 0.4, 0.4, 0.4, 0.4, 0.25, 0.55, 0.1])
MARKET = flat_market(HAZARDS, RECOVERIES, conventions="period-end")
MODEL = dc.GaussianCopula(RHO)
A, B = dc.Pool(N[:5], [1, 2, 1, 3, 1]), dc.Pool(N[3:8])
C = dc.Pool([N[0], N[4], N[7], N[8]], [1.3, 0.7, 2.1, 1])
LAYERS = [dc.Layer(A, 0.1, 0.4), dc.Layer(B, 0.05, 0.33), dc.Layer(C, 0.17, 0.6)]
TRIGGERS = [
    dc.Trigger(dc.Pool(N[:3]), 1),
    dc.Trigger(dc.Pool(N[2:6]), 2),
    dc.Trigger(dc.Pool(N[5:]), 2, fixed_recovery=0.4),
]
SQUARED = dc.Pool(LAYERS, [1, 2, 1.5])
CUBED = dc.Pool([dc.Layer(dc.Pool(LAYERS[:2]), 0.2, 0.7), LAYERS[2], N[1]], [2, 3, 1])
TANGLED = dc.Pool([dc.Layer(SQUARED, 0.2, 0.7), dc.Layer(CUBED, 0.1, 0.55)], [2, 3])
STRUCTURES = {
    "squared": dc.Tranche(SQUARED, [0, 0.21], [0.21, 0.83], "3M", coupon=0.01),
    "cubed": dc.Tranche(CUBED, [0, 0.21], [0.21, 0.83], "3M", coupon=0.01),
    "tranche of baskets": dc.Tranche(dc.Pool([*TRIGGERS, N[8]]), [0, 0.21], [0.21, 0.5], "3M"),
    "basket of baskets": dc.NthToDefault(
        dc.Pool([*TRIGGERS, dc.Trigger(dc.Pool([TRIGGERS[1], N[0]]), 2)]), [1, 3], "3M"
    ),
}
STATES = np.indices([2] * 9).reshape(9, -1).T


@functools.cache
def masses():
    """Of every state, on the model's own rule for the factor, so that only the engine is tested."""
    problem = prepare(STRUCTURES["squared"], MARKET, MODEL, None)
    rule = jax.jit(scenarios_of)(problem)
    p = conditional(-np.expm1(-HAZARDS / 4), np.sqrt(RHO), np.asarray(rule.factors[0, :128]))
    return np.where(STATES[..., None], p, 1 - p).prod(1) @ np.asarray(rule.weights[0, :128])


def has_defaulted(member):
    if isinstance(member, str):
        return STATES[:, N.index(member)]
    return sum(map(has_defaulted, member.pool.members)) >= member.n


def loss(member):
    """In each state, as a fraction of the member's notional."""
    if isinstance(member, dc.Pool):
        return np.average(list(map(loss, member.members)), 0, np.asarray(member.notionals))
    if isinstance(member, dc.Layer):
        attach, detach = float(member.attach), float(member.detach)
        return np.clip((loss(member.pool) - attach) / (detach - attach), 0, 1)
    recovery = RECOVERIES[N.index(member)] if isinstance(member, str) else 0.4
    return has_defaulted(member) * (1 - recovery)


@pytest.mark.long
@pytest.mark.parametrize("kind", STRUCTURES)
def test_a_structure_agrees_with_enumeration_and_its_deltas_with_central_differences(kind):
    trades = STRUCTURES[kind]
    if isinstance(trades, dc.Tranche):
        tops = [dc.Layer(trades.pool, *k) for k in zip(trades.attach, trades.detach, strict=True)]
    else:
        tops = [dc.Trigger(trades.pool, n) for n in trades.n]
    value, risk = dc.price(trades, MARKET, MODEL), dc.greeks(trades, MARKET, MODEL)
    assert value.engine == "exact"
    assert prepare(trades, MARKET, MODEL, None).engine.recursions
    expected = [loss(top) @ masses() for top in tops]
    assert_within(value.expected_loss, expected, rtol=0, atol=1e-12)

    def pv(market=MARKET, correlation=RHO):
        return dc.price(trades, market, dc.GaussianCopula(correlation)).pv

    for name in range(9):
        moved = central(lambda h, k=name: pv(bumped(MARKET, "hazards", h * unit((9, 1), k))), 1e-5)
        assert_within(risk._partials["hazards"][:, name, 0], moved, atol=1e-9)
    assert_close(risk.correlation, central(lambda h: pv(correlation=RHO + h), 1e-5))


def test_a_few_names_are_enumerated_if_they_are_tangled_or_traced():
    trade = dc.Tranche(TANGLED, 0.1, 0.6, "3M")
    assert not prepare(trade, MARKET, MODEL, None).engine.recursions
    value = jax.jit(dc.price)(trade, MARKET, MODEL)
    assert value.engine == "exact"
    expected = loss(dc.Layer(TANGLED, 0.1, 0.6)) @ masses()
    assert float(value.expected_loss) == pytest.approx(expected, abs=1e-12)


@pytest.mark.long
def test_plain_autodiff_reaches_every_recovery_weight_and_strike():
    trade = dc.Tranche(
        dc.Pool([dc.Layer(dc.Pool(LAYERS[::2]), 0.13, 0.81), N[5]]), 0.07, 0.53, "3M"
    )
    inputs, rng = (trade, MARKET), np.random.default_rng(0)
    moves = jax.tree.map(lambda x: x * rng.normal(size=x.shape), inputs)

    def pv(inputs):
        return dc.price(*inputs, MODEL, engine=dc.Exact()).pv

    slopes = jax.grad(pv)(inputs)
    total = sum((a * b).sum() for a, b in zip(*map(jax.tree.leaves, (slopes, moves)), strict=True))
    along = central(lambda h: pv(jax.tree.map(lambda x, m: x + h * m, inputs, moves)), 1e-6)
    assert float(total) == pytest.approx(along, rel=1e-7)


@pytest.mark.long
def test_simulation_agrees_in_price_and_deltas():
    trades, engine = STRUCTURES["cubed"], dc.MonteCarlo(KEY, paths=2**14, sobol=True)
    exact, simulated = (dc.price(trades, MARKET, MODEL, engine=e) for e in (None, engine))
    assert simulated.engine == "monte-carlo"
    assert (np.abs(simulated.pv - exact.pv) < 3 * simulated.standard_error.pv).all()
    exact, simulated = (dc.greeks(trades, MARKET, MODEL, engine=e) for e in (None, engine))
    assert (np.abs(simulated.cs01 - exact.cs01) < 3.5 * simulated.standard_error.cs01).all()


def test_the_joint_distribution_is_the_enumerated_one():
    members = [LAYERS[0], B, TRIGGERS[1], N[4], N[8]]
    joint = dc.joint_loss_distribution(members, MARKET, MODEL, "3M")
    places = [
        np.abs(np.subtract.outer(loss(m), np.asarray(x)))
        for m, x in zip(members, joint.losses, strict=True)
    ]
    assert max(gaps.min(1).max() for gaps in places) < 1e-12
    expected = np.zeros(joint.probabilities.shape)
    np.add.at(expected, tuple(gaps.argmin(1) for gaps in places), masses())
    assert_within(joint.probabilities, expected, rtol=0, atol=1e-12)
    whole = dc.loss_distribution(SQUARED, MARKET, MODEL, "3M")
    assert float(whole.mean) == pytest.approx(loss(SQUARED) @ masses(), abs=1e-12)


def test_one_whole_layer_is_the_plain_tranche_even_after_a_default():
    """Under market conventions, where recoveries retire the senior tranche."""
    market = flat_market(HAZARDS, RECOVERIES).with_defaults({N[3]: 0.3})
    model = dc.GaussianCopula(RHO, nodes=96)  # the plain one has its recoveries with no quadrature
    plain, squared = (
        dc.price(dc.Tranche(pool, [0, 0.1, 0.5], [0.1, 0.5, 1], "6M", coupon=0.01), market, model)
        for pool in (B, dc.Pool([dc.Layer(B, 0, 1)]))
    )
    for ours, theirs in zip(*map(jax.tree.leaves, (squared, plain)), strict=True):
        assert_within(ours, theirs, rtol=1e-11, atol=1e-14)


def test_the_mapping_note_s_equations_5_and_6():
    def expected(pool, attach, detach):
        return float(dc.price(dc.Tranche(pool, attach, detach, "3M"), MARKET, MODEL).expected_loss)

    wholes = dc.Pool([dc.Layer(A, 0, 1), dc.Layer(B, 0, 1)], [8, 5])
    merged = dc.Pool(N[:8], [1, 2, 1, 4, 2, 1, 1, 1])
    assert expected(wholes, 0.1, 0.3) == pytest.approx(expected(merged, 0.1, 0.3), abs=1e-12)
    stacked = dc.Pool([dc.Layer(B, 0.1, 0.2), dc.Layer(B, 0.2, 0.5)], [0.1, 0.3])
    assert expected(stacked, 0.1, 0.6) == pytest.approx(expected(B, 0.14, 0.34), abs=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["squared", "basket of baskets"])
def test_jump_to_default_is_the_value_after_it(kind):
    trades = STRUCTURES[kind]
    before = dc.price(trades, MARKET, MODEL)
    after = dc.price(trades, MARKET.with_defaults({N[0]: 0.4}), MODEL)
    jumps = dc.greeks(trades, MARKET, MODEL).jump_to_default[:, 0]
    assert_within(jumps, after.realised_loss + after.pv - before.pv, atol=1e-9)


def test_a_basket_of_baskets_has_paid_the_loss_of_the_name_that_set_it_off():
    market = MARKET.with_defaults({N[0]: 0.1})
    value = dc.price(STRUCTURES["basket of baskets"], market, MODEL)
    assert (value.realised_loss.tolist(), value.outstanding.tolist()) == ([0.9, 0], [0, 1])


def overlapping(pools):
    """Each pair of pools shares 20 names."""
    pairs = [(a, b) for a in range(pools) for b in range(a + 1)]
    weights = np.repeat([np.isin(np.arange(pools), pair) for pair in pairs], 20, axis=0)
    market = flat_market(np.full(len(weights), 0.02))
    layers = dc.Layer.from_population(
        market.names, weights, 0.6 * 6 / 20 / pools, 0.6 * 10 / 20 / pools
    )
    return dc.Tranche(dc.Pool(layers), 0.1, 0.3, "5Y"), market


def test_the_engine_follows_the_cost_and_too_many_states_are_refused():
    def engine(trades, market, model=MODEL):
        return jax.eval_shape(lambda model: dc.price(trades, market, model), model).engine

    assert engine(*overlapping(5)) == "exact"
    assert engine(*overlapping(10)) == "monte-carlo"
    with pytest.raises(dc.InputError, match=r"need [\d,]+ states and .* GB.*MonteCarlo"):
        dc.price(*overlapping(10), MODEL, engine=dc.Exact())
    trades, market = overlapping(3)
    irregular = bumped(market, "recoveries", np.random.default_rng(0).random(120) / 10)
    with pytest.raises(dc.InputError, match=r"over [\d,]+ states, since .* no small unit"):
        dc.price(trades, irregular, MODEL, engine=dc.Exact())
    assert jax.eval_shape(dc.price, trades, market, MODEL).engine == "monte-carlo"
    with pytest.raises(dc.InputError, match="cannot be arguments of `jit`"):
        jax.eval_shape(lambda m: dc.price(trades, m, MODEL, engine=dc.Exact()), market)


def test_the_recursion_serves_a_model_whose_factors_move():
    model = dc.DefaultIndicatorCopula("1Y", np.exp(np.linspace(-3, 4, 12)))
    p = np.asarray(model.conditional_default_probabilities(MARKET, 0.25))
    chances = np.where(STATES[..., None], p, 1 - p).prod(1) @ np.asarray(model.probabilities)
    value = dc.price(dc.Tranche(SQUARED, 0.2, 0.7, "3M"), MARKET, model)
    assert float(value.expected_loss) == pytest.approx(loss(TANGLED.parts[0]) @ chances, abs=1e-12)


def deep(levels):
    return A if levels == 1 else dc.Pool([dc.Layer(deep(levels - 1), 0, 1)])


def priced(pool, model=MODEL, **options):
    return dc.price(dc.Tranche(pool, 0, 1, "3M"), MARKET, model, **options)


CASES = {
    r"weights\[N1, 0\] is -1, but": lambda: dc.Layer.from_population(N[:2], [[1], [-1]], 0, 1),
    r"column 1 of weights is all 0": lambda: dc.Layer.from_population(N[:1], [[1, 0]], 0, 1),
    r"notionals\[1\] is -1, but": lambda: dc.Pool(LAYERS, [1, -1, 1]),
    r"nested 8 deep, but these are 9": lambda: deep(9),
    r"may have 1,000 pools": lambda: dc.Pool([dc.Layer(dc.Pool(LAYERS * 20), 0, 1)] * 20),
    r"through a Layer of it": lambda: dc.Pool([A, B]),
    r"detach is 0.1, but must be above": lambda: dc.Layer(A, 0.2, 0.1),
    r"but no layers": lambda: dc.NthToDefault(dc.Pool(LAYERS), 1, "5Y"),
    r"among which are 'N3'.* different recoveries": lambda: priced(dc.Pool([dc.Trigger(B, 1)])),
    r"have stochastic recoveries": lambda: priced(
        dc.Pool(TRIGGERS), dc.GaussianCopula(0.3, recovery=dc.MarkdownRecovery())
    ),
    r"needs fixed recoveries": lambda: priced(
        SQUARED, dc.GaussianCopula(0.3, recovery=dc.MarkdownRecovery()), engine=dc.Exact()
    ),
    r"there is `risk_equivalent_tranche`": lambda: priced(
        SQUARED, dc.BaseCorrelation([0.1], "3M", [0.3])
    ),
    r"cannot serve a trade on nested": lambda: priced(SQUARED, engine=dc.LargePool()),
    r"an index needs a pool of names": lambda: dc.CdsIndex(SQUARED, "5Y"),
    r"'Nobody'": lambda: priced(dc.Pool([dc.Layer(dc.Pool(["Nobody"]), 0, 1)])),
}


@pytest.mark.parametrize("message", CASES)
def test_bad_input_is_named(message):
    with pytest.raises(dc.InputError, match=message):
        CASES[message]()
