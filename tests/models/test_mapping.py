"""Base correlation mapped to a bespoke pool, on stand-in indices."""

import json

import numpy as np
import pytest
import reference
from scipy import optimize
from support import DATE, FLAT, assert_close, assert_within, bumped, central, flat_market, names
from typer.testing import CliRunner

import diffcdo as dc
from diffcdo.cli.app import app

COUNT, YEARS = 6, 396 / 365
METHODS = ["tranche-loss", "probability", "at-the-money"]
STRIKES, SKEW = [0.08, 0.2, 0.33], [0.2, 0.4, 0.7]
SURFACE = dc.BaseCorrelation(STRIKES, "1Y", SKEW)
INDEX_HAZARDS, HAZARDS = np.linspace(0.05, 0.15, COUNT), np.geomspace(0.04, 0.4, COUNT)
INDEX_POOL, POOL = dc.Pool(names(COUNT)), dc.Pool(names(COUNT), np.linspace(1, 2, COUNT))
INDEX = dc.ReferenceIndex(SURFACE, INDEX_POOL, flat_market(INDEX_HAZARDS))
MARKET = flat_market(HAZARDS, 0.3)


def stack(pool=POOL, **terms):
    return dc.Tranche(pool, [0, 0.12, 0.25], [0.12, 0.25, 0.4], "1Y", coupon=0.05, **terms)


def mapped_strikes(method, recovery=0.3, points=(STRIKES, SKEW)):
    """By enumeration, with SciPy's root finder."""

    def measure(hazards, pool, recovery, correlation):
        amounts = np.asarray(pool.notionals / pool.notionals.sum()) * (1 - recovery)
        states, masses = reference.enumerated(1 - np.exp(-hazards * YEARS), np.sqrt(correlation))
        losses, window = states @ amounts, amounts @ amounts / amounts.sum()
        return {
            "tranche-loss": lambda k: np.minimum(losses, k) @ masses / (losses @ masses),
            "probability": lambda k: np.clip((k - losses) / window + 0.5, 0, 1) @ masses,
            "at-the-money": lambda k: k / (losses @ masses),
        }[method]

    def solve(strike, correlation):
        target = measure(INDEX_HAZARDS, INDEX_POOL, 0.4, correlation)(strike)
        bespoke = measure(HAZARDS, POOL, recovery, correlation)
        return optimize.brentq(lambda k: bespoke(k) - target, 0, 1, xtol=1e-14)

    return list(map(solve, *points))


def mapped_surface(method, recovery=0.3):
    """The line through the first two points falls by 1 / 9 to a sixth of the first strike."""
    points = ([0.08 / 6, *STRIKES], [0.2 - 1 / 9, *SKEW])
    strikes = mapped_strikes(method, recovery, points)
    return dc.BaseCorrelation(strikes, "1Y", points[1], extrapolation="linear")


@pytest.mark.parametrize("method", METHODS)
def test_an_index_mapped_to_itself_has_its_own_skew(method):
    model, strikes = dc.MappedBaseCorrelation(INDEX, method), [0.02, *STRIKES, 0.14]
    skew = dc.implied_skew(INDEX_POOL, INDEX.market, model, strikes, "1Y")
    assert_within(skew, [0.1, *SKEW, 0.3], atol=1e-10)


@pytest.mark.long
@pytest.mark.parametrize("method", METHODS)
def test_prices_are_those_of_a_skew_mapped_by_enumeration(method):
    expected = dc.price(stack(), MARKET, mapped_surface(method))
    value = dc.price(stack(), MARKET, dc.MappedBaseCorrelation(INDEX, method))
    assert_within(value.pv, expected.pv, atol=1e-7)


@pytest.mark.parametrize(
    ("skew", "expected"),
    [
        ([0.1, 0.7, 0.8], [0, 0, 0, 0.05, 0.4]),
        ([0.9, 0.3, 0.4], [0.9999, 0.9999, 0.9999, 0.95, 0.6]),
        ([0, 0.3, 0.4], [0, 0, 0, 0, 0.15]),
        ([0.3, 0.3, 0.4], [0.3] * 5),
    ],
)
def test_the_first_slope_is_carried_down_within_0_and_1(skew, expected):
    def mapped(correlations):
        surface = dc.BaseCorrelation(STRIKES, "1Y", correlations)
        index = dc.ReferenceIndex(surface, INDEX_POOL, INDEX.market)
        model = dc.MappedBaseCorrelation(index, "at-the-money")
        strikes = [0.001, 0.02, 0.05, 0.07, 0.14]
        return dc.implied_skew(INDEX_POOL, INDEX.market, model, strikes, "1Y")

    assert_within(mapped(skew), expected, atol=1e-12)


