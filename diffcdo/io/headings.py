"""What a column's heading says: its field, and any unit."""

import re
from typing import Literal, NamedTuple

from diffcdo.market.dates import tenor_months, to_maturity

Unit = Literal["bp", "%", "fraction"]
UNIT_WORDS: dict[str, Unit] = {
    **dict.fromkeys(("bp", "bps", "basis points"), "bp"),
    **dict.fromkeys(("%", "pct", "percent", "percentage"), "%"),
    **dict.fromkeys(("fraction", "decimal"), "fraction"),
}
# Each field's headings, with no spaces or units. Of several that hold names, the first is taken.
Vocabulary = dict[str, str]
_AS_OF = "date asof asofdate tradedate valuationdate quotedate businessdate pricingdate"
_TERM = "tenor maturity term maturitydate years tenoryears maturityyears"
_NAMES = (
    "name company companyname referenceentity entity entityname issuer issuername obligor credit "
    "constituent ticker shortname names"
)
POOL: Vocabulary = {
    "name": _NAMES,
    "recovery": "recovery recoveryrate recoveries rr cdsrecovery assumedrecovery recov rec",
    "notional": "notional weight weights indexweight weighting exposure principal",
    "hazard": "hazard hazardrate intensity defaultintensity",
    "coupon": "coupon cdscoupon runningcoupon",
    "realised_recovery": "realisedrecovery realizedrecovery",
    "factor": "factor",
    "tenor": _TERM,
    "spread": "spread cdsspread parspread cdsparspread midspread mid cds quote sprd spreads",
    "date": _AS_OF,
    "tier": "tier seniority rank",
}
QUOTES: Vocabulary = {
    "maturity": _TERM,
    "attach": "attach attachment attachmentpoint attachpoint lower k1",
    "detach": "detach detachment detachmentpoint detachpoint upper k2",
    "tranche": "tranche",
    "upfront": "upfront upfrontfee",
    "running": "running runningspread spread runningcoupon coupon parspread",
    "bid_ask": "bidask bidoffer bidaskspread bidaskwidth",
    "expected_loss": "expectedloss etl",
    "date": _AS_OF,
}
CURVE: Vocabulary = {
    "term": _TERM + " enddate pillar",
    "discount_factor": "discountfactor df discount discountfactors",
    "zero_rate": "zerorate zero spotrate zeroyield",
    "par_rate": "parrate swaprate swap oisrate ois oismid oiscurve oiscurvemid depositrate",
    "instrument": "instrument type",
    "date": _AS_OF,
}
MATRIX: Vocabulary = {"name": _NAMES}
ALL_FIELDS = tuple({**POOL, **QUOTES, **CURVE})
_OF_SPREADS = {"spread", "spreads", "sprd", "par", "cds", "mid", "quote", "premium"}
_RANGE = re.compile(r"(\d*[.,]?\d+) ?%? ?(?:[-\N{EN DASH}]|to) ?(\d*[.,]?\d+) ?%?(.*)", re.ASCII)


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
        """Among a pool's, a tenor like 5Y is a field too; and among quotes', a tranche is."""
        for field, spellings in vocabulary.items():
            if self.key in spellings.split():
                return field
        if vocabulary is POOL:
            return "notional" if self.words[:1] == ("notional",) else self.tenor
        if vocabulary is QUOTES and (found := strikes_in(self.text)):
            kind = {"": "running", "spread": "running", "running": "running", "upfront": "upfront"}
            what = kind.get(Heading.of(found[2]).key)
            return what and f"{_plain(found[0])}-{_plain(found[1])} {what}"
        return None

    @property
    def tenor(self) -> str | None:
        rest = " ".join(word for word in self.words if word not in _OF_SPREADS)
        return str(to_maturity(rest)) if tenor_months(rest) else None


def _plain(number: float) -> str:
    return f"{number:.10f}".rstrip("0").removesuffix(".")


def strikes_in(text: str) -> tuple[float, float, str] | None:
    """The two percents of text like 3-7%, and whatever follows them."""
    match = _RANGE.fullmatch(text.strip().strip("[]"))
    if match is None:
        return None
    return float(match[1].replace(",", ".")), float(match[2].replace(",", ".")), match[3]
