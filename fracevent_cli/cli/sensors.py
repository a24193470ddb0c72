from typing import Annotated

import typer

from fracevent_cli.cli.report import print_table
from fracevent_cli.core.errors import UsageError
from fracevent_cli.sensors.loading import built_in_profiles, load_profile
from fracevent_cli.sensors.saving import profile_as_yaml


def sensors_command(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME|FILE.yaml]", help="The profile to print.")
    ] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key.")
    ] = None,
) -> None:
    """List the sensor profiles, or print one as YAML for --sensor."""
    if name is not None:
        print(profile_as_yaml(load_profile(name, overrides or ())), end="")
        return
    if overrides:
        raise UsageError("--set needs a profile to change. Name one, such as davis346.")
    rows = []
    for built_in, path in built_in_profiles().items():
        sensor = load_profile(built_in).sensor
        title = path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        rows.append([built_in, f"{sensor.width}x{sensor.height}", title])
    print_table(rows)
