"""Fills the HTML pages in `fracevent_cli/templates/`. Each page is one file with its pictures."""

import base64
import io
from collections.abc import Mapping

from PIL import Image

from fracevent_cli import __version__
from fracevent_cli.core.text import one_line


def render_page(template: str, short_names: Mapping[str, str], **values: object) -> str:
    """Every string is escaped, so a user's text stays text.

    `short_names` says what to show in place of paths that the page must not give away.
    """
    import jinja2  # most commands write no page

    def printable(value: object) -> object:
        if type(value) is not str:  # a subclass of str is markup, which a template has made
            return value
        for path in sorted(short_names, key=len, reverse=True):  # one may begin with another
            value = value.replace(path, short_names[path])
        return one_line(value)  # a file's name may hold line breaks, or bytes that are no text

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fracevent_cli"),
        autoescape=True,
        finalize=printable,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"data_url": _data_url, "commas": "{:,}".format}
    return environment.get_template(template).render(values, version=__version__)


def _data_url(picture: Image.Image) -> str:
    picture.save(png := io.BytesIO(), "PNG")
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
