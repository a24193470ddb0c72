"""What became of each output.

Every run appends to a journal of its own, because appending to one file from several machines is
not safe on NFS. `manifest.json` is the journals merged, for people and other programs.
"""

import contextlib
import dataclasses
import json
import logging
import os
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from fracevent_cli import __version__
from fracevent_cli.core.atomic import atomic_output, write_failure
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ownership import is_plain_file
from fracevent_cli.core.stored_paths import (
    find_stored_path,
    found_paths,
    relative_path,
    without_absolute_paths,
)

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
JOURNALS = "manifest.d"

_OPENING = f'{{"format_version": {FORMAT_VERSION}, "clips": [\n'


@dataclass(frozen=True)
class Entry:
    output: str  # below OUTDIR
    clip: str
    input: str  # relative to OUTDIR, so that both may move together
    copy: int
    format: str
    options: dict[str, Any]  # those that differ from their defaults
    profile: dict[str, Any]  # likewise, with the draw
    draw: dict[str, float]
    seed: int
    columns: dict[str, str]
    fingerprint: str  # of this output's settings
    run_fingerprint: str  # of the flags
    input_stamp: str
    revision: int  # orders an output's entries, since machines' clocks may disagree
    status: Literal["done", "failed", "unusable"] = "failed"
    output_stamp: str | None = None
    input_checksum: str | None = None  # version 0.1.0's earliest manifests have no checksums
    output_checksum: str | None = None
    labels: dict[str, Any] | None = None  # as in a conversion's summary, with `files` below OUTDIR
    label_stamp: str | None = None  # of the dataset's labels
    label_output_stamp: str | None = None
    label_checksums: dict[str, str] | None = None  # by kind
    box_counts: dict[str, int] | None = None  # by class id
    sha256: dict[str, str] | None = None  # of each file below OUTDIR; only the journals have it
    error: str | None = None  # or why it is unusable
    corrections: dict[str, Any] = field(default_factory=dict)  # what was done to the input
    warnings: list[str] = field(default_factory=list)
    events: int = 0
    frames: int = 0
    width: int = 0
    height: int = 0
    duration: float = 0.0  # seconds of footage
    truncated: bool = False
    bytes: int = 0
    elapsed: float = 0.0  # seconds of work, for all copies together
    finished: str = ""
    tool_version: str = __version__

    @property
    def files(self) -> list[str]:
        """The output and its labels, below OUTDIR."""
        return [self.output, *(self.labels or {}).get("files", ())]

    def owning_files_of(self, old: "Entry | None") -> "Entry":
        """With the fields that tell which files in place are ours. A failure leaves those files."""
        if old is None:
            return dataclasses.replace(self, output_stamp=None, labels=None, label_checksums=None)
        return dataclasses.replace(
            self,
            output_stamp=old.output_stamp,
            labels=old.labels,
            label_checksums=old.label_checksums,
        )

    def as_stored(self, outdir: Path) -> "Entry":
        """Without absolute paths, in its settings or in its messages."""
        texts = {name: getattr(self, name) for name in _FIELDS_WITH_PATHS}
        texts["input"] = str(find_stored_path(self.input, outdir))  # which messages mention
        stored = without_absolute_paths(texts, outdir)
        return dataclasses.replace(self, **stored | {"input": self.input})

    def with_found_paths(self, outdir: Path) -> "Entry":
        """With settings that lead to their files from any current folder."""
        options, profile = found_paths(self.options, outdir), found_paths(self.profile, outdir)
        return dataclasses.replace(self, options=options, profile=profile)


_FIELDS_WITH_PATHS = ("options", "profile", "labels", "error", "corrections", "warnings")
_FIELDS = {item.name for item in dataclasses.fields(Entry)}


