"""The largest frame that is decoded at all."""

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import PIXELS
from fracevent_cli.core.types import Size


def most_source_pixels() -> int:
    return 2 * PIXELS.value()  # more than can be simulated, since a crop or resize may follow


def refuse_huge(name: object, size: Size) -> None:
    if size.width * size.height > most_source_pixels():
        raise too_large(f"{name} is {size}, which")


def too_large(subject: str) -> FraceventError:
    return FraceventError(
        f"{subject} is beyond the limit of {most_source_pixels()} pixels for a frame that is read. "
        f"With enough memory, raise {PIXELS.variable}; this limit is twice that."
    )
