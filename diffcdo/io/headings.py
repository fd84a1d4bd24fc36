"""What a column's heading says: its field, and any unit."""

import re
from typing import Literal, NamedTuple

from diffcdo.market.dates import is_tenor, to_maturity

Unit = Literal["bp", "%", "fraction"]
UNIT_WORDS: dict[str, Unit] = {
    **dict.fromkeys(("bp", "bps", "basis points"), "bp"),
    **dict.fromkeys(("%", "pct", "percent", "percentage"), "%"),
    **dict.fromkeys(("fraction", "decimal"), "fraction"),
}
# Each field's headings, with no spaces or units. Of several that hold names, the first is taken.
# The first two fields are the side and the top of a grid: see `grids`.
Vocabulary = dict[str, str]
_AS_OF = "date asof asofdate tradedate valuationdate quotedate businessdate pricingdate"
_TERM = (
    "tenor maturity term maturitydate years tenoryears maturityyears termyears months tenormonths"
)
_NAMES = (
    "name company companyname referenceentity entity entityname issuer issuername obligor credit "
    "constituent ticker shortname names "
    "obligorname obligorid borrower borrowername borrowerid loanid loan"
)
_PD = (
    "pd defaultprobability probabilityofdefault defaultprob probdefault cumulativepd cumpd "
    "annualpd oneyearpd"
)
AMOUNTS = "amount nominal facevalue faceamount paramount wgt"
POOL: Vocabulary = {
    "name": _NAMES,
    "tenor": _TERM,
    "recovery": "recovery recoveryrate recoveries rr cdsrecovery assumedrecovery recov rec",
    "notional": "notional weight weights indexweight weighting exposure principal " + AMOUNTS,
    "hazard": "hazard hazardrate intensity defaultintensity",
    "pd": _PD,
    "horizon": "horizon pdhorizon horizonyears horizonmonths",
    "lgd": "lgd lossgivendefault",
    "ead": "ead exposureatdefault",
    "coupon": "coupon cdscoupon runningcoupon",
    "realised_recovery": "realisedrecovery realizedrecovery",
    "factor": "factor",
    "spread": "spread cdsspread parspread cdsparspread midspread mid cds quote sprd spreads",
    "date": _AS_OF,
    "tier": "tier seniority rank",
}
_QUOTED = {  # each may also have a bid and an ask
    "upfront": "upfront upfrontfee pointsupfront upfrontpoints ptsupfront upfrontpts "
    "upfrontpremium upfrontpayment upfr ptsupfr points pts puf uf",
    "price": "price cleanprice px",
    "running": "running runningspread spread parspread premium sprd",
    "quoted_spread": "quotedspread conventionalspread flatspread",
    "quote": "quote level",  # an upfront or a spread, as its unit or its size shows
}
QUOTED_KINDS = tuple(_QUOTED)


def _sided(spellings: str, sides: str) -> str:
    words = spellings.split() + [""] * (spellings == _QUOTED["quote"])
    return " ".join(f"{word}{side} {side}{word}" for side in sides.split() for word in words)


_STRIKES: Vocabulary = {
    "maturity": _TERM,
    "tranche": "tranche tranches",
    "attach": "attach attachment attachmentpoint attachpoint lower k1",
    "detach": "detach detachment detachmentpoint detachpoint upper k2",
    "date": _AS_OF,
}
QUOTES: Vocabulary = {
    **_STRIKES,
    **{kind: f"{words} {_sided(words, 'mid')}" for kind, words in _QUOTED.items()},
    **{f"{kind}_bid": _sided(words, "bid") for kind, words in _QUOTED.items()},
    **{f"{kind}_ask": _sided(words, "ask offer") for kind, words in _QUOTED.items()},
    "quote_coupon": "coupon runningcoupon fixedcoupon cpn",
    "bid_ask": "bidask bidoffer bidaskspread bidaskwidth bidofferspread width",
    "expected_loss": "expectedloss etl",
}
SURFACE: Vocabulary = {
    "maturity": _TERM,
    "detach": _STRIKES["detach"] + " strike strikes",
    **{field: _STRIKES[field] for field in ("tranche", "attach", "date")},
    "base_correlation": "basecorrelation basecorr basecorrelations correlation corr bc rho",
}
CURVE: Vocabulary = {
    "term": _TERM + " enddate pillar expiry days",
    "date": _AS_OF,
    "discount_factor": "discountfactor df discount discountfactors",
    "zero_rate": "zerorate zero spotrate zeroyield",
    "par_rate": "parrate swaprate swap oisrate ois oismid oiscurve oiscurvemid depositrate",
    "instrument": "instrument type instrumenttype",
    "currency": "currency ccy",
}
VOLATILITIES: Vocabulary = {
    "expiry": "expiry expiries expirydate expiration expirationdate optionexpiry expirymonths",
    "strike": "strike strikes strikeprice pricestrike strikespread spreadstrike",
    "volatility": "volatility vol impliedvol impliedvolatility iv",
    "date": _AS_OF,
}
MATRIX: Vocabulary = {"name": _NAMES}
MULTIPLES = {"k": 3, "mm": 6, "mn": 6, "mio": 6, "million": 6, "millions": 6, "bn": 9}  # of 10
_CURRENCIES = ("usd", "eur", "gbp", "jpy", "chf")


