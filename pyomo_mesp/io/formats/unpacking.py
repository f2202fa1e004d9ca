"""Unpacking a compressed file or a zip archive to a temporary file, within a size limit.

A file's ``kind`` is its format, such as "gzip", "zip" or "text". A *sidecar* is one of the files
that accompany a shapefile's ``.shp``, with the same stem and another suffix.
"""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pyomo_mesp.io.files import GIB, GIS_SUFFIXES, FileLimitParams, identify, parsing, reading
from pyomo_mesp.support.errors import InvalidInputError
from pyomo_mesp.support.messages import listing, option

_OPENERS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
# The suffixes of an archive's members that are not taken as its data unless the user names them.
_EXTRAS = {".md", ".pdf", ".html", ".htm", ".xml", ".png", ".jpg", ".doc", ".docx"}
_SIDECARS = {".shx", ".dbf", ".prj", ".cpg"}
_EXTRAS |= {*_SIDECARS, ".sbn", ".sbx", ".qix", ".qpj", ".qmd"}


@contextmanager
def opened(source: Any, member: str | None, notes: list[str]) -> Iterator[tuple[Path, str]]:
    """Yield the path of an uncompressed file with the source's contents, and that file's kind.

    A compressed source is unpacked to a temporary file, which lasts until the ``with`` block ends.
    ``member`` chooses the file in a zip archive. Input errors inside the block get the user's path
    put before their message.
    """
    with reading(source) as path, ExitStack() as stack:
        kind = identify(path)
        if member is not None and kind != "zip":
            raise InvalidInputError("This is not a zip archive, so it has no members to choose.")
        if kind == "zip" or kind in _OPENERS:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            with parsing(f"{kind} file"):
                path = _unpack(path, kind, member, folder, notes)
            if (kind := identify(path)) == "zip" or kind in _OPENERS:
                raise InvalidInputError("It holds another compressed file. Unpack it first.")
        yield path, kind


def _unpack(path: Path, kind: str, member: str | None, folder: Path, notes: list[str]) -> Path:
    """Unpack a compressed file, or one member of an archive, into ``folder``. Return its path."""
    with ExitStack() as stack:
        file: IO[bytes]
        if kind == "zip":
            archive = stack.enter_context(zipfile.ZipFile(path))
            item = _choose(archive, member, notes)
            # zipfile never reads past the declared size, so it is enough to check that size.
            _check_size(item.file_size)
            file = stack.enter_context(archive.open(item))
            name = item.filename
            _unpack_sidecars(archive, name, folder)
        else:
            file = stack.enter_context(_OPENERS[kind](path))
            name = path.stem
            size = 0
            # gzip, bzip2 and xz declare no size that can be trusted. So decompress once to count
            # the bytes, before anything is written to disk.
            while chunk := file.read(2**22):
                _check_size(size := size + len(chunk))
            file.seek(0)
        # Keep only a known suffix of the stored name, so that the name cannot point outside the
        # folder.
        suffix = PurePosixPath(name).suffix.lower()
        target = folder / f"data{suffix * (suffix in ('.mat', '.shp', '.gpkg', *GIS_SUFFIXES))}"
        with target.open("wb") as copy:
            shutil.copyfileobj(file, copy)
    return target


def _unpack_sidecars(archive: zipfile.ZipFile, name: str, folder: Path) -> None:
    """If the member ``name`` is a shapefile, unpack its sidecars into ``folder`` too."""
    for item in archive.infolist() if name.lower().endswith(".shp") else ():
        if item.filename[:-4] == name[:-4] and (suffix := item.filename[-4:].lower()) in _SIDECARS:
            _check_size(item.file_size)
            with archive.open(item) as file, (folder / f"data{suffix}").open("wb") as copy:
                shutil.copyfileobj(file, copy)


def _check_size(size: int) -> None:
    if size > (limit := FileLimitParams.max_unpacked_bytes):
        raise InvalidInputError(
            f"Unpacked, it is above the limit of {limit / GIB:g} GiB. Unpack it yourself, if you "
            "trust it."
        )


def _choose(archive: zipfile.ZipFile, member: str | None, notes: list[str]) -> zipfile.ZipInfo:
    """The archive's member to read. It is an error if there is not exactly one that fits.

    ``member`` may be a path in the archive, a file name or a wildcard pattern. With None, the
    member is the only one that looks like data, as opposed to documentation or a sidecar.
    """
    paths = {item: PurePosixPath(item.filename) for item in archive.infolist() if not item.is_dir()}
    items = [k for k, p in paths.items() if "__MACOSX" not in p.parts and p.name[:1] != "."]
    if not items:
        raise InvalidInputError("The archive is empty.")
    data = [k for k in items if paths[k].suffix.lower() not in _EXTRAS]
    data = [
        k for k in data if paths[k].stem.lower() not in ("readme", "license", "licence")
    ] or items
    found = data
    if member is not None:
        found = [k for k in items if member in (k.filename, paths[k].name)]
        found = found or [k for k in items if fnmatchcase(paths[k].name, str(member))]
    if len(found) != 1:
        offered = sorted(found or data, key=lambda item: -item.file_size)
        # Suggest a pattern with * for long numbers, such as station ids and dates, so that the same
        # option also works on other stations' archives.
        pattern = re.sub(r"\d{4,}", "*", paths[offered[0]].name)
        fits = (
            "*" in pattern
            and [k for k in items if fnmatchcase(paths[k].name, pattern)] == offered[:1]
        )
        cause = "The file to read is unclear" if found else f"It holds no {member!r}"
        raise InvalidInputError(
            f"{cause}. Choose among {listing(item.filename for item in offered)}, as in "
            f"{option('member', pattern if fits else offered[0].filename)}."
        )
    if len(items) > 1:
        notes.append(f"Read {found[0].filename!r} from the archive.")
    return found[0]
