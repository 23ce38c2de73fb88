"""What we read from autograd's nodes. A failure here means that torch has renamed or changed it."""

import pytest
import torch
from torch.nn.functional import conv1d, elu, embedding, mse_loss

from tests.common import skip_aminmax_without_derivative
from torchtr.internals import nodes

TABLES = {name: value for name, value in vars(nodes).items() if name.isupper()}
OPERATIONS = sorted(
    {name for value in TABLES.values() for name in ([value] if isinstance(value, str) else value)}
)


def leaf(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)).requires_grad_()


@pytest.mark.parametrize("name", OPERATIONS)
def test_torch_has_a_node_of_this_name(name):
    skip_aminmax_without_derivative(name)
    known = {node.partition("Backward")[0] for node in dir(torch._C._functions)}
    assert name.rpartition("::")[2] in known


PRODUCTS = {
    "Mm": (torch.mm, [(2, 3), (3, 4)]),
    "Addmm": (torch.addmm, [(4,), (2, 3), (3, 4)]),
    "Mv": (torch.mv, [(2, 3), (3,)]),
    "Addmv": (torch.addmv, [(2,), (2, 3), (3,)]),
    "Bmm": (torch.bmm, [(1, 2, 3), (1, 3, 4)]),
    "Convolution": (conv1d, [(1, 2, 5), (3, 2, 2)]),
}


@pytest.mark.parametrize("name", nodes.PRODUCTS)
def test_a_product_keeps_its_factors_where_the_table_says(name):
    (multiply, shapes), factors = PRODUCTS[name], nodes.PRODUCTS[name]
    *_, left, right = operands = [leaf(*shape) for shape in shapes]
    node = multiply(*operands).grad_fn
    assert nodes.name_operation(node) == name and nodes.get_leaf(node) is None
    assert nodes.get_leaf(node.next_functions[factors.left][0]) is left
    assert nodes.get_leaf(node.next_functions[factors.right][0]) is right
    assert nodes.get_saved(node, factors.saved_left).equal(left)


def test_nodes_save_their_settings_under_these_names():
    x, indices = leaf(3, 2), torch.tensor([2, 0])
    assert nodes.get_saved(x.abs().grad_fn, "self").equal(x)
    assert nodes.get_saved(elu(x, 2.0).grad_fn, "alpha") == 2
    assert nodes.is_power_by_number(node := x.pow(0.5).grad_fn) and nodes.get_saved(node, "exponent") == 0.5
    assert not nodes.is_power_by_number(x.pow(x).grad_fn) and not nodes.is_power_by_number((2**x).grad_fn)
    node = embedding(indices, x, padding_idx=1).grad_fn
    assert nodes.get_saved(node, "indices").equal(indices) and nodes.get_saved(node, "padding_idx") == 1
    node = conv1d(leaf(1, 2, 9), leaf(2, 1, 2), stride=2, padding=1, dilation=3, groups=2).grad_fn
    names = "stride", "padding", "dilation", "transposed", "output_padding", "groups"
    assert [nodes.get_saved(node, name) for name in names] == [(2,), (1,), (3,), False, (0,), 2]


@pytest.mark.parametrize("name", [*nodes.VECTOR_PRODUCTS, *nodes.MATRIX_PRODUCTS])
def test_a_product_saves_its_second_factor_where_the_table_says(name):
    shape = {"Mm": (2, 2), "Bmm": (1, 2, 2)}.get(name, (2,))
    node = getattr(torch, name.lower())(leaf(*shape), second := leaf(*shape) + 1).grad_fn
    assert nodes.name_operation(node) == name
    assert nodes.get_saved(node, (nodes.VECTOR_PRODUCTS | nodes.MATRIX_PRODUCTS)[name]).equal(second)


def test_reductions_save_their_settings():
    x = leaf(2, 3, 4)
    assert nodes.list_reduced(torch.linalg.vector_norm(x, dim=(-1, 0)).grad_fn, 3) == [0, 2]
    assert [nodes.takes_mean(mse_loss(x, 2 * x, reduction=way).grad_fn) for way in ("mean", "sum")] == [
        True,
        False,
    ]


def test_input_metadata_describes_each_output():
    outputs = nodes.describe_outputs(leaf(3, 2).double().split(2)[0].grad_fn)
    assert [(tuple(part.shape), part.dtype, part.is_nested_tensor) for part in outputs] == [
        ((2, 2), torch.float64, False),
        ((1, 2), torch.float64, False),
    ]


def test_a_write_through_a_view_leaves_copy_slices():
    tensor = leaf(3).clone()
    tensor[:1].abs_()
    assert nodes.name_operation(tensor.grad_fn) == nodes.IN_PLACE_ON_A_VIEW


def test_a_custom_function_is_known_by_its_name():
    class Twice(torch.autograd.Function):
        forward = backward = staticmethod(lambda context, x: 2 * x)

    assert nodes.name_custom_function(Twice.apply(leaf(1)).grad_fn) == "Twice"
    assert nodes.name_custom_function((2 * leaf(1)).grad_fn) is None
