"""How paths are stored in files that people share, and how they are found again.

An absolute path tells the user's name and the layout of their machine. So a stored path counts
from the folder of the file that holds it, or from `~` if it would spell out the home folder.
"""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fracevent_cli.core.streams import STANDARD_INPUT

# These may begin with a slash, as HDF5's arrays and Open Images' classes do.
_KEYS_WITHOUT_PATHS = ("array", "camera", "classes", "columns")
_KEYS_OF_INPUTS = ("path", "timestamps", "boxes", "masks", "flow", "_from")  # how they end
_NO_PATHS = ("auto", "estimate", "none")


def relative_path(path: Path, folder: Path) -> str:
    """`path` as a file in `folder` stores it."""
    if path == STANDARD_INPUT:
        return "-"
    path, folder = Path(os.path.abspath(path)), Path(os.path.abspath(folder))
    if path.drive != folder.drive:
        return path.name
    if os.path.realpath(folder / os.path.relpath(path, folder)) != os.path.realpath(path):
        # Behind a link, `..` leads elsewhere than the names suggest.
        path, folder = Path(os.path.realpath(path)), Path(os.path.realpath(folder))
    for home in (os.path.expanduser("~"), os.path.realpath(os.path.expanduser("~"))):
        if path.is_relative_to(home) and not folder.is_relative_to(home):
            return ("~" / path.relative_to(home)).as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def find_stored_path(stored: str, folder: Path) -> Path:
    """The reverse of `relative_path`. The file may be gone."""
    joined = folder / os.path.expanduser(stored)
    by_names = Path(os.path.abspath(joined))
    if os.path.exists(joined) and not (os.path.exists(by_names) and by_names.samefile(joined)):
        return Path(os.path.realpath(joined))
    return by_names


def found_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Stored options or facts, with an absolute path for each input that is found from `folder`.

    Of a lost absolute path, only the name is kept. A relative one stays as it is, because it may
    have been typed, and then it counts from the current folder.
    """
    found = {**values}
    for key, text in values.items():
        is_path = key.endswith(_KEYS_OF_INPUTS) and isinstance(text, str) and text not in _NO_PATHS
        if is_path and os.path.exists(path := find_stored_path(text, folder)):
            found[key] = str(path)
        elif is_path and os.path.isabs(text):
            found[key] = os.path.basename(text)
    return found


def without_absolute_paths(value: Any, folder: Path) -> Any:
    """A JSON value as a file in `folder` stores it.

    A text that is an absolute path becomes relative. So do paths within other texts, such as an
    error's, if they share a folder with such a path or with `folder`.
    """
    # A message may begin with a path and name another, so only its first word counts.
    whole = (text for text in _texts(value) if os.path.isabs(text))
    paths = [Path(text if os.path.lexists(text) else text.split()[0]) for text in whole]
    known = [*paths, Path(os.path.abspath(folder)), Path(os.path.expanduser("~"))]
    places = {str(place) for path in known for place in (path, *path.parents) if place.name}
    longest_first = sorted(places, key=len, reverse=True)

    def relative(match: re.Match[str]) -> str:
        path, slash = Path(match[1]), match[2]
        if not os.path.lexists(path):  # it may be another machine's, and only its name is of use
            return "" if slash else path.name
        place = relative_path(path, folder)
        return "" if place == "." and slash else place + slash

    def cleaned(item: Any) -> Any:
        if isinstance(item, dict):
            return {k: v if k in _KEYS_WITHOUT_PATHS else cleaned(v) for k, v in item.items()}
        if isinstance(item, list):
            return [*map(cleaned, item)]
        if not isinstance(item, str):
            return item
        if os.path.isabs(item) and os.path.lexists(item):
            return relative_path(Path(item), folder)
        if found := [re.escape(place) for place in longest_first if place in item]:
            return re.sub(rf"(?<![\w./~-])({'|'.join(found)})([/\\]|(?![\w-]))", relative, item)
        return item

    return cleaned(value)


def _texts(value: Any) -> Iterable[str]:
    if isinstance(value, dict):
        value = [item for key, item in value.items() if key not in _KEYS_WITHOUT_PATHS]
    if isinstance(value, list):
        return [text for item in value for text in _texts(item)]
    return [value] if isinstance(value, str) else []
