"""Portfolio credit derivatives in pure JAX: prices, Greeks by autodiff, calibration by optax.

The names exported here are the public interface. The modules behind them may change.
"""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

# The names are listed in `__init__.pyi`. Loading them on first use lets the command line show its
# help without waiting for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