def _in_money(spellings: str) -> str:
    """Each alone, and as in "Notional (USD mm)"."""
    endings = [code + times for code in ("", *_CURRENCIES) for times in ("", *MULTIPLES)]
    return " ".join(word + ending for ending in endings for word in spellings.split())


BOOK: Vocabulary = {
    "id": "id tradeid dealid tradeno tradenumber traderef tradereference positionid",
    "kind": "kind type product producttype tradetype instrument instrumenttype",
    "pool": "pool poolfile underlying reference",
    "index": "index",
    "name": "name referenceentity entity entityname issuer obligor credit ticker",
    **{field: _STRIKES[field] for field in ("tranche", "attach", "detach")},
    "n": "n nth",
    "maturity": _TERM + " enddate terminationdate scheduledterminationdate",
    "start": "start startdate forwardstart forwardstartdate",
    "reset": "reset strikesreset",
    "series": "series",
    "direction": "direction buysell bs boughtsold protection buysellprotection",
    "notional": _in_money("notional notionalamount originalnotional nominal amount size"),
    "coupon": "coupon runningcoupon fixedcoupon couponrate fixedrate running runningspread cpn",
    "upfront": _QUOTED["upfront"],
    "upfront_amount": " ".join(
        [_in_money("upfrontamount upfrontpaid upfrontcash"), *(f"upfront{x}" for x in _CURRENCIES)]
    ),
    "fixed_recovery": "fixedrecovery",
    "expiry": "expiry expirydate expiration expirationdate optionexpiry",
    "side": "side optiontype payerreceiver",
    "strike_spread": "strike strikespread spreadstrike",
    "strike_price": "strikeprice pricestrike",
    "strike_upfront": "strikeupfront upfrontstrike",
    "volatility": VOLATILITIES["volatility"],
    "volatility_of": "volatilityof",
    "volatility_file": "volatilityfile",
    "recovery": "recovery recoveryrate",
    "earlier_defaults": "earlierdefaults",
}
ALL_FIELDS = tuple({**POOL, **QUOTES, **SURFACE, **CURVE, **VOLATILITIES, **BOOK})
_OF_SPREADS = {"spread", "spreads", "sprd", "par", "cds", "mid", "quote", "premium"}
_RANGE = re.compile(
    r"(\d*[.,]?\d+) ?%?(?: ?(?:[-_\N{EN DASH}]|to) ?|(?<=[\d%]) )(\d*[.,]?\d+) ?%?", re.ASCII
)
_LABELS = re.compile(
    r"(?<![a-z])(equity|eq|mezz(anine)?|junior|jr|(super[ _-]?)?senior|sr|ss|index|tranche)"
    r"(?![a-z])",
    re.IGNORECASE,
)


class Heading(NamedTuple):
    text: str
    words: tuple[str, ...]  # in lower case, without its unit
    unit: Unit | None

    @classmethod
    def of(cls, text: str) -> "Heading":
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower()
        spaced = re.sub(r"basis[ _]points?", " bp ", spaced).replace("per cent", "%")
        words = re.findall(r"\d+(?:\.\d+)?|[^\W\d_]+|%", spaced)
        units = {UNIT_WORDS[word] for word in words if word in UNIT_WORDS}
        if len(units) > 1:  # it is then no heading that is known
            return cls(text, tuple(words), None)
        kept = tuple(w for w in words if w not in UNIT_WORDS and not (units and w == "in"))
        return cls(text, kept, units.pop() if units else None)

    @property
    def key(self) -> str:
        return "".join(self.words)

    def field(self, vocabulary: Vocabulary) -> str | None:
        """Among a pool's, a tenor like 5Y is a field too. Among quotes', so is "3-7 upfront"."""
        key = f" {self.key} "
        for field, spellings in vocabulary.items():
            if self.key and key in f" {spellings} ":
                return field
        if vocabulary is POOL:
            first = next((x for x in ("notional", "ead") if self.words[:1] == (x,)), None)
            return first or ("pd" if self.horizon else self.tenor)
        if vocabulary is QUOTES and (found := strikes_in(self.text)) and not strikes_in(found[2]):
            rest = Heading.of(found[2])
            kind = rest.field(QUOTES) if rest.key else "quote"
            if kind and kind not in (*_STRIKES, "expected_loss"):
                return f"{_plain(found[0])}-{_plain(found[1])} {kind}"
        return None

    @property
    def tenor(self) -> str | None:
        rest = " ".join(word for word in self.words if word not in _OF_SPREADS)
        return str(to_maturity(rest)) if is_tenor(rest) else None

    @property
    def horizon(self) -> str | None:
        """The tenor in a heading like "5Y PD"."""
        tenor = re.search(r"\d[\d.]* [a-z]+", text := " ".join(self.words))
        rest = text.replace(tenor[0], "").replace(" ", "") if tenor else ""
        return tenor[0] if tenor and is_tenor(tenor[0]) and rest in _PD.split() else None


def _plain(number: float) -> str:
    return f"{number:.10f}".rstrip("0").removesuffix(".")


def strikes_in(text: str) -> tuple[float, float, str] | None:
    """The two percents of text like 3-7% or Mezz_3_7_Spread, and the rest but for such a label."""
    match = _RANGE.search(text, 0, 200)
    if match is None:
        return None
    rest = _LABELS.sub("", f"{text[: match.start()]} {text[match.end() :]}").strip("[]()_: ")
    return float(match[1].replace(",", ".")), float(match[2].replace(",", ".")), rest
