"""Folders and files that appear whole or not at all, and never take the place of a user's own files."""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from cosim.errors import InputError

MANIFEST = "contents.txt"
_HEADING = "# Written by opendss-cosim. A later run may replace these files, and no others."
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn a full disk or a missing permission into one clear line."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {place}: {error.strerror or error}. Earlier results are untouched. "
            "Free some space, close any open file of it, or choose another place."
        ) from error


def _listed(folder: Path) -> set[str]:
    """The files that an earlier run wrote here."""
    manifest = folder / MANIFEST
    lines = manifest.read_text("utf-8", "replace").splitlines() if manifest.is_file() else []
    return {MANIFEST, *lines[1:]} if lines[:1] == [_HEADING] else set()


def _present(folder: Path) -> Iterator[str]:
    return (x.relative_to(folder).as_posix() for x in folder.rglob("*") if x.is_symlink() or not x.is_dir())


def _is_litter(name: str) -> bool:
    return Path(name).name in _LITTER or bool(re.match(r"\..*\.[0-9a-f]{8}\.partial/", name))


def check_replaceable(folder: Path) -> None:
    """Refuse, before any work is done, a place that cannot take a run folder."""
    with writing(folder):
        real = folder.resolve()
        if real.exists() and not real.is_dir():
            raise InputError(f"{folder} is a file. Choose a folder for the results.")
        ours = _listed(real) if real.exists() else set()
        strangers = (x for x in _present(real) if x not in ours and not _is_litter(x))
        if real.exists() and (stranger := next(strangers, None)):
            raise InputError(
                f"{folder} holds {stranger}, which is not part of an earlier run. Move it, or "
                "choose another folder."
            )
        if Path.cwd().is_relative_to(real):
            raise InputError(
                f"{folder} is the working folder, which cannot be replaced. Choose one "
                "inside it, such as out."
            )
        probe = _beside(next(x for x in (real, *real.parents) if x.exists()) / real.name)
        probe.mkdir()
        probe.rmdir()


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex[:8]}.partial")


def write_whole(folder: Path, files: Mapping[str, bytes]) -> None:
    """Build the folder beside its place, then swap it in.

    One that cannot be moved has its content swapped.
    """
    check_replaceable(folder)
    real = folder.resolve()
    files = {**files, MANIFEST: "\n".join([_HEADING, *sorted(files), ""]).encode()}
    with writing(folder):
        try:
            _swap(files, real, lambda new, old: [(real, old)] * real.exists() + [(new, real)])
        except OSError:  # it may be a mount point, or lie in a folder that is not ours
            if not real.is_dir():
                raise
            _swap(files, real / real.name, partial(_entry_by_entry, real))


def _entry_by_entry(folder: Path, new: Path, old: Path) -> list[tuple[Path, Path]]:
    """The list of contents leaves last and comes first, so the folder is always known as ours."""
    old.mkdir()
    present = (x for x in folder.iterdir() if x not in (new, old) and x.name != "lost+found")
    leaving = sorted(present, key=lambda x: x.name == MANIFEST)
    coming = sorted(new.iterdir(), key=lambda x: x.name != MANIFEST)
    return [(x, old / x.name) for x in leaving] + [(x, folder / x.name) for x in coming]


def _swap(
    files: Mapping[str, bytes], near: Path, moves: Callable[[Path, Path], list[tuple[Path, Path]]]
) -> None:
    """Write the files to a new folder `near` a place, and make all the moves or none."""
    new, old, made = _beside(near), _beside(near), []
    try:
        for name, content in files.items():
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            _write(new / name, content)
        for source, target in moves(new, old):
            source.rename(target)
            made.append((source, target))
        made = []
    finally:
        for source, target in reversed(made):
            target.rename(source)
        shutil.rmtree(new, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)


def _write(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_file(path: Path, content: bytes) -> None:
    """Replace one file in a single move."""
    new = _beside(path)
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _write(new, content)
            new.replace(path)
        finally:
            new.unlink(missing_ok=True)


def add(folder: Path, files: Mapping[str, bytes]) -> None:
    """Put more files in a run folder. They are listed first, so that it is never whole without them."""
    listed = (_listed(folder) | set(files)) - {MANIFEST}
    if _listed(folder):
        write_file(folder / MANIFEST, "\n".join([_HEADING, *sorted(listed), ""]).encode())
    for name, content in files.items():
        write_file(folder / name, content)


def claim(folder: Path, kind: str) -> None:
    """Make a folder a study's or a search's own, so that no other files are overwritten."""
    mark = folder / f"{kind}.txt"
    text = (
        f"Written by opendss-cosim. Run the {kind} again with this folder as --out to resume it.\n".encode()
    )
    if not mark.is_file() or mark.read_bytes() != text:
        if folder.is_dir() and is_whole(folder):
            raise InputError(f"{folder} holds a single run. Choose another folder for the {kind}.")
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(f"{folder} is not empty, and holds no earlier {kind}. Choose another folder.")
    write_file(mark, text)


def refuse_a_run(folder: Path) -> None:
    """For what is made from a run, and must not take the place of one."""
    if (folder / "summary.json").exists():
        raise InputError(f"{folder} holds a run. Choose another folder with --out.")
    check_replaceable(folder)


def is_whole(folder: Path) -> bool:
    """Whether a run folder has every file that was written to it."""
    listed = _listed(folder)
    return bool(listed) and listed <= set(_present(folder))


def read_whole(folder: Path) -> dict[str, bytes]:
    """The files of a run folder, by relative path."""
    try:
        listed = _listed(folder)
        return {
            x: (folder / x).read_bytes()
            for x in _present(folder)
            if x != MANIFEST and (x in listed or not listed)
        }
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}.") from error
