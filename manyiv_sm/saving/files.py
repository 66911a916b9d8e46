"""Saved files: written whole or not at all, and read with errors that name them."""

from __future__ import annotations

import datetime
import io
import os
import pickle
import secrets
import stat
import zoneinfo
from pathlib import Path
from typing import IO, Any, TypeAlias

from statsmodels.iolib.openfile import get_file_obj

from manyiv_sm._errors import IVError

Target: TypeAlias = "str | os.PathLike[str] | IO[bytes]"


def save(value: object, target: Target) -> None:
    """Pickle a value to a path or an open binary file."""
    content = pickle.dumps(value, protocol=4)
    if isinstance(target, str | os.PathLike) and (
        os.path.isfile(target) or not os.path.exists(target)
    ):
        try:
            _replace(Path(target).resolve(), content)
        except OSError as error:
            error.filename, error.filename2 = os.fspath(target), None
            raise
    else:
        with get_file_obj(target, "wb") as file:
            file.write(content)


def _replace(path: Path, content: bytes) -> None:
    """Write beside the target and move into its place, so that a failure leaves it as it was."""
    mode = None
    if path.exists():
        # A rename would go through even if the file is write-protected.
        path.open("ab").close()
        mode = stat.S_IMODE(path.stat().st_mode)
    temporary = path.with_name(f".manyiv-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            if mode is not None:
                temporary.chmod(mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


#: Format 1 left time zones to pandas 2's pytz, which pandas 3 does not install.
_STAND_INS = {
    ("pytz", "_p"): lambda name, *offsets: zoneinfo.ZoneInfo(name),
    ("pytz", "_UTC"): lambda: datetime.timezone.utc,
    ("pytz", "FixedOffset"): lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


class _Reader(pickle.Unpickler):
    """Notes whether a pickle names anything of ours."""

    ours = False

    def find_class(self, module: str, name: str) -> Any:
        self.ours |= module.split(".")[0] == "manyiv_sm"
        try:
            return super().find_class(module, name)
        except ImportError:
            if (module, name) in _STAND_INS:
                return _STAND_INS[module, name]
            raise


def load(source: Target) -> Any:
    """Unpickle a path or an open binary file."""
    name = (
        os.fspath(source) if isinstance(source, str | os.PathLike) else getattr(source, "name", "")
    )
    subject = f"'{name}'" if name else "The file"
    with get_file_obj(source, "rb") as file:
        if isinstance(file, io.TextIOBase):
            raise IVError(f"{subject} is open as text. Open it with mode 'rb'.")
        starts_well, reader = _starts_as_pickle(file), _Reader(file)
        try:
            value = reader.load()
        except (OSError, MemoryError, Warning):
            raise
        except Exception as error:  # Arbitrary bytes make pickle raise nearly anything.
            raise IVError(f"{subject} {_fault(error, reader.ours, starts_well)}") from error
    if not reader.ours:
        raise IVError(f"{subject} was not saved by manyiv-sm.")
    return value


def _starts_as_pickle(file: IO[bytes]) -> bool:
    """Whether the file is empty or starts as ours do. One that cannot be rewound is trusted."""
    if not getattr(file, "seekable", bool)():
        return True
    place, first = file.tell(), file.read(1)
    file.seek(place)
    return first in (b"", pickle.PROTO)


def _fault(error: Exception, ours: bool, starts_well: bool) -> str:
    if (isinstance(error, EOFError) or "truncated" in str(error)) and (ours or starts_well):
        return "is truncated: it ends before the results do. Save or copy it again."
    if not ours:
        return "was not saved by manyiv-sm."
    if isinstance(error, ImportError):
        return f"needs the library '{error.name}', which is missing. Install it, and save again."
    if isinstance(error, IVError):
        return f"cannot be opened. {error}"
    return f"is damaged, and cannot be opened ({type(error).__name__}: {error})."
