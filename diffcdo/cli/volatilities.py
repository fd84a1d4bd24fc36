"""The volatilities of index options, as a command is given them: numbers, or files of tables."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import diffcdo as dc
from diffcdo.choices import Underlying
from diffcdo.cli.groups import Discounting
from diffcdo.cli.parsing import one_or_each, volatility_of
from diffcdo.errors import InputError

Volatilities = Annotated[
    list[str] | None,
    Option(
        help="Of index options, in place of their own: 0.5 or FILE for all, or ID=0.5 for each."
    ),
]
VolatilityOf = Annotated[
    Underlying | None,
    Option(help="What a volatility is of. By default, what its option is struck on."),
]


def given_volatility(
    flag: str, text: str, of: Underlying | None, options: "list[Any]", inputs: Discounting
) -> "dc.Volatility":
    """A file's table, or numbers: one for all, or one for each of a row of options."""
    from diffcdo.io.headings import VOLATILITIES
    from diffcdo.io.layout import read_table
    from diffcdo.io.volatilities import volatilities_in

    if not Path(text).suffix[1:2].isalpha() and not Path(text).is_file():
        count = len(options[0].maturity) if options else 1
        values = one_or_each(flag, text, count, "strikes", volatility_of)
        return dc.Volatility(values if len(values) > 1 else values[0], of)
    kinds = {option.struck_on for option in options}
    table = read_table(text, VOLATILITIES, inputs.options())
    return volatilities_in(table, inputs.today, of, kinds.pop() if len(kinds) == 1 else None)


def volatilities(
    flag: str, given: list[str] | None, of: Underlying | None, book: "dc.Book", inputs: Discounting
) -> "dict[str, dc.Volatility]":
    """By id. One that has no id is for all the other options."""
    if given and not book.options:
        raise InputError(f"{flag} is given, but the book has no index option")
    texts = {id_.strip(): text for id_, _, text in (each.rpartition("=") for each in given or ())}
    if len(texts) < len(given or ()):
        raise InputError(f"{flag} is given twice for the same option")
    options, found = _options(book), dict[str, Any]()
    for id_, text in texts.items():
        ids = [id_] if id_ else [each for each in options if each not in texts]
        marked = [options[each] for each in ids if each in options]
        found |= dict.fromkeys(ids, given_volatility(flag, text, of, marked, inputs))
    return found


def with_volatility_of(book: "dc.Book", of: Underlying | None) -> "dc.Book":
    """For the options' own volatilities, where the file does not say what they are of."""
    from diffcdo.numerics.arrays import replace

    if of is None:
        return book
    if not (options := _options(book)):
        raise InputError("--volatility-of is given, but the book has no index option")
    said = {id_: replace(x, volatility_of=x.volatility_of or of) for id_, x in options.items()}
    return replace(book, trades=tuple(map(said.get, book.ids, book.trades)))


def _options(book: "dc.Book") -> dict[str, Any]:
    trades = dict(zip(book.ids, book.trades, strict=True))
    return {id_: trades[id_] for id_ in book.options}
