"""Portfolio credit derivatives in pure JAX: prices, Greeks by autodiff, calibration by optax.

The names exported here are the public interface. The modules behind them may change.
"""

from importlib.metadata import version as _version

from diffcdo import plot
from diffcdo.arbitrage import Arbitrage, find_arbitrage
from diffcdo.books.valuation import BookValuation, price_book
from diffcdo.calibration.calibrate import calibrate
from diffcdo.calibration.compound import CompoundCorrelation, compound_correlation
from diffcdo.calibration.fit import Fit
from diffcdo.calibration.history import estimate_correlation, estimate_loadings, nearest_correlation
from diffcdo.calibration.index import adjust_to_index
from diffcdo.calibration.skew import implied_skew
from diffcdo.checks import InputError
from diffcdo.counterparty import CounterpartyRisk, counterparty_risk
from diffcdo.distribution import LossDistribution, loss_distribution
from diffcdo.engines.approximate import ConditionalNormal, LargePool
from diffcdo.engines.exact import Exact
from diffcdo.engines.monte_carlo import MonteCarlo
from diffcdo.engines.semi_analytic import SemiAnalytic
from diffcdo.greeks.measures import Greeks, greeks
from diffcdo.io.curves import read_discount_curve
from diffcdo.io.matrices import read_correlation_matrix
from diffcdo.io.options import ReadOptions
from diffcdo.io.pools import read_cds_quotes, read_market, read_pool
from diffcdo.io.quotes import read_expected_losses, read_tranche_quotes
from diffcdo.io.saved import SavedModel, load_model, save_model
from diffcdo.io.trades import read_book, read_trade
from diffcdo.joint import JointLossDistribution, joint_loss_distribution
from diffcdo.market.basis import IndexBasis
from diffcdo.market.bootstrap import bootstrap
from diffcdo.market.conversion import spread_to_upfront, upfront_to_spread
from diffcdo.market.discount import DiscountCurve
from diffcdo.market.market import Market
from diffcdo.market.quotes import CdsQuotes
from diffcdo.models.base_correlation import BaseCorrelation
from diffcdo.models.clayton import ClaytonCopula
from diffcdo.models.conditional_survival import ConditionalSurvival
from diffcdo.models.custom import CustomCopula
from diffcdo.models.dic import DefaultIndicatorCopula
from diffcdo.models.double_t import DoubleTCopula
from diffcdo.models.factors import IntegratedCIR, MarketFactor, PolyaProcess
from diffcdo.models.frank import FrankCopula
from diffcdo.models.gaussian import GaussianCopula
from diffcdo.models.gumbel import GumbelCopula
from diffcdo.models.mapping import MappedBaseCorrelation, ReferenceIndex
from diffcdo.models.multi_factor_dic import MultiFactorDIC
from diffcdo.models.random_loadings import RandomFactorLoadings
from diffcdo.models.recovery import CumulativeNormalRecovery, DiscreteRecovery, MarkdownRecovery
from diffcdo.models.student_t import StudentTCopula
from diffcdo.numerics.student import student_t_cdf, student_t_quantile
from diffcdo.pairs import default_correlations, joint_default_probabilities
from diffcdo.paths import default_times
from diffcdo.pricing.prices import price
from diffcdo.pricing.valuation import Valuation
from diffcdo.products.basket import NthToDefault
from diffcdo.products.book import Book
from diffcdo.products.cds import Cds, CdsIndex
from diffcdo.products.expected_losses import ExpectedLosses
from diffcdo.products.parts import Layer, Trigger
from diffcdo.products.pool import Pool
from diffcdo.products.tranche import Tranche, TrancheQuotes
from diffcdo.proxy import RiskEquivalent, risk_equivalent_tranche
from diffcdo.quanto import quanto_price
from diffcdo.report.results import ResultTable
from diffcdo.report.tabulate import tabulate

__version__ = _version("diffcdo")

__all__ = [
    "Arbitrage",
    "BaseCorrelation",
    "Book",
    "BookValuation",
    "Cds",
    "CdsIndex",
    "CdsQuotes",
    "ClaytonCopula",
    "CompoundCorrelation",
    "ConditionalNormal",
    "ConditionalSurvival",
    "CounterpartyRisk",
    "CumulativeNormalRecovery",
    "CustomCopula",
    "DefaultIndicatorCopula",
    "DiscountCurve",
    "DiscreteRecovery",
    "DoubleTCopula",
    "Exact",
    "ExpectedLosses",
    "Fit",
    "FrankCopula",
    "GaussianCopula",
    "Greeks",
    "GumbelCopula",
    "IndexBasis",
    "InputError",
    "IntegratedCIR",
    "JointLossDistribution",
    "LargePool",
    "Layer",
    "LossDistribution",
    "MappedBaseCorrelation",
    "MarkdownRecovery",
    "Market",
    "MarketFactor",
    "MonteCarlo",
    "MultiFactorDIC",
    "NthToDefault",
    "PolyaProcess",
    "Pool",
    "RandomFactorLoadings",
    "ReadOptions",
    "ReferenceIndex",
    "ResultTable",
    "RiskEquivalent",
    "SavedModel",
    "SemiAnalytic",
    "StudentTCopula",
    "Tranche",
    "TrancheQuotes",
    "Trigger",
    "Valuation",
    "adjust_to_index",
    "bootstrap",
    "calibrate",
    "compound_correlation",
    "counterparty_risk",
    "default_correlations",
    "default_times",
    "estimate_correlation",
    "estimate_loadings",
    "find_arbitrage",
    "greeks",
    "implied_skew",
    "joint_default_probabilities",
    "joint_loss_distribution",
    "load_model",
    "loss_distribution",
    "nearest_correlation",
    "plot",
    "price",
    "price_book",
    "quanto_price",
    "read_book",
    "read_cds_quotes",
    "read_correlation_matrix",
    "read_discount_curve",
    "read_expected_losses",
    "read_market",
    "read_pool",
    "read_trade",
    "read_tranche_quotes",
    "risk_equivalent_tranche",
    "save_model",
    "spread_to_upfront",
    "student_t_cdf",
    "student_t_quantile",
    "tabulate",
    "upfront_to_spread",
]