class Manifest:
    def __init__(self, outdir: Path) -> None:
        self.outdir = outdir
        self.entries: dict[str, Entry] = {}
        self._journal = outdir / JOURNALS / f"{secrets.token_hex(8)}.jsonl"
        self._bytes_read: dict[Path, int] = {}
        self._with_absolute_paths: dict[Path, list[Entry]] = {}  # such journals, and their entries
        self.read_news()
        if os.path.lexists(outdir / MANIFEST) and not _is_published(outdir / MANIFEST):
            raise FraceventError(
                f"{outdir / MANIFEST} is not a batch's, and would be replaced. "
                "Move it, or name another OUTDIR."
            )

    def add(self, entry: Entry) -> None:
        entry = entry.as_stored(self.outdir)
        try:
            self._journal.parent.mkdir(exist_ok=True)
            with self._journal.open("a", encoding="ascii") as journal:
                journal.write(_journal_line(entry))
                journal.flush()
                os.fsync(journal.fileno())  # or a power cut could leave an output unlisted
        except OSError as error:
            raise write_failure(self._journal, error) from error
        self.entries[entry.output] = entry

    def write(self) -> None:
        """Write `manifest.json`, and take the absolute paths out of old journals."""
        rows = ",\n".join(_manifest_row(self.entries[name]) for name in sorted(self.entries))
        path = self.outdir / MANIFEST
        with atomic_output(path, overwrite=True, named=False, is_ours=_is_published) as partial:
            partial.write_text(f"{_OPENING}{rows}\n]}}\n", encoding="ascii")
        while self._with_absolute_paths:
            path, entries = self._with_absolute_paths.popitem()
            with atomic_output(path, overwrite=True, named=False, is_ours=is_plain_file) as partial:
                partial.write_text("".join(map(_journal_line, entries)), encoding="ascii")
            self._bytes_read[path] = path.stat().st_size

    def read_news(self) -> bool:
        """Take in what other runs have added. Returns whether there was any."""
        before = sum(self._bytes_read.values())
        for journal in sorted((self.outdir / JOURNALS).glob("*.jsonl")):
            if journal == self._journal:
                continue
            with journal.open("rb") as file:
                file.seek(self._bytes_read.get(journal, 0))
                for line in file:
                    if line.endswith(b"\n"):  # else it is still being written, or never will be
                        self._bytes_read[journal] = self._bytes_read.get(journal, 0) + len(line)
                        self._take(line, journal)
        return sum(self._bytes_read.values()) > before

    def _take(self, line: bytes, journal: Path) -> None:
        # A damaged line is skipped, so its clip is converted again.
        with contextlib.suppress(ValueError, TypeError, KeyError):
            values = json.loads(line)
            if values["format_version"] > FORMAT_VERSION:
                raise FraceventError(
                    f"{journal} has format version {values['format_version']}, and this version "
                    f"of fracevent reads {FORMAT_VERSION}. Upgrade fracevent."
                )
            entry = _entry_of(values)
            if "absolute_input" in values:
                entry = self._without_absolute_paths(entry, Path(values["absolute_input"]))
                self._with_absolute_paths.setdefault(journal, []).append(entry)
            known = self.entries.get(entry.output)
            if known is None or entry.revision >= known.revision:
                self.entries[entry.output] = entry

    def _without_absolute_paths(self, entry: Entry, absolute_input: Path) -> Entry:
        """Version 0.1.0 stored them, and with them finds an input after OUTDIR alone has moved."""
        is_lost = not os.path.exists(find_stored_path(entry.input, self.outdir))
        if is_lost and os.path.exists(absolute_input):
            entry = dataclasses.replace(entry, input=relative_path(absolute_input, self.outdir))
        return entry.as_stored(self.outdir)


def is_batch(folder: Path) -> bool:
    return (folder / JOURNALS).is_dir() or _is_published(folder / MANIFEST)


def finished_entries(outdir: Path) -> list[Entry]:
    """Those whose outputs exist. A batch may have been handed over without its journals."""
    known = Manifest(outdir).entries
    if not known and _is_published(outdir / MANIFEST):
        try:
            rows = json.loads((outdir / MANIFEST).read_bytes())["clips"]
            known = {row["output"]: _entry_of(row) for row in rows}
        except (ValueError, TypeError, KeyError) as error:
            raise FraceventError(f"{outdir / MANIFEST} is damaged. Copy it again.") from error
    entries = [entry for _, entry in sorted(known.items()) if entry.status != "unusable"]
    for name in (entry.output for entry in entries):
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise FraceventError(f"the manifest lists {name} outside {outdir}. Copy it again.")
    done = [e for e in entries if e.status == "done" and (outdir / e.output).exists()]
    if not done:
        raise FraceventError(f"{outdir} holds no finished batch. Name the OUTDIR of one.")
    if len(done) < len(entries):
        log.warning(f"{outdir}: left out as failed or missing: {len(entries) - len(done):,}.")
    return done


def _entry_of(values: dict[str, Any]) -> Entry:
    return Entry(**{name: values[name] for name in _FIELDS & values.keys()})


def _journal_line(entry: Entry) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **vars(entry)}) + "\n"


def _manifest_row(entry: Entry) -> str:
    return json.dumps({name: value for name, value in vars(entry).items() if name != "sha256"})


def _is_published(path: Path) -> bool:
    """Whether `path` is a batch's `manifest.json`."""
    if not is_plain_file(path):
        return False
    with path.open("rb") as file:
        return file.readline(1024).strip() == _OPENING.strip().encode()
