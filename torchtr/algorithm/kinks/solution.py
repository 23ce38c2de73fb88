"""Finds the faces that solutions lie on, for their gradients."""

from torch import Tensor

from ...batch import perturbation_direction
from ...problem.base import Problem
from ...problem.kinks.faces import Face, find_matrix_face, find_vector_face
from ...problem.kinks.spectra import Spectrum
from .centres import add_ranks
from .detection import ON_KINK_POWER, KinkDetection, measure_distances

HELD_POWER = 0.6  # Within this power of the precision, a solution is on its kink.


def find_faces(problem: Problem, x: Tensor, members: Tensor, multipliers: Tensor) -> dict[str, Face]:
    """Find the faces in the operations that are smoothed, or exactly at a kink.

    A spectrum has one at any tie, where torch has no second derivatives even for the other values.
    """
    here, varied = KinkDetection(problem, x, members, multipliers), None
    faces, sharp, margin = dict[str, Face](), here.find_sharp(), problem.epsilon**HELD_POWER
    for name, found in here.detected.items():
        if not isinstance(found.shape, Spectrum):
            distances, tolerance = measure_distances(found), here.measure_size(name) * margin
            is_on = bool((sharp[name] & (distances == 0)).any())
            if kink := add_ranks(here, name) if is_on else here.get_kink(name):
                faces[name] = find_vector_face(found, kink, distances <= tolerance, tolerance, margin)
        elif bool((is_met := here.find_touched(name)).any()) or here.get_kink(name):
            # A tie must be taken whole, since the vectors of a part of it are arbitrary. So its test is wide.
            tolerance = here.measure_size(name) * problem.epsilon**ON_KINK_POWER
            # Rows of their own hold tied values together, even where their multipliers are equal and so give
            # the tie no weight. Other multipliers show which values have such a row.
            factors = 2 + perturbation_direction(multipliers)
            varied = varied or KinkDetection(problem, x, members, factors * multipliers)
            other = varied.detected[name].weight
            has_row = (other - found.weight).flip(-1).cumsum(-1).flip(-1).abs() > margin * other.abs().amax(
                -1, True
            )
            here.detected[name] = found = found._replace(weight=found.weight.abs() + other.abs())
            if kink := add_ranks(here, name, takes_one=True):
                faces[name] = find_matrix_face(found, kink, is_met, tolerance, margin, has_row)
    return faces
