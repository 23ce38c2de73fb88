import pytest
import torch

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]

# The test processes already fill the cores.
torch.set_num_threads(1)


@pytest.fixture(params=DEVICES)
def device(request):
    """Makes this device the default, so that the test's tensors live on it."""
    with torch.device(request.param):
        yield torch.device(request.param)


@pytest.fixture(params=["native", "qpth"])
def qp(request, device):
    """Runs a solver test through both back ends, on every device."""
    return request.param
