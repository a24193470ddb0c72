import importlib.resources

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.nn import functional
from torchmetrics.functional.image import structural_similarity_index_measure

from fracevent_cli.representations.event_array import EventArray
from fracevent_cli.transfer import losses
from fracevent_cli.transfer.flow import FlowTask, flow_errors
from fracevent_cli.transfer.losses import load_lpips
from fracevent_cli.transfer.reconstruction import ReconstructionTask, image_errors
from tests.transfer.conftest import VGG16
from tests.transfer.support import SPEED, sliding


def test_flat_images_have_the_closed_form_errors():
    errors = image_errors(np.full((20, 20), 0.5), np.full((20, 20), 0.25))
    luminance = (2 * 0.5 * 0.25 + 1e-4) / (0.5**2 + 0.25**2 + 1e-4)
    assert errors == pytest.approx({"mse": 0.0625, "ssim": luminance})


def test_ssim_agrees_with_another_library():
    first, second = sliding(2)[0] / 255
    pair = (torch.from_numpy(image)[None, None] for image in (first, second))
    _, local = structural_similarity_index_measure(*pair, data_range=1.0, return_full_image=True)
    expected = local[0, 0, 5:-5, 5:-5].mean().item()  # where the window fits
    assert image_errors(first, second)["ssim"] == pytest.approx(expected, abs=1e-6)
    assert image_errors(first, first) == pytest.approx({"mse": 0, "ssim": 1})


def test_lpips_is_the_published_equation(random_vgg16, with_lpips):
    weights = load_file(random_vgg16)
    heads = torch.load(
        importlib.resources.files("torchmetrics.functional.image") / "lpips_models" / "vgg.pth",
        "cpu",
        weights_only=True,
    )
    images = torch.from_numpy(sliding(2)[0][:, None] / np.float32(255))
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    features, terms = (images - mean) / deviation, []
    for number, _, _ in VGG16:
        own = (weights[f"features.{number}.{part}"] for part in ("weight", "bias"))
        features = functional.conv2d(features, *own, padding=1).relu()
        if number in (2, 7, 14, 21, 28):
            first, second = functional.normalize(features, dim=1)
            shares = heads[f"lin{len(terms)}.model.1.weight"][0]
            terms.append((shares * (first - second) ** 2).sum(0).mean().item())
            features = functional.max_pool2d(features, 2)
    distances = load_lpips(torch.device("cpu"))(images, images[:1])
    assert sum(terms) > 0.01
    assert distances.tolist() == pytest.approx([0, sum(terms)], rel=1e-4)


def test_flow_errors_count_only_their_pixels_and_need_both_limits():
    true = np.array([[0, 0, 100, 100, 0], [0, 0, 0, 0, 0]], float)[:, None]
    error = np.array([[3, 3, 4, 0, 99], [0, 4, 0, 6, 99]], float)[:, None]
    counted = np.array([[True, True, True, True, False]])
    assert flow_errors(true + error, true, counted) == {"aee": 4.5, "outliers": 50}
    assert flow_errors(true, true, counted & False) == {}


def in_one_row(x, t, p):
    return EventArray(np.array(x), np.zeros_like(x), np.array(t), np.array(p), 3, 1)


def test_the_event_image_has_counts_and_latest_times():
    events = in_one_row([0, 0, 0, 1], [10.1, 10.2, 10.3, 10.4], [1, -1, 1, -1])
    image = FlowTask.represent(events, 10, 10.5)
    expected = [[2, 0, 0], [1, 1, 0], [0.6, 0, 0], [0.4, 0.8, 0]]
    np.testing.assert_allclose(image[:, 0], expected, atol=1e-6)


def test_the_voxel_grid_is_standardised_where_it_has_events():
    events = in_one_row([0, 0, 1], [0.0, 0.0, 0.5], [1, 1, -1])
    expected = np.zeros((5, 1, 3))
    expected[0, 0, 0], expected[2, 0, 1] = 1, -1
    np.testing.assert_allclose(ReconstructionTask.represent(events, 0, 1), expected, atol=1e-6)


def test_the_losses_are_least_for_the_true_motion():
    frames = torch.from_numpy(sliding(2)[0]).float()[:, None, None]
    flow = torch.tensor(SPEED).float()[None, :, None, None].expand(1, 2, *frames.shape[-2:])
    warped = losses.warp_by_flow(frames[1], flow)
    torch.testing.assert_close(warped[..., 1:, :-2], frames[0, ..., 1:, :-2], atol=1e-3, rtol=0)
    assert losses.photometric([flow], *frames) < 0.1 * losses.photometric([0 * flow], *frames)
    assert losses.roughness([flow]).item() == pytest.approx(1e-6**0.45)

    still = frames[[0, 0]] / 255
    brighter = still + torch.tensor([0, 0.25]).view(2, 1, 1, 1, 1)
    assert losses.flicker(brighter, still, 0 * flow[None]).item() == pytest.approx(0.25, abs=1e-5)
    occluded = losses.flicker(brighter, brighter, 0 * flow[None]).item()
    assert occluded == pytest.approx(0.25 * np.exp(-50 * 0.25**2), abs=1e-5)
