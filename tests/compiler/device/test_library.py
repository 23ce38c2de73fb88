"""The device's transcendental functions, linked for the host, against torch's."""

import math
from ctypes import CFUNCTYPE, c_double
from itertools import product

import pytest
import torch

from torchtr.compiler import operations as op
from torchtr.compiler.backend.entries import compile_module
from torchtr.compiler.device.library import name_function, write_library

SIZES = [
    0,
    5e-324,
    1e-310,
    1e-200,
    1e-17,
    1e-9,
    0.5,
    1,
    2,
    3,
    30,
    400,
    705,
    740,
    1023,
    1074,
    2e5,
    1e12,
    math.inf,
]
EDGES = [math.nan, *(sign * float(size) for size in SIZES for sign in (1, -1))]


@pytest.fixture(scope="module")
def engine():
    return compile_module(write_library())


@pytest.mark.parametrize("name", op.TRANSCENDENTAL)
def test_each_function(engine, name):
    count, generator = op.ENTRYWISE[name], torch.Generator().manual_seed(0)
    function = CFUNCTYPE(c_double, *[c_double] * count)(engine.get_function_address(name_function(name)))
    drawn = torch.randn(2, 2000, count, dtype=torch.float64, generator=generator).prod(0)
    points = torch.cat([torch.tensor(list(product(EDGES, repeat=count)), dtype=torch.float64), drawn])
    found = torch.tensor([function(*point) for point in points.tolist()], dtype=torch.float64)
    expected = getattr(torch, name)(*points.unbind(1))
    share = {op.POW: 2e-13, op.ERF: 2e-14}.get(name, 2e-15)
    torch.testing.assert_close(found, expected, rtol=share, atol=1e-320, equal_nan=True)
