"""Libraries that only some files and features need."""

import importlib
from types import ModuleType

from fracevent_cli.core.errors import FraceventError, reason


def import_extra(module: str, extra: str, needed_by: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        is_absent = isinstance(error, ModuleNotFoundError)
        detail = "" if is_absent else f", which fails to load ({reason(error)})"
        raise FraceventError(
            f"{needed_by} needs the package {package}{detail}. "
            f'In your clone of fracevent, run: pip install ".[{extra}]"'
        ) from error
