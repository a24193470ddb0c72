"""What a user can say about an event file that the file does not say itself."""

from typing import NamedTuple

from fracevent_cli.core.types import Size


class ReadOptions(NamedTuple):
    """The arguments of `open_reader` after the path, in its order."""

    format: str | None = None
    size: Size | None = None
    columns: str | None = None
    time_unit: str | None = None
    repair: bool = False
    shared: bool = False  # given for several files, so a file that states its own layout keeps it
