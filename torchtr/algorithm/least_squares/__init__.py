"""What the dense rules become for a loss that is a sum of squares, ‖r‖² with the Jacobian A.

The `model` has Gauss-Newton's B, and a region that follows each variable's effect. The residuals get the same
second-order `correction` as the rows, and `refinement` mends what AᵀA has lost by rounding.
`convergence` asks for more than a small gradient, and `plateaus` says when a fit has only levelled off.
"""

from ..variants import Variant
from .convergence import examine_in_units, is_step_negligible
from .correction import correct_fit
from .model import build_gauss_newton_model
from .plateaus import name_plateaus
from .refinement import refine_trial

__all__ = ["adapt_to_least_squares", "build_gauss_newton_model"]


def adapt_to_least_squares(rules: Variant) -> Variant:
    return rules._replace(
        review_trial=correct_fit,
        extrapolate=refine_trial,
        examine_curvature=examine_in_units,
        confirm_kkt=is_step_negligible,
        review_ending=name_plateaus,
    )
