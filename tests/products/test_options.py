"""Index options, against Markit's premiums, parity, differences and a plain quadrature."""

import csv
import datetime as dt

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from support import DATE, FLAT, assert_close, assert_within, central, long_but, stand_in_quotes
from support.cli import DAY, column, in_python, run, run_json
from support.cli import POOL as POOL_FILE

import diffcdo as dc

MARKET = dc.bootstrap(stand_in_quotes(4, [0.4, 0.3, 0.4, 0.2]), FLAT)
POOL, EXPIRY, END = dc.Pool(MARKET.names, [1, 2, 1, 1]), dt.date(2026, 3, 18), "2030-12-20"
STRIKES = {"strike_spread": [0.012, 0.012, 0.03, 0.03], "strike_price": [0.99, 0.99, 0.9, 0.9]}
VOLATILITY = {"strike_spread": 0.6, "strike_price": 0.1}
SIDES = ["payer", "receiver"] * 2
BOTH_KINDS = pytest.mark.parametrize("kind", STRIKES)


def options(kind, **terms):
    usual = {kind: STRIKES[kind], "side": SIDES, "coupon": 0.01, "recovery": 0.4}
    usual["volatility_of"] = kind.removeprefix("strike_")
    return dc.IndexOption(POOL, EXPIRY, END, **usual | terms)


def upfront_at_expiry(spread):
    return dc.spread_to_upfront(spread, END, FLAT, coupon=0.01, recovery=0.4, date=EXPIRY)


def exercise_prices(kind):
    strikes = np.array(STRIKES[kind])
    return 1 - strikes if kind == "strike_price" else np.asarray(upfront_at_expiry(strikes))


def forward_by_spot_trades(market):
    """E[V], from each name's CDS as it would be valued at expiry, and its default before then."""
    years, total = (EXPIRY - market.date).days / 365, 0.0
    alive = ~np.isin(market.names, market.defaults.names if market.defaults else ())
    ends = ["2026-12-20", "2028-12-20", END]
    then = dc.Market.from_hazards(
        market.names, market.hazards, market.recoveries, FLAT, date=EXPIRY, tenors=ends
    )
    upfronts = dc.price(dc.Cds(market.names, END, coupon=0.01), then).upfront
    survival, shares = market.survival(years), alive * POOL.notionals / (alive @ POOL.notionals)
    total += shares @ (survival * upfronts + (1 - survival) * (1 - market.recoveries))
    return float(total)


DISCOUNT = np.exp(-0.03 * (dt.date(2026, 3, 23) - dt.date(2025, 11, 24)).days / 365)


@BOTH_KINDS
@pytest.mark.parametrize("defaults", [{}, {"N0": 0.9}, {"N1": 0.1}])
@pytest.mark.parametrize("scale", [0, 1, 4])
def test_put_call_parity(kind, defaults, scale):
    market = MARKET.with_defaults(defaults)
    premiums = np.asarray(dc.price(options(kind), market, scale * VOLATILITY[kind]).upfront)
    weights = dict(zip(POOL.names, np.asarray(POOL.notionals) / 5, strict=True))
    left = 1 - sum(weights[name] for name in defaults)
    lost = sum(weights[name] * (1 - recovery) for name, recovery in defaults.items())
    forward = DISCOUNT * (left * forward_by_spot_trades(market) + lost - exercise_prices(kind)[::2])
    assert_within(premiums[::2] - premiums[1::2], forward, atol=1e-10)
    assert (premiums >= 0).all()
    if not scale:
        assert_within(premiums[::2], np.maximum(forward, 0), atol=1e-10)


