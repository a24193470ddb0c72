from typing import Annotated

import typer

from fracevent_cli.cli.report import print_table
from fracevent_cli.core.errors import UsageError
from fracevent_cli.sensors.loading import built_in_profiles, load_profile
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.saving import profile_as_yaml

_MAIN_GROUPS = ("Cameras", "General use")
_OTHER_GROUPS = ("Baselines", "Ablations")


def sensors_command(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME|FILE.yaml]", help="The profile to print.")
    ] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key.")
    ] = None,
    show_all: Annotated[
        bool, typer.Option("--all", help="Also list other simulators' pixels, and the ablations.")
    ] = False,
) -> None:
    """List the sensor profiles, or print one as YAML for --sensor."""
    if name is not None:
        print(profile_as_yaml(load_profile(name, overrides or ())), end="")
        return
    if overrides:
        raise UsageError("--set needs a profile to change. Name one, such as davis346.")
    rows = {group: [[f"{group}:", "", ""]] for group in (*_MAIN_GROUPS, *_OTHER_GROUPS)}
    for built_in, path in built_in_profiles().items():
        profile = load_profile(built_in)
        title = path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        row = [f"  {built_in}", str(profile.sensor.size), title]
        rows[_group_of(built_in, profile, title)].append(row)
    shown = (*_MAIN_GROUPS, *_OTHER_GROUPS) if show_all else _MAIN_GROUPS
    print_table([row for group in shown for row in rows[group]])
    if not show_all:
        print("\nAdd --all for other simulators' pixels and the paper's ablations.")


def _group_of(name: str, profile: SensorProfile, title: str) -> str:
    if profile.model.kind != "fracevent" or name == "ideal":
        return "Baselines"
    if title.startswith("Ablation"):
        return "Ablations"
    return "General use" if name in ("realistic", "video") else "Cameras"
