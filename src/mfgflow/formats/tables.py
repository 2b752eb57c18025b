"""Tables as people save them: any usual encoding, separator and spelling of numbers."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from mfgflow.errors import InputError, abridge, warn
from mfgflow.formats.whole import replacing

SEPARATORS = ("\t", ";", ",", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NO_VALUE = ("", "-", "inf", "nan", "na")
TITLE_ROWS = 100
"""A header is looked for among so many rows."""
Row: TypeAlias = tuple[int, list[str]]
"""The number of a line, and its cells."""
MAX_BYTES = 2**30
_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_SHAPEFILE, _XLS = b"\0\0\x27\x0a", b"\xd0\xcf\x11\xe0"
_BINARY = (_ZIP, _XLS, _SHAPEFILE, b"MATLAB ", b"\x93NUMPY", b"BZh9", b"PAR1", b"SQLite format")
_MARKUP = {
    "GeoJSON": re.compile(r'\s*\{.*?"type"\s*:\s*"Feature(Collection)?"', re.DOTALL),
    "JSON": re.compile(r'\s*(\{\s*"|\[\s*[\[{])'),
    "XML": re.compile(r"\s*<(\?xml|graphml|gexf|kml|gpx|osm)\b"),
}
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,](\d*))?|[.,](\d+)))(?:[eEdD]([+-]?\d{1,3}))?( ?%)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '\u2019]\d{3})+([.,]\d*)?")
"""A space or an apostrophe between thousands, unlike a dot or a comma, has only one reading."""
_FRACTION = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,15})")


def read_text(path: Path) -> str:
    return decode(path, read_bytes(path))


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    """A file's content, unpacked if it is gzipped. No archive may unpack to more than `most`."""
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    size, data = path.stat().st_size, b""
    try:
        if size <= most and (data := path.read_bytes()).startswith(_GZIP):
            size = len(data := gzip.GzipFile(fileobj=io.BytesIO(data)).read(most + 1))
        if data.startswith(_ZIP) and zipfile.is_zipfile(io.BytesIO(data)):
            size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
    except (gzip.BadGzipFile, zipfile.BadZipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a damaged archive. Copy it again.") from None
    if size > most:
        raise InputError(
            f"{path} holds more than the {most // 2**20:,} MiB that are read. Split it."
        )
    return data


def decode(path: Path, data: bytes, encoding: str | None = None, setting: str = "encoding") -> str:
    """The text of a file, or of a workbook's sheet with tabs between its cells."""
    if data.startswith(_ZIP) and b"xl/workbook" in data:
        return _sheet(path, data)
    if data.startswith(_BINARY):
        raise InputError(f"{path} is an old workbook, archive or binary file. Save it as CSV.")
    head = data[:400]
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        if encoding is not None:
            raise InputError(f"{path} is not {encoding} text. Save it as UTF-8.") from None
        warn(f"{path} is not UTF-8; read as Windows-1252. If names look wrong, set {setting}=NAME.")
        text = data.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\0", "").rstrip("\x1a")


def markup_of(text: str) -> str | None:
    """The name of its format, if the start of a text shows that it is no table."""
    return next((name for name, start in _MARKUP.items() if start.match(text[:5000])), None)


def _sheet(path: Path, data: bytes) -> str:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = sorted(book.worksheets, key=lambda sheet: sheet is not book.active)
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs misstate them
            if (text := as_tsv(sheet.values)).strip():
                if len(sheets) > 1:
                    warn(f"{path}: read the sheet '{sheet.title}'. For another, save it in front.")
                return text
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{path} is a damaged workbook ({error!s:.80}). Save it again.") from None
    return ""


def as_tsv(table: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(table)
    return text.getvalue()


def rows(path: object, text: str, separator: str) -> Iterator[Row]:
    """(line number, trimmed cells) of each row that is not blank, less its empty last cells."""
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None


def first_rows(text: str, separator: str) -> list[Row]:
    """Those among which a header may be. They end early where the separator does not fit."""
    lines = islice(re.finditer(r"[^\r\n]*(\r\n?|\n|$)", text), 10 * TITLE_ROWS)
    found: list[Row] = []
    with suppress(InputError):
        found.extend(islice(rows("", "".join(x[0] for x in lines), separator), TITLE_ROWS))
    return found


def column_key(name: str) -> str:
    """A column's name without its case, spacing and punctuation."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("η", "eta").replace("κ", "kappa")
    return re.sub(r"[\W_]", "", plain)


def find_column(source: object, name: str, headings: Sequence[str]) -> int | None:
    """The place of the column with this name. Its exact spelling wins over any other."""
    exact = [x for x, heading in enumerate(headings) if heading == name]
    found = exact or [x for x, own in enumerate(headings) if column_key(own) == column_key(name)]
    if len(found) > 1:
        raise InputError(
            f"{source} has {len(found)} columns that could be '{name}': "
            f"{abridge(headings[x] for x in found)}. Rename all but one."
        )
    return found[0] if found else None


def is_index(name: str) -> bool:
    """Whether a column is named as pandas, R or a spreadsheet names row numbers."""
    return bool(re.fullmatch(r"|index|unnamed\d+|x|x?1|row|rownames?|id|no|n", column_key(name)))


def counts(values: list[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(values == [str(x + first) for x in range(len(values))] for first in (0, 1))


def may_be_thousands(cell: str) -> bool:
    return bool(_THOUSANDS.fullmatch(cell))


def is_comment(cell: str) -> bool:
    """Whether a row that starts so is a comment."""
    return cell.startswith(("#", "%", "```")) and not is_error(cell)


def is_error(cell: str) -> bool:
    """Whether it is a spreadsheet's, such as #N/A."""
    return bool(re.match(r"#(N/A|[A-Z/0]+[!?])", cell))


def parse_number(cell: str) -> tuple[float, int] | None:
    """The value of a cell, and the decimal places to which it was printed."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip("'")
    if fraction := _FRACTION.fullmatch(cell):
        return int(fraction[1]) / int(fraction[2]), 17
    if _SPACED.fullmatch(cell):
        cell = re.sub("[ '\u2019]", "", cell)
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    exponent = int(match[4] or 0) - (2 if match[5] else 0)
    value = float(f"{match[1].replace(',', '.')}e{exponent}")
    return value, len(match[2] or match[3] or "") - exponent


def node_name(cell: str) -> str:
    """1, 1.0 and 1.000e+00 are one node."""
    number = None if cell.isdecimal() else parse_number(cell)
    is_whole = number and number[0].is_integer() and any(x in cell for x in (".", ",", "e+"))
    return str(int(number[0])) if number and is_whole else cell


def as_text(name: str) -> str:
    """A name that a spreadsheet will not take for a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_table(path: Path, header: Iterable[str], body: Iterable[Iterable[Any]]) -> None:
    """Write CSV, or TSV if the path ends so. Pass names in the body through `as_text`."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        separator = "\t" if path.suffix.lower() == ".tsv" else ","
        writer = csv.writer(file, delimiter=separator, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(body)