@BOTH_KINDS
@pytest.mark.parametrize("seed", range(5))
def test_a_payer_gains_from_volatility_from_wider_spreads_and_from_a_lower_strike(kind, seed):
    rng = np.random.default_rng(seed)
    spreads = np.sort(rng.uniform(0.008, 0.03, 4))
    strikes = spreads if kind == "strike_spread" else 1 - np.asarray(upfront_at_expiry(spreads))
    payers, volatility = options(kind, **{kind: strikes}, side="payer"), VOLATILITY[kind]
    market = MARKET.shocked(proportion=rng.uniform(-0.3, 0.5))
    premiums = dc.price(payers, market, volatility).upfront
    assert (np.diff(premiums) < 0).all()
    assert (dc.price(payers, market, volatility * rng.uniform(1.1, 3)).upfront > premiums).all()
    wider = market.shocked(bp={f"N{rng.integers(4)}": rng.uniform(1, 100)})
    assert (dc.price(payers, wider, volatility).upfront > premiums).all()


@pytest.mark.long
@pytest.mark.parametrize("defaults", [{}, {"N0": 0.9}])
def test_both_models_against_a_plain_quadrature(defaults):
    """Here the spread itself is lognormal, not its flat hazard. That is worth under 0.005 bp."""
    market, z = MARKET.with_defaults(defaults), np.linspace(-7, 7, 2801)
    weights, root = np.exp(-(z**2) / 2), np.sqrt((EXPIRY - MARKET.date).days / 365)
    weights, forward = weights / weights.sum(), forward_by_spot_trades(market)
    left, lost = (0.8, 0.02) if defaults else (1, 0)

    def by_spread(median):
        return np.asarray(upfront_at_expiry(median * np.exp(0.6 * root * z)))

    upfronts = {
        "strike_spread": by_spread(brentq(lambda x: weights @ by_spread(x) - forward, 0.005, 0.05)),
        "strike_price": 1 - (1 - forward) * np.exp(0.1 * root * z - (0.1 * root) ** 2 / 2),
    }
    for kind, upfront in upfronts.items():
        gains = left * upfront[None] + lost - exercise_prices(kind)[:, None]
        expected = DISCOUNT * np.maximum(np.array([[1], [-1], [1], [-1]]) * gains, 0) @ weights
        premiums = dc.price(options(kind), market, VOLATILITY[kind]).upfront
        assert_within(premiums, expected, atol=5e-7 if kind == "strike_spread" else 1e-7)


@pytest.mark.parametrize("kind", long_but(["strike_price"], STRIKES))
def test_greeks_match_central_differences(kind):
    trades, volatility = options(kind, notional=[1, 2, -3, 4]), VOLATILITY[kind]
    risk = dc.greeks(trades, MARKET, volatility)

    def slope(step, **shocks):
        def pv(x):
            shock = {key: jax.tree.map(lambda y: x * y, unit) for key, unit in shocks.items()}
            return dc.price(trades, MARKET.shocked(**shock), volatility).pv

        return central(pv, step)

    for name, tenor in [(0, 0), (1, 2), (2, 1), (3, 2)]:
        bumped = slope(0.01, bp={f"N{name}": {MARKET.tenors[tenor]: 1}})
        assert_close(risk.cs01[:, name, tenor], bumped, 1e-6)
    assert_close(
        risk.vega, central(lambda x: dc.price(trades, MARKET, volatility + x).pv, 1e-5), 1e-7
    )
    if kind == "strike_price":
        return
    assert_close(risk.ir01.sum(1), slope(0.1, rates_bp=1), 1e-6)
    assert_close(risk.recovery[:, 1], slope(1e-4, recovery={"N1": 1}), 1e-5)
    gamma = central(
        lambda x: dc.greeks(trades, MARKET.shocked(bp=x), volatility).cs01.sum((1, 2)), 0.01
    )
    assert_close(risk.index_gamma, gamma, 1e-6)
    now = dc.price(trades, MARKET, volatility).pv
    later, struck = MARKET.moved_to("2025-11-20"), MARKET.with_defaults({"N1": 0.3})
    assert_close(risk.theta, dc.price(trades, later, volatility).pv - now, 1e-7)
    assert_close(risk.jump_to_default[:, 1], dc.price(trades, struck, volatility).pv - now, 1e-9)


