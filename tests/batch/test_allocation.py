import subprocess
import sys

import pytest
import torch

from torchtr.batch import take
from torchtr.batch.allocation import LARGE_ENTRIES, allocate, reuse_memory


def test_memory_is_reused_only_when_no_view_of_it_is_left():
    with reuse_memory():
        view = allocate((2, LARGE_ENTRIES))[0].numpy()
        address = view.ctypes.data
        second = allocate((2, LARGE_ENTRIES))
        assert second.data_ptr() != address
        del view
        assert allocate((LARGE_ENTRIES,)).data_ptr() == address


def test_members_are_taken_from_tensors_of_every_kind():
    numbers = torch.arange(60.0).view(5, 3, 4)
    record = numbers, (numbers.double(), numbers.double().mT, None), numbers[:, 0, 0].long(), numbers > 20
    members = torch.tensor([4, 0, 4])
    taken = take(record, members)
    for found, whole in zip(
        (taken[0], *taken[1][:2], *taken[2:]), (numbers, *record[1][:2], *record[2:]), strict=True
    ):
        assert torch.equal(found, whole[members])
    with pytest.raises(IndexError):
        take(tuple(numbers.double() + k for k in range(4)), members + 1)


def test_a_kernel_is_never_given_a_tensor_of_another_shape():
    """Without the check it would read beyond the tensor, so `python -O` must not remove it."""
    code = "import torch; from torchtr.qp.native import is_above; ones = torch.ones(2, 3, 2).double()"
    code += "; is_above(ones, ones[:, :, 0])"
    run = subprocess.run([sys.executable, "-O", "-c", code], capture_output=True, text=True)
    assert "ValueError: a kernel needs a CPU tensor of torch.float64 with shape (2, 3, 3)" in run.stderr
