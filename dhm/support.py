"""The one place that refuses what a kind of fit, or its engine, cannot do.

`checks.py` refuses models that cannot be fitted at all.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from dhm.errors import ModelError

Method = TypeVar("Method", bound=Callable[..., Any])


class Limit(NamedTuple):
    """Some features that are missing for one reason."""

    message: str
    remedy: str
    missing: str  # their names, with spaces between

    def error(self, what: str, remedy: str | None = None) -> ModelError:
        """For one of them, or for a use of another that is missing for the same reason."""
        return ModelError(f"{self.message.format(what)} {remedy or self.remedy}")


SLIM = Limit(
    "{} needs the history, which a slim fit does not keep.",
    "Use a fit saved in full.",
    "log_evidence one_step leave_one_out loo monitor ignore add_break diagnostics map map_frame",
)
DISTRIBUTED = Limit(
    "A fit to a Dask DataFrame does not support {}.",
    "Use a pandas DataFrame, from .compute(), if the rows fit.",
    "one_step leave_one_out predict return_level monitor ignore add_break diagnostics plot map map_frame raster "
    "loo return_level_draws series retire effects scenario components",
)
ENSEMBLE = Limit(
    "An ensemble, such as models.auto, does not support {}.",
    "It combines many models, so write out a dhm.Model for that. Scores of past forecasts come from dhm.backtest.",
    "priors loglik log_evidence draws states one_step leave_one_out return_level add_break diagnostics to_arviz "
    "loo return_level_draws map map_frame raster",
)
COMBINATION = Limit("An Ensemble has no {}.", "Ask a fit of one of its members, or use dhm.backtest.", "")
ONE_MODEL = Limit("A single model has no {}.", "They belong to models.auto and to an Ensemble.", "weights")
FEEDBACK = Limit(
    "{} cannot leave a value out when later rows depend on it, by a lag of the response or a Release.",
    "Compare forecasts with dhm.backtest, or use an AR term in place of the lag.",
    "loo",
)
DRIFT = Limit(
    "{} cannot leave a value out when the later variances depend on it, by a Gaussian's discount.",
    "Compare forecasts with dhm.backtest.",
    "loo leave_one_out",
)
MESH = Limit("{} cannot draw a field at so many stations under this family.", 'Use "map" or "laplace".', "paths")


def supports(limit: Limit | None, feature: str) -> bool:
    """Whether a feature is there, in spite of any limit."""
    return limit is None or feature not in limit.missing.split()


def require(limit: Limit | None, feature: str, what: str | None = None) -> None:
    """Refuse a missing feature, by its own name or as `what`."""
    if limit is not None and not supports(limit, feature):
        raise limit.error(what or feature)


def optional(method: Method) -> Method:
    """Mark a method of `Fit` that some kinds of fit do not have."""

    @wraps(method)
    def checked(fit: Any, *arguments: object, **options: object) -> object:
        for limit in fit._limits:
            require(limit, method.__name__)
        return method(fit, *arguments, **options)

    return cast(Method, checked)