def test_a_mapping_stays_flat_if_it_is_told_to():
    flat = dc.MappedBaseCorrelation(INDEX, "at-the-money", extrapolation="flat")
    surface = dc.BaseCorrelation(mapped_strikes("at-the-money"), "1Y", SKEW)
    assert surface.strikes[0] > 0.12
    assert_within(*(dc.price(stack(), MARKET, x).pv for x in (flat, surface)), atol=1e-7)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:base correlation holds an arbitrage")
@pytest.mark.parametrize("skew", [[0.1, 0.7, 0.8], [0.02, 0.9, 0.95]])
def test_greeks_are_those_of_bumps_where_the_slope_has_reached_0(skew):
    def model(h):
        surface = dc.BaseCorrelation(STRIKES, "1Y", np.add(skew, h))
        return dc.MappedBaseCorrelation(dc.ReferenceIndex(surface, INDEX_POOL, INDEX.market))

    market = dc.bootstrap(CDS, FLAT)
    risk = dc.greeks(stack(), market, model(0))
    by_skew = central(lambda h: dc.price(stack(), market, model(h)).pv, 1e-6)
    assert_close(risk.correlation.sum((1, 2)), by_skew)
    by_spread = central(lambda h: dc.price(stack(), market.shocked(bp=h), model(0)).pv, 1e-2)
    assert_close(risk.cs01.sum((1, 2)), by_spread)


