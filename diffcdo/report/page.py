"""One web page of tables and plots, which needs no other file and runs no script."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from diffcdo.report.fonts import fonts_for
from diffcdo.report.results import ResultTable

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430 }
body { max-width: 1180px; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ccd3dc; margin-top: 1.8em }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1.5em }
dt { color: #566273 } dd { margin: 0; overflow-wrap: anywhere }
.answer { font-size: 1.2em; white-space: pre-line }
.table { overflow: auto; max-height: 26em; margin: 1.2em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600; padding-bottom: .3em }
caption { width: max-content; max-width: min(90vw, 1180px) }
th, td { padding: .2em .7em; border-bottom: 1px solid #e3e7ed } td { white-space: nowrap }
th { font-weight: 500; color: #566273; vertical-align: bottom }
th { position: sticky; top: 0; background: white }
img { width: 575px; max-width: 100%; vertical-align: top; margin: .5em 0 }
@media (max-width: 600px) { dl { display: block } dd { margin-bottom: .5em } }
"""
Plot = Callable[..., Any]  # which draws on `ax`


class Answer(NamedTuple):
    """What a page opens with, above its plots."""

    words: str = ""
    tables: int = 1  # so many of the first


class Page(NamedTuple):
    title: str
    answer: Answer
    tables: Iterable[ResultTable]
    plots: Iterable[Plot]
    facts: Mapping[str, Mapping[str, str]]  # under each heading

    def html(self) -> str:
        tables = [f'<div class="table">{table._repr_html_()}</div>' for table in self.tables]
        parts, rest = [f"<h1>{html.escape(self.title)}</h1>"], tables[self.answer.tables :]
        if self.answer.words:
            parts.append(f'<p class="answer">{html.escape(self.answer.words)}</p>')
        parts += [*tables[: self.answer.tables], *map(_image, self.plots)]
        parts += ["<h2>Details</h2>", *rest] if rest else []
        for heading, facts in self.facts.items():
            parts += [f"<h2>{html.escape(heading)}</h2>", "<dl>"]
            parts += [f"<dt>{html.escape(k)}</dt><dd>{html.escape(facts[k])}</dd>" for k in facts]
            parts.append("</dl>")
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{html.escape(self.title)}</title><style>{_STYLE}</style></head><body>\n"
            + "\n".join(parts)
            + "\n</body></html>\n"
        )


def _image(plot: Plot) -> str:
    from matplotlib import rc_context
    from matplotlib.figure import Figure  # slow to import. It needs no screen, as pyplot would
    from matplotlib.text import Text

    figure, drawn = Figure(figsize=(6.4, 4.4), layout="constrained"), io.BytesIO()
    title = plot(ax=figure.add_subplot()).get_title()
    # Text is drawn as outlines. If no font here has all its letters, it is left to the browser.
    texts = "".join(text.get_text() for text in figure.findobj(Text))
    left = fonts_for(texts) is None
    with rc_context({"svg.fonttype": "none" if left else "path"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(drawn, format="svg", metadata={"Date": None})
    data = base64.b64encode(drawn.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{data}">'
