import pytest
import torch
from safetensors.torch import save_file

from fracevent_cli.transfer.losses import WEIGHTS_VARIABLE, load_lpips

# The convolutions of VGG16 in the published weights: number, inputs and outputs.
VGG16 = [
    *((0, 3, 64), (2, 64, 64), (5, 64, 128), (7, 128, 128)),
    *((10, 128, 256), (12, 256, 256), (14, 256, 256)),
    *((17, 256, 512), (19, 512, 512), (21, 512, 512)),
    *((24, 512, 512), (26, 512, 512), (28, 512, 512)),
]


@pytest.fixture(autouse=True)
def no_download(monkeypatch, tmp_path):
    monkeypatch.setenv(WEIGHTS_VARIABLE, str(tmp_path / "absent.safetensors"))
    load_lpips.cache_clear()
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def random_vgg16(tmp_path_factory):
    draws, weights = torch.Generator().manual_seed(0), {}
    for number, inputs, outputs in VGG16:
        kernel = torch.randn(outputs, inputs, 3, 3, generator=draws)
        weights[f"features.{number}.weight"] = kernel * (2 / (9 * inputs)) ** 0.5
        weights[f"features.{number}.bias"] = 0.01 * torch.randn(outputs, generator=draws)
    save_file(weights, path := tmp_path_factory.mktemp("vgg") / "model.safetensors")
    return path


@pytest.fixture
def with_lpips(random_vgg16, no_download, monkeypatch):
    monkeypatch.setenv(WEIGHTS_VARIABLE, str(random_vgg16))
