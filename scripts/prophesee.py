"""Fit `prophesee-gen4` to recordings of several sizes, and print its keys and its errors.

    python scripts/prophesee.py PLATE LEG

The search sees the first half of the first recording, and all of the others. The noise is counted
in all of the first.
"""

import statistics

from fidelity import Bench, fitting_parser

from fracevent_cli.calibrate.excerpts import Excerpt
from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.fitting import fit
from fracevent_cli.calibrate.mismatch import measure_mismatch
from fracevent_cli.calibrate.parameters import rounded
from fracevent_cli.calibrate.with_frames import measure_noise
from fracevent_cli.compare.metrics import REPORTED
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.schema import with_values
from reproduce import open_recordings, print_markdown


def main() -> None:
    parser = fitting_parser(__doc__)
    parser.set_defaults(interpolate="auto")
    given = parser.parse_args()
    benches = [Bench(*named, given) for named in open_recordings(given.data).items()]
    wholes = [
        Excerpt(b.recording, b.recording.frames(), b.recording.windows(slice(None), count=32))
        for b in benches
    ]
    excerpts = [*benches[0].excerpts, *wholes[1:]]
    interpolation = [f"input.interpolate={given.interpolate}"]
    start = load_profile("davis346", interpolation)

    noise = measure_noise(wholes[:1], start, trust_anyway=True)
    settings = FitSettings(evaluations=given.evaluations)
    found = fit(with_values(start, noise, "the noise"), excerpts, settings, threads=given.threads)
    each = [*filter(None, (measure_mismatch([excerpt], found.profile) for excerpt in excerpts))]
    uneven = {k: rounded(statistics.mean(e[k] for e in each)) for k in each[0]} if each else {}
    values = found.values | uneven | noise
    print_markdown("Keys", [["Key", "Value"], *([key, f"{v:g}"] for key, v in values.items())])

    profiles = {"`video`": load_profile("video", interpolation)}
    profiles["fitted"] = with_values(start, values, "the fit")
    rows = [
        [f"`{bench.name}`", name, *bench.cells(bench.scores(profile))]
        for bench in benches
        for name, profile in profiles.items()
    ]
    print_markdown("Later halves", [["Recording", "Profile", *REPORTED, "all seven"], *rows])


if __name__ == "__main__":
    main()
