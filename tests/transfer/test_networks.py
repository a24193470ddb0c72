import dataclasses
import itertools

import numpy as np
import pytest
import torch

from fracevent_cli.transfer.experiment import start_training
from fracevent_cli.transfer.flow import FlowTask
from fracevent_cli.transfer.networks import FlowNet, RecurrentUNet
from fracevent_cli.transfer.recipes import RECIPES
from fracevent_cli.transfer.reconstruction import ReconstructionTask
from fracevent_cli.transfer.training_clips import Example
from tests.transfer.support import SPEED, sliding_array

CPU = torch.device("cpu")


def one_sample(task, windows):
    pictures, times, events = sliding_array(windows + 1)
    inputs = [task.represent(events.between(*pair), *pair) for pair in itertools.pairwise(times)]
    backward = -np.ones((windows, 2, *pictures.shape[1:])) * np.reshape(SPEED, (2, 1, 1))
    parts = np.stack(inputs), pictures[:, None], backward
    return Example(*(torch.from_numpy(part).float()[None] for part in parts))


def overfit(kind, recipe, windows, steps):
    task = kind(recipe, CPU)
    training, sample = start_training(task, recipe, 0, None, CPU), one_sample(task, windows)
    losses = [training.learn(sample, 5e-3) for _ in range(steps)]
    return training.network, sample, losses


def test_reconstruction_overfits_one_sample():
    recipe = RECIPES["reconstruction", "quick"]
    network, sample, _ = overfit(ReconstructionTask, recipe, 2, 60)
    frames = sample.frames[0, 1:] / 255
    errors = network(sample.inputs.transpose(0, 1))[0][:, 0] - frames
    assert errors.square().mean() < 0.05 * frames.var()


def test_flow_overfits_one_sample_without_being_told_the_motion():
    network, sample, _ = overfit(FlowTask, RECIPES["flow", "quick"], 1, 60)
    errors = network(sample.inputs[:, 0])[-1][0] - torch.tensor(SPEED).view(2, 1, 1)
    assert errors.norm(dim=0).mean() < 0.2 * np.hypot(*SPEED)


def test_the_papers_reconstruction_loss_falls(tmp_path, with_lpips):
    recipe = dataclasses.replace(RECIPES["reconstruction", "paper"], channels=4)
    losses = overfit(ReconstructionTask, recipe, 3, 6)[2]
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize(("name", "millions"), [("reconstruction", 10.7), ("flow", 14.1)])
def test_the_papers_networks_have_their_published_sizes(name, millions, with_lpips):
    task = {"reconstruction": ReconstructionTask, "flow": FlowTask}[name](
        RECIPES[name, "paper"], CPU
    )
    count = sum(weights.numel() for weights in task.network().parameters())
    assert count / 1e6 == pytest.approx(millions, abs=0.06)


@torch.no_grad()
def test_a_sequence_in_pieces_gives_the_same_images_at_any_size():
    torch.manual_seed(0)
    network, grids = RecurrentUNet(4, 3).eval(), torch.randn(3, 2, 5, 19, 21)
    whole, _ = network(grids)
    first, state = network(grids[:1])
    torch.testing.assert_close(torch.cat([first, network(grids[1:], state)[0]]), whole)
    assert whole.shape == (3, 2, 1, 19, 21)
    assert not torch.equal(network(grids[1:])[0], whole[1:])


def test_flow_comes_at_four_scales_for_any_size():
    flows = FlowNet(4, 16, False).eval()(torch.zeros(1, 4, 19, 35))
    assert [flow.shape[1:] for flow in flows] == [(2, 3, 5), (2, 5, 9), (2, 10, 18), (2, 19, 35)]


def test_the_papers_rate_falls_by_a_fifth_every_four_epochs():
    rates = [RECIPES["flow", "paper"].rate_at(step, 800) for step in (0, 399, 400, 800)]
    assert rates == pytest.approx([1e-5, 1e-5, 8e-6, 6.4e-6])


@torch.no_grad()
def test_mirror_images_cancel_a_drift_and_keep_what_follows_the_events():
    images = torch.rand(1, 4, 6, 7, generator=torch.Generator().manual_seed(0))

    def slopes(images):
        return torch.stack(torch.gradient(images[:, 0], dim=(-1, -2)), 1)

    for preset, drift in (("quick", 0), ("paper", 3)):
        predicted = FlowTask(RECIPES["flow", preset], CPU).predict(
            lambda i: [slopes(i) + 3], images
        )
        torch.testing.assert_close(predicted, slopes(images) + drift)


@torch.no_grad()
def test_a_channel_that_training_never_woke_stays_silent():
    outputs = {}
    for steady in (True, False):
        norm = FlowNet(4, 16, steady).encoders[0][-1].eval()
        norm.running_var[0] = 0
        outputs[steady] = norm(torch.full((1, 4, 1, 1), 2.0)).flatten()
    assert outputs[True][0] == 0
    assert outputs[False][0] > 300 * outputs[False][1]
    torch.testing.assert_close(outputs[True][1:], outputs[False][1:])


@torch.no_grad()
def test_the_steady_network_settles_even_if_its_gates_keep_everything():
    network = RecurrentUNet(2, 3, steady=True).eval()
    for memory in network.memories:
        memory.gates.bias.fill_(50)
    cells = [cell.max().item() for _, cell in network(torch.zeros(60, 1, 5, 8, 8))[1]]
    assert cells == pytest.approx([1 / (1 - 0.8)] * 3, rel=1e-4)
