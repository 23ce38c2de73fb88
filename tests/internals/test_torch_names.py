"""Each private name of torch that we use. A failure here means that torch has removed or changed it."""

import subprocess
import sys
import traceback

import pytest
import torch
from torch.nn.functional import l1_loss
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from torchtr.internals import torch_names as names


def test_version_counts_the_writes_through_any_view():
    tensor = torch.zeros(2)
    before = names.count_writes(tensor)
    tensor[:1].add_(1)
    assert names.count_writes(tensor) == before + 1


def test_base_is_the_tensor_under_a_view():
    tensor = torch.zeros(2)
    assert names.get_base(tensor[:1]) is tensor and names.get_base(tensor) is tensor


def test_cdata_tells_a_tensor_from_its_view_and_the_storage_address_does_not():
    tensor, other = torch.zeros(2), torch.zeros(2)
    view = tensor[1:]
    assert names.identify(tensor) == names.identify(tensor) != names.identify(view)
    assert names.find_storage(tensor) == names.find_storage(view) != names.find_storage(other)
    assert names.find_storage(tensor.to_sparse()) == 0


def test_is_zerotensor_finds_a_zero_without_memory():
    x = torch.ones(2, requires_grad=True)
    assert names.is_zero_without_memory(torch._efficientzerotensor(2))
    assert not names.is_zero_without_memory(x)


def test_functorch_unwraps_and_wraps_a_batched_tensor():
    batch = torch.arange(6.0).view(2, 3)

    def double(column):
        inner, dim, level = names.peel_vmap(column)
        assert names.is_transformed(column) and level == names.get_transform_level()
        assert inner.movedim(dim, 1).equal(batch)
        return names.wrap_in_vmap(2 * inner.movedim(dim, 0), level)

    assert torch.func.vmap(double, in_dims=1)(batch).equal(2 * batch.T)
    assert names.peel_vmap(batch) is names.get_transform_level() is None and not names.is_transformed(batch)


def test_disable_autocast_restores_float32():
    one = torch.ones(1, 1)
    with torch.autocast("cpu", torch.bfloat16):
        with names.disable_autocast():
            assert (one @ one).dtype == torch.float32
        assert (one @ one).dtype == torch.bfloat16


def test_top_saved_tensors_default_hooks_show_a_checkpoint():
    seen = []
    checkpoint(lambda x: seen.append(names.identify_checkpoint()), torch.ones(1), use_reentrant=False)
    assert not names.identify_checkpoint() and seen[0]


def test_the_hooks_of_a_checkpoint_come_off_and_go_back():
    def block(x):
        hooks, seen = names.identify_checkpoint(), [names.is_in_checkpoint()]
        names.pop_saving_hooks()
        seen.append(names.is_in_checkpoint())
        names.push_saving_hooks(hooks)
        assert [*seen, names.is_in_checkpoint()] == [True, False, True]

    if hasattr(torch._C._autograd, "_top_saved_tensors_default_hooks"):
        checkpoint(block, torch.ones(1), use_reentrant=False)
    with torch.autograd.graph.save_on_cpu():
        assert not names.is_in_checkpoint()


def test_transforms_and_forward_mode_show_which_tensors_they_follow():
    seen, one = [], torch.ones(2)

    def look(x):
        seen.append((names.is_in_transform(), names.may_have_derivatives(x)))
        return x.sum()

    look(one), torch.func.vmap(look)(one), torch.func.grad(look)(one)
    with torch.autograd.forward_ad.dual_level():
        look(torch.autograd.forward_ad.make_dual(one, one))
    assert seen == [(False, False), (True, False), (True, True), (True, True)]


def test_the_batch_of_is_grads_batched_comes_off_and_goes_back():
    x, seeds = torch.ones(2, requires_grad=True), torch.arange(6.0).view(3, 2)

    def triple(seed):
        inner, level = names.peel_legacy_vmap(seed)
        assert inner.equal(seeds)
        return names.wrap_in_legacy_vmap(3 * inner, level)

    (y := x.clone()).register_hook(triple)
    assert torch.autograd.grad(y, x, seeds, is_grads_batched=True)[0].equal(3 * seeds)
    assert names.peel_legacy_vmap(x) is None


def test_should_skip_dynamo_keeps_dynamo_unloaded():
    code = """
import torch
from torchtr.internals import torch_names as names

class Counting(names.LightDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        print(func)
        return func(*args, **kwargs or {})

one = torch.ones(1)
with Counting():
    one + one
print(names.is_dynamo_loaded())
torch.compiler.disable(abs)
print(names.is_dynamo_loaded())
"""
    said = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert said.split() == ["aten.add.Tensor", "False", "True"]


def test_schema_names_the_arguments_and_the_writes():
    schema = names.get_schema(torch.ops.aten.add_.Tensor)
    arguments = [(item.name, item.is_write, item.default_value) for item in schema.arguments]
    assert schema.is_mutable and arguments == [
        ("self", True, None),
        ("other", False, None),
        ("alpha", False, 1),
    ]


def test_pytree_walks_nested_containers():
    tree = {"a": [1, 2.0], "b": (3,)}
    assert names.tree_leaves(tree) == [1, 2.0, 3]
    assert names.tree_unflatten(*names.tree_flatten(tree)) == tree
    assert names.tree_map(str, tree) == {"a": ["1", "2.0"], "b": ("3",)}
    assert names.tree_map_only(float, str, tree) == {"a": [1, "2.0"], "b": (3,)}


def test_the_hook_tables_hold_each_kind_of_hook():
    optimizer = torch.optim.SGD([torch.ones(1, requires_grad=True)])
    own = optimizer.register_step_pre_hook, optimizer.register_step_post_hook
    for register in (*own, register_optimizer_step_pre_hook, register_optimizer_step_post_hook):
        with register(lambda *_: None):
            assert names.has_step_hooks(optimizer)
        assert not names.has_step_hooks(optimizer)


@pytest.mark.skipif(sys.platform != "linux", reason="only torch's builds for Linux use GNU OpenMP")
def test_gomp_parallel_is_exported():
    assert names.find_openmp_entry() is not None


def test_the_frame_of_call_impl_holds_the_module():
    class Finding(torch.nn.Module):
        def forward(self):
            return [names.find_called_module(frame) for frame, _ in traceback.walk_stack(sys._getframe())]

    module = Finding()
    assert [found for found in module() if found is not None] == [module]


def test_the_frame_of_l1_loss_holds_its_weight():
    class Reading(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return names.complete_keywords(func, kwargs)

    one, weight = torch.ones(1), torch.ones(1)
    with Reading():
        keywords = l1_loss(one, one, weight=weight)
    assert keywords["weight"] is weight


@pytest.mark.parametrize("scale, sample", [(-1.0, 1.0), (1.0, -1.0)])
def test_the_frames_in_which_a_distribution_checks_its_arguments(scale, sample):
    with pytest.raises(ValueError, match="invalid values") as caught:
        torch.distributions.Exponential(torch.tensor(scale), validate_args=True).log_prob(
            torch.tensor(sample)
        )
    frames = [frame for frame, _ in traceback.walk_tb(caught.tb)]
    assert names.is_distribution_check(frames[-1]) and not names.is_distribution_check(frames[0])
