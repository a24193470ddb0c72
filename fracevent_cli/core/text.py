"""Decodes text files, and makes text safe to print."""


class NotText(ValueError):
    def __init__(self) -> None:
        super().__init__("it is not text in a known encoding. If it is text, save it as UTF-8")


def encoding_of(content: bytes) -> str:
    """UTF-8, Windows-1252, or UTF-16 or UTF-32 with a byte order mark. Else raises `NotText`."""
    from charset_normalizer import from_bytes

    # Tables do not look like prose, and judged as prose, `€5` in UTF-8 passes for Windows-1252.
    # With next to nothing to judge, the first encoding that decodes all the content wins.
    encodings = ["utf_8", "utf_16", "utf_32", "cp1252"]
    match = from_bytes(
        content, 1, 1, threshold=9, cp_isolation=encodings, preemptive_behaviour=False
    ).best()
    if match is None or "\0" in str(match):
        raise NotText
    return match.encoding


def decode_text(content: bytes) -> str:
    """Raises `NotText`, a `ValueError`, if the content is not text."""
    return without_file_marks(content.decode(encoding_of(content)))


def without_file_marks(text: str) -> str:
    """Joined files have byte order marks in the middle, and DOS ends a file with Ctrl-Z."""
    return text.replace("\ufeff", "").rstrip("\x1a")


def one_line(text: str) -> str:
    """Escape what would break a line or steer a terminal, as a file name may."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
