"""How observations scatter about the linear predictor."""

from dhm.families.gaussian import Gaussian

__all__ = ["Gaussian"]
