"""Adding a sheet to the user's workbook, whose other sheets are copied byte for byte.

A workbook is a zip archive of XML parts. Opening and saving one with openpyxl would lose its
shapes, its formatted text and its formulas' stored values.
"""

from __future__ import annotations

import copy
import io
import itertools
import posixpath
import zipfile
from collections.abc import Collection
from typing import IO, Any

from lxml import etree

Element = Any  # lxml has no types

MAIN = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
SHEET_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.worksheet+xml"
TYPES_PART = "[Content_Types].xml"
FIRST_CUSTOM_FORMAT = 164
STYLE_LISTS = ("numFmts", "fonts", "fills", "borders", "cellStyleXfs", "cellXfs")  # in their order


class Workbook:
    """The parts of an .xlsx file. Those that have been parsed are written from their trees."""

    def __init__(self, file: str | IO[bytes]) -> None:
        with zipfile.ZipFile(file) as archive:
            self.parts = {name: archive.read(name) for name in archive.namelist()}
        self.trees: dict[str, Element] = {}
        self.book_part = self._linked("", "officeDocument")
        self.styles = self._tree(self._linked(self.book_part, "styles"))
        (self.sheets,) = self._tree(self.book_part).findall(f"{MAIN}sheets")

    def _tree(self, part: str) -> Element:
        if part not in self.trees:
            parser = etree.XMLParser(resolve_entities=False, no_network=True)
            self.trees[part] = etree.fromstring(self.parts[part], parser)
        return self.trees[part]

    def _links(self, part: str) -> Element:
        folder, name = posixpath.split(part)
        return self._tree(posixpath.join(folder, "_rels", f"{name}.rels"))

    def _linked(self, part: str, kind: str) -> str:
        """Return the name of the first part of this kind to which `part` links."""
        target = next(
            e.get("Target") for e in self._links(part) if e.get("Type") == f"{LINKS}/{kind}"
        )
        return posixpath.normpath(posixpath.join(posixpath.dirname(part), target)).lstrip("/")

    def with_sheet_of(self, source: Workbook) -> bytes:
        """Return the bytes of this workbook, with the only sheet of `source` added at its end."""
        sheet = source._tree(source._linked(source.book_part, "worksheet"))
        styles = [self._adopted(style, source) for style in source._style_list("cellXfs")]
        for cell in sheet.iter(f"{MAIN}c"):
            cell.set("s", styles[int(cell.get("s", 0))])
            if cell.get("t") == "s":
                source._write_out_text(cell)
        for view in sheet.iter(f"{MAIN}sheetView"):
            view.attrib.pop("tabSelected", None)  # or typing would change two sheets at once
        self._register(sheet)
        stream = io.BytesIO()
        for name, tree in self.trees.items():
            self.parts[name] = etree.tostring(
                tree, xml_declaration=True, encoding="UTF-8", standalone=True
            )
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in self.parts.items():
                archive.writestr(name, content)
        return stream.getvalue()

    def _write_out_text(self, cell: Element) -> None:
        """Replace a cell's position in the shared strings with the text itself."""
        position = cell.find(f"{MAIN}v")
        text = self._tree(self._linked(self.book_part, "sharedStrings"))[int(position.text)]
        cell.remove(position)
        cell.set("t", "inlineStr")
        etree.SubElement(cell, f"{MAIN}is").extend(copy.deepcopy(list(text)))

    def _style_list(self, name: str) -> Element:
        """Return one of the `STYLE_LISTS`, which is made if the workbook lacks it."""
        if self.styles.find(MAIN + name) is None:
            earlier = [MAIN + other for other in STYLE_LISTS[: STYLE_LISTS.index(name)]]
            place = len([each for each in self.styles if each.tag in earlier])
            self.styles.insert(place, etree.Element(MAIN + name))
        return self.styles.find(MAIN + name)

    def _added_to(self, name: str, entry: Element) -> str:
        """Copy an entry to the end of a list of styles, and return its position."""
        entries = self._style_list(name)
        entries.append(copy.deepcopy(entry))
        entries.set("count", str(len(entries)))
        return str(len(entries) - 1)

    def _adopted(self, style: Element, source: Workbook) -> str:
        """Copy a cell's style from `source`, with all that it refers to. Return its position."""
        style = copy.deepcopy(style)
        for key, name in (("fontId", "fonts"), ("borderId", "borders")):
            style.set(key, self._added_to(name, source._style_list(name)[int(style.get(key))]))
        for custom in source._style_list("numFmts"):
            if custom.get("numFmtId") == style.get("numFmtId"):
                style.set("numFmtId", self._number_format(custom.get("formatCode")))
                break
        for flag in ("applyFont", "applyBorder", "applyNumberFormat"):
            style.set(flag, "1")
        return self._added_to("cellXfs", style)

    def _number_format(self, code: str) -> str:
        """Return the number of a custom format, which is added unless the workbook has it."""
        for custom in self._style_list("numFmts"):
            if custom.get("formatCode") == code:
                return str(custom.get("numFmtId"))
        taken = [custom.get("numFmtId") for custom in self.styles.iter(f"{MAIN}numFmt")]
        number = _unused("{}", taken, FIRST_CUSTOM_FORMAT)
        self._added_to("numFmts", etree.Element(f"{MAIN}numFmt", numFmtId=number, formatCode=code))
        return number

    def _register(self, sheet: Element) -> None:
        """Store a sheet as a new part, and list it in the three places that must know of it."""
        part = _unused("xl/worksheets/sheet{}.xml", self.parts)
        self.trees[part] = sheet
        types = self._tree(TYPES_PART)
        override = etree.QName(etree.QName(types).namespace, "Override")
        etree.SubElement(types, override, PartName=f"/{part}", ContentType=SHEET_TYPE)
        links = self._links(self.book_part)
        link = _unused("rId{}", [each.get("Id") for each in links])
        target = posixpath.relpath(part, posixpath.dirname(self.book_part) or ".")
        etree.SubElement(links, links[0].tag, Id=link, Type=f"{LINKS}/worksheet", Target=target)
        names = [each.get("name") for each in self.sheets]
        number = max(int(each.get("sheetId")) for each in self.sheets) + 1
        name = _unused("Table {}", names, len(names) + 1)
        attributes = {"name": name, "sheetId": str(number), f"{{{LINKS}}}id": link}
        etree.SubElement(self.sheets, f"{MAIN}sheet", attributes)


def _unused(template: str, taken: Collection[str], first: int = 1) -> str:
    """Return the template with the first number that makes it new, in any case of letters."""
    lowered = {name.lower() for name in taken}
    names = map(template.format, itertools.count(first))
    return next(name for name in names if name.lower() not in lowered)
