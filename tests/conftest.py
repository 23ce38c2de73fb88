import pytest
import torch

# The test processes already fill the cores.
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="run just the tests that take a device: on cuda, or on sim"
    )


def pytest_configure(config):
    # Much of torch notices an accelerator, so the simulated one only exists in a run of its own.
    if config.getoption("--device") == "sim":
        import tests.devices.simulator  # noqa: F401


def pytest_ignore_collect(collection_path, config):
    needs = {
        **dict.fromkeys(["test_simulated.py", "test_driver.py"], ("sim",)),
        "test_devices.py": ("sim", "cuda", "xpu"),
        "test_kernel.py": ("sim", "cuda"),
    }.get(collection_path.name if collection_path.parent.name == "devices" else None)
    return True if needs and config.getoption("--device").partition(":")[0] not in needs else None


def pytest_collection_modifyitems(config, items):
    if config.getoption("--device") != "cpu":
        items[:] = [item for item in items if {"device", "accelerator"} & set(item.fixturenames)]


@pytest.fixture
def accelerator(request):
    """The device under test."""
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture
def device(accelerator):
    """Makes that device the default, so that the test's tensors live on it."""
    with torch.device(accelerator):
        yield accelerator


@pytest.fixture(params=["native", "qpth"])
def qp(request, device):
    """Runs a solver test through both back ends. On a device, the first has its algebra on the host."""
    return request.param
