"""Where we differ from Typer: help in groups, and our equivalent for a flag of v2e's."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from typer.core import TyperCommand, TyperGroup

from fracevent_cli.core.errors import UsageError

EQUIVALENTS = {
    flag: advice
    for flags, advice in {
        "-i --input": "name the input without a flag",
        "--output_folder --unique_output_folder": "use -o FILE",
        "--input_frame_rate --input_slowmotion_factor": "use --fps with the true rate",
        "--start_time": "use --start",
        "--stop_time": "use --end",
        "--output_width --output_height": "use --resize WxH",
        "--dvs128": "use --resize 128x128",
        "--dvs240": "use --resize 240x180",
        "--dvs346": "use --resize 346x260",
        "--dvs640": "use --resize 640x480",
        "--dvs1024": "use --resize 1024x768",
        "--pos_thres --neg_thres": "use --threshold X or --threshold ON,OFF",
        "--dvs_params": "use --sensor v2e-clean or --sensor v2e-noisy",
        "--sigma_thres": "use --set v2e.sigma=N",
        "--cutoff_hz": "use --set v2e.cutoff_hz=N",
        "--refractory_period": "use --set v2e.refractory=N",
        "--leak_rate_hz": "use --set v2e.leak_hz=N",
        "--shot_noise_rate_hz": "use --set v2e.shot_noise_hz=N",
        "--leak_jitter_fraction": "use --set v2e.leak_jitter=N",
        "--noise_rate_cov_decades": "use --set v2e.leak_decades=N",
        "--dvs_emulator_seed": "use --seed",
        "--dvs_h5": "use -o events.h5 --format v2e",
        "--dvs_text": "use -o events.txt",
        "--dvs_aedat2": "use -o events.aedat",
        "--dvs_aedat4": "use -o events.aedat4",
        "--dvs_vid": "use --preview",
        "--dvs_exposure": "run fracevent preview with --window afterwards",
        "--label_signal_noise": "use --label-noise",
        "--auto_timestamp_resolution --slomo_model": "use --interpolate auto",
        "--timestamp_resolution": "use --interpolate N, for N steps between frames",
        "--disable_slomo": "use --interpolate off",
        "--no_preview --skip_video_output --batch_size": "give nothing",
        "--dvs_vid_full_scale --avi_frame_rate": "give nothing, as there is no equivalent",
        "--hdr": "give linear frames with --tone linear, as logarithmic ones are not read",
        "--photoreceptor_noise": "give nothing, as that noise is not implemented",
    }.items()
    for flag in flags.split()
}


@contextlib.contextmanager
def hinting_at_our_flags(arguments: Sequence[str]) -> Iterator[None]:
    """If parsing stops at one of v2e's flags, explain all of those in `arguments` at once."""
    given = [_spelt_like_v2e(word) for word in arguments]  # before the parser uses them up
    try:
        yield
    except Exception as error:
        # Typer's versions keep the class of this error in different modules.
        is_unknown = type(error).__name__ == "NoSuchOption"
        if not is_unknown or _spelt_like_v2e(vars(error)["option_name"]) not in EQUIVALENTS:
            raise
        flags = [flag for flag in dict.fromkeys(given) if flag in EQUIVALENTS]
        if not flags:  # a word such as -input only begins like one
            raise
        hints = " ".join(f"For {flag}, {EQUIVALENTS[flag]}." for flag in flags)
        raise UsageError(
            f"{flags[0]} is a flag of v2e's. `fracevent convert --sensor v2e` has its pixel. "
            + hints
        ) from error


def _spelt_like_v2e(word: str) -> str:
    flag = word.partition("=")[0]
    return flag[:2] + flag[2:].replace("-", "_")


class HintingCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with hinting_at_our_flags(args):
            return super().parse_args(ctx, args)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Typer heeds an option's group only when it draws its help with Rich."""
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if row := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                heading = getattr(parameter, "rich_help_panel", None) or usual
                sections.setdefault(heading, []).append(row)
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)


class HintingGroup(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with hinting_at_our_flags(args):
            return super().parse_args(ctx, args)
