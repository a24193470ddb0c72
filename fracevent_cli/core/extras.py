"""Libraries that only some files and features need."""

import importlib
from types import ModuleType

from fracevent_cli.core.errors import FraceventError


def import_extra(module: str, extra: str, needed_by: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise FraceventError(
            f"{needed_by} needs the package {module.partition('.')[0]}. "
            f'In your clone of fracevent, run: pip install ".[{extra}]"'
        ) from error
