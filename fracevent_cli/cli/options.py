"""Flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from fracevent_cli.pipeline.options import ConvertOptions, flag_of, is_switch

Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an existing file, once the new one is whole.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only warnings and errors.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


def with_some_convert_options(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return functools.partial(with_convert_options, only=names)


def with_convert_options(
    command: Callable[..., None], only: tuple[str, ...] = ()
) -> Callable[..., None]:
    """Give a command one flag per field of `ConvertOptions`, in place of its `options`."""
    fields = [f for f in dataclasses.fields(ConvertOptions) if f.name in only or not only]

    @functools.wraps(command)
    def expanded(**arguments: Any) -> None:
        options = ConvertOptions.parse({field.name: arguments.pop(field.name) for field in fields})
        command(**arguments, options=options)

    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        parameters += map(_as_flag, fields) if parameter.name == "options" else [parameter]
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _as_flag(field: dataclasses.Field[Any]) -> inspect.Parameter:
    about = field.metadata
    flag = typer.Option(
        about["flag"] or flag_of(field), metavar=about["metavar"] or None, help=about["help"]
    )
    kind = bool if is_switch(field) else list[str] if field.default == () else str
    return inspect.Parameter(
        field.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=field.default or None,
        annotation=Annotated[kind | None, flag],
    )
