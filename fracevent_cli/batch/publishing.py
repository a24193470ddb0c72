"""The files that make OUTDIR a dataset to hand over: manifest, `README.md` and `SHA256SUMS`."""

import dataclasses
import hashlib
import logging
import os
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

import numpy as np

from fracevent_cli.batch.manifest import JOURNALS, MANIFEST, Entry, Manifest
from fracevent_cli.batch.readme import readme_text
from fracevent_cli.core.atomic import atomic_output, writing
from fracevent_cli.core.ownership import files_below, is_clutter, is_plain_file
from fracevent_cli.labels.sidecars import our_description, sidecar_paths

log = logging.getLogger(__name__)

README, CHECKSUMS = "README.md", "SHA256SUMS"


def with_inventory(entry: Entry, folder: Path) -> Entry:
    """With the hashes of its files, which lie in `folder`, and its boxes counted by class."""
    name = PurePosixPath(entry.output)
    output, box_counts = folder / name.name, None
    files = [file for file in files_below(output) if file == output or not is_clutter(file)]
    sidecars = sidecar_paths(output, output.is_dir())
    if entry.labels and (description := our_description(sidecars["description"])):
        files += description.listed_files()
        for boxes in description.files_of("boxes"):
            ids, counts = np.unique(np.load(boxes, mmap_mode="r")["class_id"], return_counts=True)
            box_counts = dict(zip(map(str, ids), counts.tolist(), strict=True))
    hashes = {
        str(name.parent / file.relative_to(folder).as_posix()): _sha256(file) for file in files
    }
    return dataclasses.replace(entry, sha256=hashes, box_counts=box_counts)


def publish(manifest: Manifest) -> None:
    """Write the three files, and again if other shards added entries meanwhile."""
    outdir, users_files = manifest.outdir, set()
    manifest.read_news()
    for _ in range(3):  # a shard that is still at work publishes later anyway
        manifest.write()
        entries = [
            entry
            for name, entry in sorted(manifest.entries.items())
            if entry.status != "done" or (outdir / name).exists()
        ]
        if done := [entry for entry in entries if entry.status == "done"]:
            hashes = {name: sha for entry in done for name, sha in (entry.sha256 or {}).items()}
            hashes[MANIFEST] = _sha256(outdir / MANIFEST)
            if _write_unless_the_users(outdir / README, readme_text(entries).encode()):
                hashes[README] = _sha256(outdir / README)
            else:
                users_files.add(README)
            if not _write_unless_the_users(outdir / CHECKSUMS, _checksum_lines(hashes)):
                users_files.add(CHECKSUMS)
        if not manifest.read_news():
            break
    for name in sorted(users_files):
        log.warning(
            f"{outdir / name} is not as fracevent wrote it, so it stays as it is. For one that "
            "describes this batch, move it away and run again."
        )


def _write_unless_the_users(path: Path, content: bytes) -> bool:
    """Our record of such a file is an empty one among the journals, named after its hash."""

    def record_of(sha256: str) -> Path:
        return path.parent / JOURNALS / f"{path.name}.{sha256[:32]}"

    def is_ours(file: Path) -> bool:
        return is_plain_file(file) and record_of(_sha256(file)).exists()

    with writing(path):
        is_current = is_plain_file(path) and path.read_bytes() == content
        if os.path.lexists(path) and not (is_current or is_ours(path)):
            return False
        record_of(hashlib.sha256(content).hexdigest()).touch()
    # Also for a file that is current, since this clears away what a killed run left beside it.
    with atomic_output(
        path, overwrite=True, named=False, is_ours=is_ours, keep=not is_current
    ) as partial:
        partial.write_bytes(content)
    return True


def _checksum_lines(hashes: Mapping[str, str]) -> bytes:
    """As `sha256sum` writes them: a backslash begins a line whose name has escapes."""
    lines = []
    for name, sha256 in sorted(hashes.items()):
        escaped = name.translate({ord("\\"): "\\\\", ord("\n"): "\\n", ord("\r"): "\\r"})
        mark = "" if escaped == name else "\\"
        lines.append(os.fsencode(f"{mark}{sha256}  {escaped}\n"))
    return b"".join(lines)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