@pytest.mark.parametrize(
    ("map_with", "recovery"), [("market-recovery", 0.3), ("fixed-recovery", 0.1)]
)
def test_both_treatments_of_a_fixed_recovery(map_with, recovery):
    trades = stack(fixed_recovery=0.1)
    surface = mapped_surface("at-the-money", recovery)
    value = dc.price(
        trades, MARKET, dc.MappedBaseCorrelation(INDEX, "at-the-money", map_with=map_with)
    )
    assert_within(value.pv, dc.price(trades, MARKET, surface).pv, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("weighting", ["notional", "risk"])
def test_several_indices_are_averaged(weighting):
    first = dc.ReferenceIndex(SURFACE, INDEX_POOL, INDEX.market, names=POOL.names[:2])
    other = dc.BaseCorrelation(STRIKES, "1Y", [0.5, 0.6, 0.7])
    second = dc.ReferenceIndex(other, INDEX_POOL, flat_market(HAZARDS), names=POOL.names[2:])

    def pv(indices):
        model = dc.MappedBaseCorrelation(indices, "at-the-money", weighting=weighting)
        return dc.price(stack(), MARKET, model).pv

    sizes = np.asarray(POOL.notionals) * (1 - np.exp(-HAZARDS * YEARS) * (weighting == "risk"))
    share = sizes[:2].sum() / sizes.sum()
    assert_within(pv([first, second]), share * pv(first) + (1 - share) * pv(second), rtol=1e-7)
    with pytest.raises(dc.InputError, match="several indices have 'N0', 'N1'"):
        pv([first, INDEX])
    with pytest.raises(dc.InputError, match="no index has 'N0', 'N1'"):
        pv([second, second])


CDS = dc.CdsQuotes(POOL.names, "1Y", 0.7 * HAZARDS[:, None], 0.3, date=DATE)


@pytest.fixture(scope="module")
def risk():
    return dc.greeks(stack(), dc.bootstrap(CDS, FLAT), dc.MappedBaseCorrelation(INDEX))


@pytest.mark.long
def test_greeks_flow_through_the_mapping(risk):
    def pv(cds=CDS, surface=SURFACE, market=INDEX.market):
        model = dc.MappedBaseCorrelation(dc.ReferenceIndex(surface, INDEX_POOL, market))
        return dc.price(stack(), dc.bootstrap(cds, FLAT), model).pv

    by_name = [
        central(lambda h, e=e: pv(bumped(CDS, "spreads", h * e[:, None])), 1e-6)
        for e in np.eye(COUNT)
    ]
    assert_close(1e4 * risk.cs01[..., 0].T, by_name)
    skews = central(lambda h: pv(surface=bumped(SURFACE, "correlations", h)), 1e-5)
    assert_close(risk.correlation.sum((1, 2)), skews)
    index = central(lambda h: pv(market=bumped(INDEX.market, "hazards", h)), 1e-6)
    assert_close(risk.model.indices[0].market.hazards.sum((1, 2)), index)


@pytest.mark.long
def test_jump_to_default_maps_again(risk):
    market, model = dc.bootstrap(CDS, FLAT), dc.MappedBaseCorrelation(INDEX)
    before, after = (
        dc.price(stack(), m, model) for m in (market, market.with_defaults({"N5": 0.3}))
    )
    jump = after.realised_loss + after.pv - before.pv
    assert_within(risk.jump_to_default[:, 5], jump, atol=1e-7)


@pytest.mark.long
def test_mapping_can_give_the_negative_delta_that_li_describes():
    """Protection loses value as a name widens, which under one copula it never does."""
    steep = dc.ReferenceIndex(
        dc.BaseCorrelation(STRIKES, "1Y", [0.1, 0.5, 0.9]), INDEX_POOL, INDEX.market
    )
    market = dc.bootstrap(CDS, FLAT)
    assert dc.greeks(stack(), market, dc.MappedBaseCorrelation(steep)).cs01.min() < -1e-6
    assert dc.greeks(stack(), market, dc.GaussianCopula(0.5)).cs01.min() > 0


@pytest.mark.long
def test_the_command_line_maps_from_saved_fits(tmp_path):
    def write(name, hazards, pool, factors=""):
        rows = zip(pool.names, pool.notionals, hazards, factors or " " * COUNT, strict=True)
        lines = [f"{n},{size},0.4,{h},{factor}\n" for n, size, h, factor in rows]
        (tmp_path / name).write_text("name,notional,recovery,hazard,factor\n" + "".join(lines))
        return str(tmp_path / name)

    terms = (INDEX_POOL, [0, *STRIKES[:2]], STRIKES, "1Y")
    spreads = dc.price(dc.Tranche(*terms), INDEX.market, SURFACE).par_spread
    fit = dc.calibrate(
        dc.BaseCorrelation(), dc.TrancheQuotes(*terms, running=spreads), INDEX.market
    )
    options = ["--date", DATE, "--rate", "3%", "--maturity", "1Y", "--tranches", "0-12,12-25,25-40"]
    options += ["--mapping", "at-the-money", "--json"]
    for label in "ab":
        dc.save_model(fit, tmp_path / f"{label}.json")
        options += ["--model", str(tmp_path / f"{label}.json")]
        options += ["--index-pool", write("index.csv", INDEX_HAZARDS, INDEX_POOL)]

    result = CliRunner().invoke(
        app, ["price", write("pool.csv", HAZARDS, POOL, "aabbbb"), *options]
    )
    model = dc.MappedBaseCorrelation(INDEX, "at-the-money")
    expected = 1e4 * dc.price(stack(), flat_market(HAZARDS), model).par_spread
    assert_close([row["par_spread_bp"] for row in json.loads(result.stdout)["results"]], expected)
    result = CliRunner().invoke(
        app, ["price", write("pool.csv", HAZARDS, POOL, "aabbbc"), *options]
    )
    assert result.exit_code == 2
    assert "'N5' has the factor 'c': give it one of 'a', 'b'" in result.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dc.MappedBaseCorrelation(SURFACE), "must be a Fit or a ReferenceIndex"),
        (lambda: dc.MappedBaseCorrelation(INDEX, "tlp"), "one of tranche-loss"),
        (lambda: dc.MappedBaseCorrelation(INDEX, extrapolation="cubic"), "one of flat, linear"),
        (
            lambda: dc.loss_distribution(POOL, MARKET, dc.MappedBaseCorrelation(INDEX), "1Y"),
            "different distribution",
        ),
        (
            lambda: dc.calibrate(
                dc.MappedBaseCorrelation(INDEX),
                dc.TrancheQuotes(POOL, 0, 0.1, "1Y", running=0.1),
                MARKET,
            ),
            "nothing to fit",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()
