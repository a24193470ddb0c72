"""Fits the `nmnist` profile, and makes the table of docs/classification.md.

    pip install -e ".[torch]"
    python scripts/nmnist_study.py fit DATA FOLDER      # writes nmnist.yaml and nmnist-esim.yaml
    python scripts/nmnist_study.py table DATA FOLDER    # needs nmnist-esim.yaml in FOLDER

DATA holds `events/CLASS/ID.bin`, the first 600 training samples of N-MNIST, and `pictures.npz`
with the `images`, `labels` and `ids` of those MNIST digits and of 5,000 others.
`table` resumes from what FOLDER holds.
"""

import argparse
import json
import statistics
import subprocess
import sys
from pathlib import Path

import nmnist_fit
import numpy as np
from PIL import Image

import fracevent_cli as fe

FITTED = 60  # the first samples. No network is tested on them.
SEEDS = (0, 1, 2)
NAMES = {"fracevent": "nmnist.yaml", "esim": "nmnist-esim.yaml"}


class Digits:
    def __init__(self, folder: Path) -> None:
        with np.load(folder / "pictures.npz") as arrays:
            ids, labels, images = (arrays[name] for name in ("ids", "labels", "images"))
        self.images = dict(zip(ids.tolist(), images, strict=True))
        self.labels = dict(zip(ids.tolist(), labels.tolist(), strict=True))
        self.events = {int(path.stem): path.resolve() for path in folder.glob("events/*/*.bin")}
        self.recorded = sorted(self.events)

    def lay_out(self, ids, folder: Path, real: bool) -> Path:
        """As a folder of classes."""
        for id in ids:
            path = folder / str(self.labels[id]) / f"{id:05}.{'bin' if real else 'png'}"
            path.parent.mkdir(parents=True, exist_ok=True)
            if real:
                path.write_bytes(self.events[id].read_bytes())
            else:
                Image.fromarray(self.images[id]).save(path)
        return folder


def fit(digits: Digits, folder: Path) -> None:
    ids = digits.recorded[:FITTED]
    recordings = [fe.open_events(digits.events[id]).read() for id in ids]
    pictures = np.array([digits.images[id] for id in ids])
    for pixel, name in NAMES.items():
        (folder / name).write_text(nmnist_fit.fit(pictures, recordings, pixel))


def classify(output: Path, seed: int, threads: int, *words) -> dict:
    command = [sys.executable, "-m", "fracevent_cli", "transfer", "classification", *words]
    command += ["--seed", seed, "--threads", threads, "-o", output, "--json"]
    done = subprocess.run([*map(str, command)], check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)["results"]


def table(digits: Digits, folder: Path, threads: int) -> None:
    """With few digits, each seed is tested on another third, and trained on the rest."""
    unfitted = digits.recorded[FITTED:]
    fitted = ["--sensor", "nmnist", "--sensor", folder / NAMES["esim"]]
    others = digits.lay_out(digits.images.keys() - digits.events, folder / "others", real=False)
    every = digits.lay_out(unfitted, folder / "unfitted", real=True)
    few, many = [], []
    for seed in SEEDS:
        tested, own = unfitted[seed :: len(SEEDS)], folder / f"third-{seed}"
        rest = sorted({*digits.recorded} - {*tested})
        words = ["--train", digits.lay_out(rest, own / "pictures", real=False)]
        words += ["--train-real", digits.lay_out(rest, own / "real", real=True)]
        words += ["--test", digits.lay_out(tested, own / "tested", real=True)]
        plain = ["--sensor", "davis346", "--sensor", "esim"]
        few.append(classify(own / "run", seed, threads, *words, *fitted, *plain))
    for seed in SEEDS:
        words = ["--train", others, "--test", every, *fitted]
        many.append(classify(folder / f"others-{seed}", seed, threads, *words))
    print("| Trained on | Digits | Accuracy, % | By seed |\n|---|---|---|---|")
    for runs in (few, many):
        for name, row in runs[0].items():
            scores = [run[name]["accuracy"] for run in runs]
            each = ", ".join(f"{score:.1f}" for score in scores)
            cells = Path(name).stem, f"{row['samples']:,}", f"{statistics.mean(scores):.1f}", each
            print(f"| {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", choices=("fit", "table"))
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    if arguments.job == "fit":
        fit(Digits(arguments.data), arguments.folder)
    else:
        table(Digits(arguments.data), arguments.folder, arguments.threads)


if __name__ == "__main__":
    main()