@pytest.mark.parametrize("kind", long_but(["strike_price"], STRIKES))
def test_the_implied_volatility_is_that_of_the_premium(kind):
    trades, volatility = options(kind), VOLATILITY[kind] * np.array([1, 0.7, 2, 1.5])
    premiums = dc.price(trades, MARKET, volatility).upfront
    assert_within(dc.implied_volatility(trades, MARKET, premiums), volatility, rtol=1e-8)
    for row, premium in ((0, 1e-5), (1, 0.99)):
        with pytest.raises(
            dc.InputError, match=f"no volatility gives the {EXPIRY} {SIDES[row]}.*bp"
        ):
            dc.implied_volatility(trades, MARKET, premiums.at[row].set(premium))


@pytest.mark.long
def test_an_option_can_be_transformed():
    trades = options("strike_price")
    vega = dc.greeks(trades, MARKET, 0.1).vega
    slopes = jax.jit(jax.jacfwd(lambda x: dc.price(trades, MARKET, x).pv))(0.1)
    assert_close(slopes, vega, 1e-12)
    premiums = dc.price(trades, MARKET, 0.1).upfront
    inverse = jax.grad(lambda x: dc.implied_volatility(trades, MARKET, x).sum())(premiums)
    assert_within(inverse, 1 / vega, rtol=1e-7)


def test_a_default_before_the_trade_date_is_not_paid():
    market, smaller = MARKET.with_defaults({"N0": 0.1}), dc.Pool({"N1": 2, "N2": 1, "N3": 1})
    terms = {
        "strike_price": STRIKES["strike_price"],
        "side": SIDES,
        "coupon": 0.01,
        "recovery": 0.4,
    }
    expected = dc.price(dc.IndexOption(smaller, EXPIRY, END, **terms), MARKET, 0.1).pv
    earlier = options("strike_price", earlier_defaults=["N0"])
    assert_close(dc.price(earlier, market, 0.1).pv, expected, 1e-13)


def test_a_tenor_is_the_third_wednesday_of_its_month():
    trades = dc.IndexOption(POOL, ["1M", "4M", "5M"], "5Y", coupon=0.01, strike_price=1)
    assert list(map(str, trades.on_dates(MARKET).expiry)) == [
        "2025-12-17",
        "2026-03-18",
        "2026-04-15",
    ]


@pytest.mark.long
def test_options_in_a_book_beside_a_tranche():
    spread = options("strike_spread", volatility=[0.5, 0.6, 0.7, 0.8])
    book = dc.Book({"s": spread, "t": dc.Tranche(POOL, 0, 0.2, "1Y"), "p": options("strike_price")})
    model, marks = dc.GaussianCopula(0.3), {f"p[{k}]": 0.1 for k in range(3)}
    with pytest.warns(UserWarning, match=r"'p\[3\]'.*needs a volatility"):
        result = dc.price_book(book, MARKET, model, volatility=marks)
    for rows, trades in (
        (slice(4), spread),
        (slice(5, 8), options("strike_price", volatility=0.1)),
    ):
        risk, count = dc.greeks(trades, MARKET), rows.stop - (rows.start or 0)
        assert_close(result.values.pv[rows], dc.price(trades, MARKET).pv[:count], 1e-10)
        assert_close(result.cs01[rows], risk.cs01[:count], 1e-9)
        assert_close(result.vega[rows], risk.vega[:count], 1e-9)
    assert result.vega[4] == 0 != result.correlation[4]
    assert "volatility" in repr(dc.tabulate(result, book))
    with pytest.raises(dc.InputError, match="a volatility for 't', but no such option"):
        dc.price_book(book, MARKET, model, volatility={"t": 0.5})


@pytest.mark.long
@pytest.mark.parametrize(("index", "near_bp", "far_bp"), [("IG36", 5, 5), ("HY36", 10, 18)])
def test_markit_s_premiums(reference_data, index, near_bp, far_bp):
    folder, date = reference_data / "index-options-2021-04-22", "2021-04-22"
    quotes, rows = (
        [
            x
            for x in csv.DictReader((folder / f"{name}.csv").read_text().splitlines())
            if x[key] == index
        ]
        for name, key in (("indices", "name"), ("options", "index"))
    )
    quote, by_key = quotes[0], {key: [row[key] for row in rows] for key in rows[0]}
    strike, volatility, markit = (
        np.array(by_key[k], float) for k in ("strike", "volatility", "premium_bp")
    )
    terms = (quote["maturity"], float(quote["quoted_spread_bp"]) / 1e4, float(quote["recovery"]))
    cds = dc.CdsQuotes([index], [terms[0]], *terms[1:], date=date)
    market = dc.bootstrap(cds, dc.read_discount_curve(folder / "curve.csv", date=date))
    own = {"strike_spread": strike / 1e4} if index == "IG36" else {"strike_price": strike / 100}
    own |= {"side": by_key["side"], "coupon": float(quote["coupon_bp"]) / 1e4}
    trades = dc.IndexOption(dc.Pool([index]), by_key["expiry"], terms[0], **own)
    near = np.array(by_key["expiry"]) < "2021-10-22"

    def errors(market):
        return abs(1e4 * dc.price(trades, market, volatility).upfront - markit)

    assert len(rows) == 54
    assert (errors(market) < np.where(near, near_bp, far_bp)).all()
    # Most of what is left goes with a curve that is 20 bp higher.
    assert (errors(market.shocked(rates_bp=20)) < np.where(near, 1.1, 10)).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"expiry": "2031-01-15"}, "the expiry, 2031-01-15, is not before .* maturity, 2030-12-20"),
        ({"expiry": "6Y", "maturity": "5Y"}, "the expiry, 2031-11-19, is not before"),
        ({"expiry": "2025-11-18"}, "the option expired on 2025-11-18"),
        ({"strike_spread": 60}, r"strike_spread is 60.*\(60 bp is 0.006\)"),
        ({"strike_price": 1.0}, "exactly one of strike_spread and strike_price"),
        ({"side": "call"}, "side is 'call', but must be one of payer, receiver"),
        ({"volatility": 50}, r"volatility is 50.*\(50% is 0.5\)"),
        ({"volatility": None}, "needs a volatility"),
        ({"earlier_defaults": ["Z"]}, "earlier_defaults has 'Z'"),
    ],
)
def test_a_bad_option_is_named(terms, message):
    usual = {"expiry": "3M", "maturity": END, "strike_spread": 0.01, "volatility": 0.5}
    with pytest.raises(dc.InputError, match=message):
        dc.price(dc.IndexOption(POOL, coupon=0.01, **usual | terms), MARKET)


OPTION_FILE = """
[pools.A]
members = ["Stand-in 1", "Stand-in 2"]

[[trades]]
index = "A"
expiry = 2026-03-18
maturity = 2028-12-20
side = "payer"
coupon_bp = 100
"""


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "exactly one of 'strike_bp' and 'strike_price_pct'"),
        ("strike_bp = 90\nstrike_price_pct = 99", "exactly one of"),
        ("strike_bp = 90\nvolatility = 50", "volatility"),
        ("strike_bp = 'wide'", "strike_bp"),
        ("strike_bp = 90\nvolatility_pct = -5", "volatility"),
        ("strike_bp = 90\nearlier_defaults = ['Z']", "earlier_defaults has 'Z'"),
    ],
)
def test_a_bad_option_in_a_file_is_named(keys, message, tmp_path):
    (tmp_path / "book.toml").write_text(OPTION_FILE + keys)
    assert message in dc.read_book(tmp_path / "book.toml").errors["trade 1"]


@pytest.mark.long
def test_a_book_of_options_needs_a_volatility_and_no_model(tmp_path):
    (tmp_path / "book.toml").write_text(OPTION_FILE + "strike_price_pct = 99\nnotional = 100")
    pool, market = dc.Pool(["Stand-in 1", "Stand-in 2"]), in_python()[1]
    option = dc.IndexOption(pool, EXPIRY, "2028-12-20", coupon=0.01, strike_price=0.99)
    command = ("book", POOL_FILE, tmp_path / "book.toml", *DAY, "--no-risk")
    rows = run_json(*command, "--volatility", "5%")["results"]
    assert_close(rows[0]["pv"], 100 * dc.price(option, market, 0.05).pv, 1e-10)
    assert "needs a volatility" in run(*command, status=2).stderr


def test_a_number_is_no_model_for_a_tranche():
    with pytest.raises(dc.InputError, match="model must be a model"):
        dc.price(dc.Tranche(POOL, 0, 0.1, "5Y"), MARKET, 0.3)


INDEX = f"option --date {DATE} --rate 3% --expiry 4M --maturity 5Y --coupon-bp 500 --recovery 0.3"


@pytest.mark.long
def test_the_command():
    market = dc.bootstrap(dc.CdsQuotes(["i"], ["5Y"], 0.03, 0.3, date=DATE), FLAT)
    terms = {"coupon": 0.05, "strike_price": [1.05, 1.08], "side": "receiver"}
    expected = dc.price(dc.IndexOption(dc.Pool(["i"]), EXPIRY, END, **terms), market, 0.08).upfront
    command = f"{INDEX} --side receiver --strike-price 105,108".split()
    rows = run_json(*command, "--spread-bp", 300, "--volatility", "8%")["results"]
    assert_close(column(rows, "premium_bp"), 1e4 * expected, 1e-12)
    assert (rows[0]["expiry"], rows[0]["maturity_date"]) == (str(EXPIRY), END)
    assert -1 < rows[0]["index_delta"] < rows[1]["index_delta"] < 0 < rows[0]["vega_point"]
    price = 100 * float(dc.price(dc.Cds("i", END, coupon=0.05), market).price)
    premiums = ",".join(str(row["premium_bp"]) for row in rows)
    rows = run_json(*command, "--price-pct", price, "--premium-bp", premiums)["results"]
    assert_within(column(rows, "volatility_pct"), 8, rtol=1e-8)
    said = run(*command, "--spread-bp", 300, "--premium-bp", 1, status=2).stderr
    assert "no volatility gives the 4M receiver at 105 a premium of 1 bp" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--strike-bp 300 --volatility 50", "or a percent with its sign, like 50%"),
        ("--strike-bp 300 --strike-price 105 --volatility 0.5", "exactly one of --strike-bp and"),
        ("--strike-bp 300,400,500 --volatility 0.5,0.6", "2 values, for 3 strikes"),
    ],
)
def test_the_command_names_a_bad_option(options, message):
    assert message in run(*f"{INDEX} --spread-bp 300 {options}".split(), status=2).stderr


def test_a_volatility_is_a_model_that_means_what_its_number_does():
    trades, volatility = options("strike_spread"), dc.Volatility(0.5, of="spread")
    assert isinstance(volatility, dc.Model)
    expected = dc.price(trades, MARKET, 0.5).pv
    assert dc.price(trades, MARKET, volatility).pv.tolist() == expected.tolist()
    vega = dc.greeks(trades, MARKET, volatility).vega
    slopes = jax.jacfwd(lambda model: dc.price(trades, MARKET, model).pv)(volatility)
    assert_within(slopes.value, vega, rtol=1e-10)
    book = dc.price_book(dc.Book({"options": trades}), MARKET, volatility)
    assert_within(book.values.pv, expected, rtol=1e-10)


def test_a_volatility_is_refused_where_it_would_mean_something_else():
    with pytest.raises(dc.InputError, match="prices index options alone"):
        dc.price(dc.Tranche(POOL, 0, 0.1, "1Y"), MARKET, dc.Volatility(0.5))
    with pytest.raises(dc.InputError, match="of is 'yield'"):
        dc.Volatility(0.5, of="yield")
