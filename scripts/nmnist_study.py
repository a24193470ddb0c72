"""Fits the `nmnist` profile, and makes its table in docs/results.md.

    pip install -e ".[torch]"
    python scripts/nmnist_study.py fit DATA FOLDER      # writes nmnist.yaml and nmnist-esim.yaml
    python scripts/nmnist_study.py table DATA FOLDER    # needs nmnist-esim.yaml in FOLDER

DATA holds `events/CLASS/ID.bin`, the first 600 training samples of N-MNIST, and `pictures.npz`
with the `images`, `labels` and `ids` of those MNIST digits and of 5,000 others.
"""

import argparse
from pathlib import Path

import nmnist_fit
import numpy as np
from PIL import Image

import fracevent_cli as fe
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.types import Size
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.transfer.class_samples import ClassMember

FITTED = 60  # the first samples. No network is tested on them.
SEEDS = (0, 1, 2)
SIZE = Size(34, 34)
NAMES = {"fracevent": "nmnist.yaml", "esim": "nmnist-esim.yaml"}


class Digits:
    def __init__(self, folder: Path) -> None:
        with np.load(folder / "pictures.npz") as arrays:
            ids, labels, images = (arrays[name] for name in ("ids", "labels", "images"))
        self.images = dict(zip(ids.tolist(), images, strict=True))
        self.labels = dict(zip(ids.tolist(), labels.tolist(), strict=True))
        self.events = {int(path.stem): path.resolve() for path in folder.glob("events/*/*.bin")}
        self.recorded = sorted(self.events)


def fit(digits: Digits, folder: Path) -> None:
    ids = digits.recorded[:FITTED]
    recordings = [fe.open_events(digits.events[id]).read() for id in ids]
    pictures = np.array([digits.images[id] for id in ids])
    for pixel, name in NAMES.items():
        (folder / name).write_text(nmnist_fit.fit(pictures, recordings, pixel))


def table(digits: Digits, folder: Path, threads: int) -> None:
    """The steps of `transfer classification`, but each digit is simulated only once."""
    import torch

    from fracevent_cli.transfer import class_samples, classifier

    torch.set_num_threads(threads)
    ids = [*digits.recorded, *sorted(digits.images.keys() - digits.events)]
    labels, recorded = np.array([digits.labels[id] for id in ids]), len(digits.recorded)
    readers = [open_reader(digits.events[id]) for id in digits.recorded]
    real = class_samples.recorded_histograms(readers, SIZE, ignore)
    (folder / "digits").mkdir(exist_ok=True)
    pictures = [ClassMember(folder / "digits" / f"{id}.png", "") for id in ids]
    for id, picture in zip(ids, pictures, strict=True):
        Image.fromarray(digits.images[id]).save(picture.path)

    def simulated(count, **flags):
        options = ConvertOptions(resize=SIZE, threads=threads, **flags)
        profile = options.profile()
        return class_samples.simulated_histograms(pictures[:count], options, profile, ignore)

    def row(name, histograms, splits):
        scores = []
        for seed, (train, test) in zip(SEEDS, splits, strict=True):
            network = classifier.Classifier(real.shape[1:], 10, seed, torch.device("cpu"))
            network.learn(histograms[train], labels[train], classifier.STEPS, ignore)
            scores.append(100 * np.mean(network.predict(real[test]) == labels[test]))
        each = ", ".join(f"{score:.1f}" for score in scores)
        print(f"| {name} | {len(train):,} | {np.mean(scores):.1f} | {each} |", flush=True)

    # With few digits, each seed tests on another third of the unfitted, and trains on the rest.
    unfitted = np.arange(FITTED, recorded)
    thirds = [unfitted[seed :: len(SEEDS)] for seed in SEEDS]
    few = [(np.setdiff1d(np.arange(recorded), third), third) for third in thirds]
    many = [(np.arange(recorded, len(ids)), unfitted)] * len(SEEDS)
    print("| Trained on | Digits | Accuracy, % | By seed |\n|---|---|---|---|")
    row("real events", real, few)
    for sensor in ("nmnist", str(folder / NAMES["esim"])):
        histograms = simulated(len(ids), sensor=sensor)
        row(Path(sensor).stem, histograms, few)
        row(Path(sensor).stem, histograms, many)
    row("davis346 with saccades", simulated(recorded, sensor="davis346", motion="saccade"), few)


def ignore(done: int, total: int) -> None:
    """In place of a progress bar."""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=("fit", "table"))
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--threads", type=int, default=default_threads())
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    if arguments.job == "fit":
        fit(Digits(arguments.data), arguments.folder)
    else:
        table(Digits(arguments.data), arguments.folder, arguments.threads)


if __name__ == "__main__":
    main()
