"""Running the command line in this process, on the stand-in files."""

import json

import numpy as np
from typer.testing import CliRunner

import diffcdo as dc
from diffcdo.cli.app import app
from support import DATA

POOL, QUOTES = DATA / "stand-in-pool.csv", DATA / "stand-in-quotes.csv"
DAY = ["--date", "2025-11-19", "--rate", "3.35%"]
TRADES = ["--maturity", "3Y", "--tranches", "0-10,10-25,25-100,0-100", "--coupon-bp", "500"]
PRICE = ["price", POOL, *DAY, *TRADES]
CALIBRATE = ["calibrate", POOL, QUOTES, *DAY]


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(*arguments, status=0):
    return json.loads(run(*arguments, "--json", status=status).stdout)


def column(rows, key):
    return np.array([row[key] for row in rows])


def in_python():
    market = dc.read_market(POOL, dc.DiscountCurve.flat(0.0335), date="2025-11-19")
    trades = dc.Tranche(dc.read_pool(POOL), [0, 0.1, 0.25, 0], [0.1, 0.25, 1, 1], "3Y", coupon=0.05)
    return trades, market
