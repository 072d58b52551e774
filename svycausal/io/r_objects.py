"""Parsing R's files with rdata, past the objects in a fitted model that it does not know."""

from __future__ import annotations

import struct
from typing import Any

from svycausal.errors import import_extra

# The codes of R's types. One that rdata lacks is read as another that is laid out alike.
LAID_OUT_AS = {
    24: 9,  # raw bytes, as a string
    247: 249,  # a persistent reference, as a namespace
    248: 249,  # a package, likewise
    250: 253,  # the base namespace, as the global environment
    252: 253,  # an argument that was never evaluated, likewise
}
BYTE_CODE = (2, 6, 21, 239, 240, 243, 244)  # whose type the caller has read already


def parse(content: bytes) -> Any:
    """Return rdata's tree of a workspace or an .rds file."""
    rdata = import_extra("rdata", "io")
    is_workspace = content.startswith(b"RD")
    try:
        return rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
    except (ValueError, NotImplementedError):
        body = content[len("RDX3\n") :] if is_workspace else content
        if not body.startswith(b"X\n"):
            raise
        return _parse_tolerantly(body[len("X\n") :], rdata.parser.DEFAULT_ALTREP_MAP)


def _parse_tolerantly(body: bytes, constructors: Any) -> Any:
    from rdata.parser._xdr import ParserXDR

    class Tolerant(ParserXDR):
        def parse_R_object(self, *args: Any, **options: Any) -> Any:
            start = self.file.tell()
            (flags,) = struct.unpack(">I", self.file.read(4))
            code = flags & 0xFF
            if code in LAID_OUT_AS and options.get("info_int") not in BYTE_CODE:
                self.file.seek(start)
                self.file.write(struct.pack(">I", flags - code + LAID_OUT_AS[code]))
            self.file.seek(start)
            return super().parse_R_object(*args, **options)

    parser = Tolerant(memoryview(body), expand_altrep=True, altrep_constructor_dict=constructors)
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed
