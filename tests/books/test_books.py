"""Books, against their trades priced one at a time, and against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import (
    FLAT,
    Compilations,
    assert_close,
    assert_within,
    bumped,
    central,
    names,
    stand_in_quotes,
)

import diffcdo as dc

NAMES = names(34)
CDS = stand_in_quotes(34, np.where(np.arange(34) == 20, 0.25, 0.4))
MODEL = dc.GaussianCopula(0.3)
RNG = np.random.default_rng(0)


def market_of(cds=CDS):
    return dc.bootstrap(cds, FLAT).with_defaults({"N33": 0.2})


def tranche(size, maturity="2Y", attach=0.02, **terms):
    pool = dc.Pool(RNG.choice(NAMES[:33], size, replace=False))
    return dc.Tranche(pool, attach, attach + 0.1, maturity, coupon=0.01, **terms)


MARKET = market_of()
INNER = [dc.Layer(dc.Pool(NAMES[k : k + 3]), 0.1, 0.5) for k in (0, 2)]
TRADES = {
    "odd name": dc.Tranche(dc.Pool(NAMES[10:27]), 0.03, 0.1, "2Y", coupon=0.05, notional=3),
    "hedge": dc.Cds("N30", "3Y", coupon=0.01, notional=-2),
    "seasoned": dc.Tranche(dc.Pool(NAMES[20:], np.arange(1.0, 15)), 0.1, 0.9, "2026-08-03"),
    "basket": dc.NthToDefault(dc.Pool(NAMES[30:]), 2, "1Y", coupon=0.02),
    "index": dc.CdsIndex(dc.Pool(NAMES[28:]), "5Y", coupon=0.01),
    "squared": dc.Tranche(dc.Pool(INNER), 0.1, 0.6, "6M"),
}
BOOK = dc.Book(TRADES)
PLAIN = dc.Book({str(size): tranche(size) for size in (13, 20, 31)})


def assert_risk_is_the_slope(book, model, more_correlated=None, step=1e-7):
    result, moves = dc.price_book(book, MARKET, model), RNG.normal(size=CDS.spreads.shape)

    def pv(cds=CDS, model=model):
        return dc.price_book(book, market_of(cds), model).values.pv

    by_spread = central(lambda h: pv(bumped(CDS, "spreads", h * moves)), step) / 1e4
    assert_within((result.cs01 * moves[None]).sum((1, 2)), by_spread, rtol=1e-5)
    assert_close((result.net_cs01 * moves).sum(), by_spread.sum())
    if more_correlated is not None:
        assert_close(result.correlation, central(lambda h: pv(model=more_correlated(h)), 1e-5))
    return result


@pytest.mark.long
def test_a_mixed_book_has_the_values_and_risks_of_its_trades():
    result = assert_risk_is_the_slope(BOOK, MODEL, lambda h: dc.GaussianCopula(0.3 + h))
    assert (result.ids, result.errors, result.values.standard_error) == (tuple(TRADES), {}, None)
    for k, trade in enumerate(TRADES.values()):
        alone = jax.tree.leaves(dc.price(trade, MARKET, MODEL))
        assert_within([x[k] for x in jax.tree.leaves(result.values)], alone, atol=1e-7)
    assert_close(result.cs01[1], dc.greeks(TRADES["hedge"], MARKET).cs01, 1e-12)
    assert not result.cs01[0, :10].any()


def test_a_larger_book_compiles_nothing_and_changes_no_trade():
    few = dc.price_book(PLAIN, MARKET, MODEL)
    more = {f"{k}.": tranche(13 + k % 19, f"{3 + 3 * (k % 20)}M", k / 200) for k in range(60)}
    larger = dc.Book(more | dict(zip(PLAIN.ids, PLAIN.trades, strict=True)))
    counts = []
    with Compilations() as compilations:
        many = dc.price_book(larger, MARKET, MODEL, progress=counts.append)
    assert compilations.count == 0
    assert counts == [48, 63]
    np.testing.assert_array_equal(np.asarray(many.cs01)[60:], few.cs01)
    np.testing.assert_array_equal(np.asarray(many.values.pv)[60:], few.values.pv)


@pytest.mark.long
def test_trades_share_the_solution_of_a_three_factor_dic():
    def dic(correlation):
        one = dc.DefaultIndicatorCopula("2Y", np.exp(np.linspace(-3, 4, 12)))
        labels = {name: "abc"[k % 3] for k, name in enumerate(NAMES[:32])}
        return dc.MultiFactorDIC(dict.fromkeys("abc", one), labels, correlation)

    trades = {m: dc.Tranche(dc.Pool(NAMES[k:31]), 0.02, 0.1, m) for k, m in ((0, "1Y"), (9, "3Y"))}
    result = assert_risk_is_the_slope(dc.Book(trades), dic(0.6), lambda h: dic(0.6 + h))
    assert_close(result.values.pv[1], dc.price(trades["3Y"], MARKET, dic(0.6)).pv, 1e-12)


LOADINGS = np.linspace(0.3, 0.7, 34)
DIC = dc.DefaultIndicatorCopula(
    "2Y", np.exp(np.linspace(-3, 4, 12)), recovery=dc.MarkdownRecovery()
)
SURFACE = dc.BaseCorrelation([0.03, 0.2], "2Y", [0.3, 0.5])
OTHERS = {
    "cs": lambda h: dc.ConditionalSurvival([dc.PolyaProcess(1.5, 0.001)], horizon="2Y"),
    "dic with stochastic recovery": lambda h: DIC,
    "mixed dic": lambda h: dc.MultiFactorDIC(
        dict.fromkeys("ab", dc.DefaultIndicatorCopula("2Y", DIC.values)),
        {name: {"a": 1, "b": k % 2} for k, name in enumerate(NAMES)},
        0.5 + h,
    ),
    "loadings": lambda h: dc.GaussianCopula(loadings=LOADINGS + h),
    "double t": lambda h: dc.DoubleTCopula(0.3 + h, 4, 5),
    "mapped": lambda h: dc.MappedBaseCorrelation(
        dc.ReferenceIndex(bumped(SURFACE, "correlations", h), dc.Pool(NAMES[:14]), MARKET)
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", OTHERS)
def test_padding_and_sharing_leave_every_kind_of_model_as_it_is(kind):
    book, model = dc.Book({"one": tranche(22, "1Y")}), OTHERS[kind]
    correlated = kind not in ("cs", "dic with stochastic recovery")
    step = 1e-6 if "recovery" in kind else 1e-7  # its kernel's rounding error is larger
    result = assert_risk_is_the_slope(book, model(0), model if correlated else None, step)
    assert (result.correlation is not None) == correlated
    assert_close(result.values.pv, dc.price(book.trades[0], MARKET, model(0)).pv)


@pytest.mark.long
def test_simulated_trades_have_errors_and_the_others_none():
    matrix = np.where(np.eye(34), 1, 0.3)
    book = dc.Book({key: TRADES[key] for key in ("hedge", "basket")})
    engine = dc.MonteCarlo(jax.random.key(0), paths=2**13, sobol=True, importance_sampling=True)
    result = dc.price_book(book, MARKET, dc.GaussianCopula(matrix), engine=engine)
    exact, errors = dc.price_book(book, MARKET, MODEL), result.values.standard_error.pv
    assert result.engines == ("exact", "monte-carlo")
    assert errors[0] == 0 < errors[1] < 0.05 * abs(exact.values.pv[1])
    assert (np.abs(result.values.pv - exact.values.pv) <= 3.5 * errors).all()
    assert (np.abs((result.cs01 - exact.cs01).sum(2)) <= 3.5 * result.cs01_standard_error).all()


@pytest.mark.long
def test_stress_scenarios_are_a_vmap_over_markets_and_a_book_has_a_gradient():
    book = dc.Book({"small": tranche(5, "1Y"), "hedge": TRADES["hedge"]})

    def pv(shift):
        market = market_of(bumped(CDS, "spreads", shift))
        return dc.price_book(book, market, MODEL, risk=False).values.pv

    shifts = jnp.array([-1e-6, 1e-6, 0.01])
    stressed = jax.vmap(pv)(shifts)
    assert_close(stressed, [pv(shift) for shift in shifts], 1e-12)
    assert_close(jax.grad(lambda x: pv(x).sum())(0.0), (stressed[1] - stressed[0]).sum() / 2e-6)


def test_bad_trades_are_reported_by_id_and_the_others_priced():
    bad = {
        "unknown": dc.Tranche(dc.Pool(["N1", "Nobody"]), 0, 0.1, "1Y"),
        "matured": tranche(20, "2020-06-20"),
        "gone": dc.Cds("N33", "1Y"),
        "not finite": bumped(PLAIN.trades[0], "coupon", np.nan),
    }
    book = dc.Book({**bad, "good": PLAIN.trades[1]}, errors={"unread": "it has no maturity"})
    with pytest.warns(UserWarning, match="left out of the book: 'unread', 'unknown', 'matured'"):
        result = dc.price_book(book, MARKET, MODEL)
    reasons = ["no maturity", "no curve for 'Nobody'", "not after", "has defaulted", "not finite"]
    assert list(result.errors) == ["unread", *bad]
    assert all(x in message for x, message in zip(reasons, result.errors.values(), strict=True))
    assert result.ids == ("good",)
    np.testing.assert_array_equal(result.net_cs01, dc.price_book(PLAIN, MARKET, MODEL).cs01[1])


def test_a_row_is_split_into_its_trades():
    pool = dc.Pool(NAMES[:3])
    rows = {"k": dc.NthToDefault(pool, [1, 3], ["1Y", "2Y"]), "c": dc.Cds(["N1", "N2"], "1Y")}
    book = dc.Book(rows | {"t": dc.Tranche(pool, [0, 0.1], [0.1, 0.2], "1Y", notional=[1, -1])})
    assert book.ids == ("k[0]", "k[1]", "c[0]", "c[1]", "t[0]", "t[1]")
    assert (book.trades[1].n, book.trades[1].maturity, book.trades[3].name) == (
        (3,),
        ("2Y",),
        ("N2",),
    )
    assert (book.trades[5].attach, book.trades[5].notional) == (0.1, -1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dc.Book([TRADES["hedge"]]), "a dict of a trade for each id"),
        (lambda: dc.Book({}), "at least one id"),
        (lambda: dc.Book({7: TRADES["hedge"]}), "each id must be text"),
        (lambda: dc.Book({"a": MODEL}), "trade 'a' must be a Tranche"),
        (lambda: dc.Book({"a": dc.Cds(NAMES, "1Y"), "a[1]": TRADES["hedge"]}), "duplicate id"),
        (lambda: dc.price_book(TRADES, MARKET, MODEL), "book must be a Book"),
        (lambda: dc.price_book(BOOK, MARKET, dc.GaussianCopula()), "has no correlation"),
        (lambda: dc.price_book(PLAIN, MARKET), "no trade .* priced:\n  13: model must be a model"),
        (lambda: dc.price_book(PLAIN, MARKET, MODEL, scheduler=8786), "an address or a Dask"),
        (
            lambda: jax.jit(lambda m: dc.price_book(PLAIN, MARKET, m, scheduler="any"))(MODEL),
            "cannot serve under jit",
        ),
    ],
)
def test_a_fault_of_the_whole_book_is_an_error(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()
