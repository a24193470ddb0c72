"""Flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import typer

from fracevent_cli.pipeline.options import ConvertOptions, flag_of, is_repeatable, is_switch

Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an existing file, once the new one is whole.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


Command = Callable[..., None]


def with_some_convert_options(*names: str, **reworded: str) -> Callable[[Command], Command]:
    """A keyword also names an option, and gives the help that it has in this command."""
    return functools.partial(with_convert_options, only=(*names, *reworded), helps=reworded)


def with_convert_options(
    command: Command, only: tuple[str, ...] = (), helps: Mapping[str, str] | None = None
) -> Command:
    """Give a command one flag per field of `ConvertOptions`, in place of its `options`."""
    fields = [f for f in dataclasses.fields(ConvertOptions) if f.name in only or not only]
    flags = [_as_flag(field, (helps or {}).get(field.name), grouped=not only) for field in fields]
    return with_flags(command, "options", flags, ConvertOptions.parse)


def with_flags(
    command: Command,
    name: str,
    flags: Sequence[inspect.Parameter],
    parse: Callable[[dict[str, Any]], object],
) -> Command:
    """Put `flags` in place of the parameter `name`, which gets what `parse` makes of them."""

    @functools.wraps(command)
    def expanded(**arguments: Any) -> None:
        parsed = parse({flag.name: arguments.pop(flag.name) for flag in flags})
        command(**arguments, **{name: parsed})

    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        parameters += flags if parameter.name == name else [parameter]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _as_flag(field: dataclasses.Field[Any], help: str | None, grouped: bool) -> inspect.Parameter:
    about = field.metadata
    flag = typer.Option(
        about["flag"] or flag_of(field),
        metavar=about["metavar"] or None,
        help=help or about["help"],
        rich_help_panel=about["group"] if grouped else None,
    )
    kind = bool if is_switch(field) else list[str] if is_repeatable(field) else str
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None if is_repeatable(field) else field.default or None,
        annotation=Annotated[kind | None, flag],
    )
