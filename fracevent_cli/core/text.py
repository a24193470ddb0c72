"""Text as people save it, and text that is safe to print."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like UTF-16's mark, so it comes first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(content: bytes) -> str:
    """UTF-8, -16 or -32, else the Windows code page. Anything else is a `ValueError`."""
    try:
        text = content.decode(_encoding(content))
    except UnicodeError:
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is not text")
    # Joining files leaves marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:256]  # without a mark, UTF-16 shows in the zero half of each ASCII character
    for high_bytes, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if high_bytes.count(0) > 0.8 * len(high_bytes):
            return encoding
    return "utf-8"


def one_line(text: str) -> str:
    """Escape what would break a line or steer a terminal, as a file name may."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
