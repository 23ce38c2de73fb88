"""Writes a limited-memory B as a sparse one, with a variable and a row for each vector of its basis.

B = D + VᵀΛV becomes diag(D, Λ) under the rows Vd − w = 0. An orthonormal V keeps Λ no larger than B.
"""

import numpy as np
import torch
from torch import Tensor

from ...batch.sparse import Pattern, Sparse
from ..program import LowRank


def lift_patterns(rows: Pattern, rank: int) -> tuple[Pattern, Pattern]:
    from scipy import sparse

    full = sparse.csr_array(np.ones((rank, rows.shape[1]), bool))
    identity = sparse.eye_array(rank, dtype=bool)
    extended = Pattern(
        sparse.block_array([[rows.structure, None], [full, identity]], format="csr").sorted_indices()
    )
    return extended.identity, extended


def lift_values(hessian: LowRank, rows: Sparse, shape: Tensor) -> tuple[Tensor, Tensor]:
    basis, triangle = torch.linalg.qr((hessian.basis * shape.unsqueeze(1)).mT)
    values, vectors = torch.linalg.eigh(triangle @ hessian.middle @ triangle.mT)
    added = torch.nn.functional.pad((basis @ vectors).mT / shape.unsqueeze(1), (0, 1), value=-1.0)
    return torch.cat([hessian.diagonal, values], 1), torch.cat([rows.values, added.flatten(1)], 1)
