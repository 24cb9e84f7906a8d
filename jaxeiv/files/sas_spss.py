"""SAS and SPSS files, through pyreadstat."""

from typing import Any

from jaxeiv.engine.errors import InputError
from jaxeiv.files.frames import without_empty_text
from jaxeiv.files.options import Loaded
from jaxeiv.files.unpacking import Opener


def kind_of(start: bytes, suffix: str) -> str | None:
    """The format as pyreadstat names it, if it is one of these."""
    if start.startswith((b"$FL2", b"$FL3")):
        return "sav"
    if start.startswith(b"HEADER RECORD*******LIB"):
        return "xport"
    if start[12:16] == b"\xc2\xea\x81\x60":
        return "sas7bdat"
    return {".sav": "sav", ".zsav": "sav", ".por": "por", ".xpt": "xport", ".sas7bdat": "sas7bdat"}.get(suffix)


class SasOrSpss:
    """Labelled values stay numbers. Special and user-defined missing values are missing, and so is an empty string."""

    def __init__(self, opener: Opener, kind: str, encoding: str | None) -> None:
        try:
            import pyreadstat
        except ImportError:
            raise InputError('SAS and SPSS files need pyreadstat: pip install pyreadstat, or "jaxeiv[sas]"') from None
        self._opener, self._reader = opener, getattr(pyreadstat, f"read_{kind}")
        self._options = {"encoding": encoding} if encoding and kind != "por" else {}
        self.names = list(self._read(metadataonly=True)[1].column_names)

    def _read(self, **options: Any) -> Any:
        with self._opener() as stream:
            return self._reader(stream, **self._options, **options)

    def load(self, columns: list[str] | None) -> Loaded:
        return Loaded(without_empty_text(self._read(usecols=columns)[0]))
