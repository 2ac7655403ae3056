"""The choice of an observation model."""

from dhm.design.blocks import Design
from dhm.design.observation.approximated import ApproximatedValues
from dhm.design.observation.gaussian import GaussianValues
from dhm.design.observation.several import SeveralResponses
from dhm.spec import ModelSpec


def normal_kind(design: Design) -> type[GaussianValues]:
    """For a Gaussian family."""
    return SeveralResponses if design.stacked else GaussianValues


def kind_of(spec: ModelSpec, design: Design) -> type[GaussianValues | ApproximatedValues]:
    """For any family, on the model's scale."""
    return normal_kind(design) if spec.gaussian else ApproximatedValues
