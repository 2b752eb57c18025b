"""Text tables as people save them: any usual encoding, separator and spelling of numbers."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mfgflow.errors import InputError, warn
from mfgflow.formats.whole import replacing

SEPARATORS = ("\t", ";", ",", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB ", b"\x93NUMPY", b"\x1f\x8b", b"PAR1")
_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,](\d*))?|[.,](\d+)))(?:[eEdD]([+-]?\d{1,3}))?( ?%)?")
_FRACTION = re.compile(r"(\d{1,15}) ?/ ?([1-9]\d{0,15})")


def read_text(path: Path, encoding: str | None = None) -> str:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    data = path.read_bytes()
    if data.startswith(_BINARY):
        raise InputError(f"{path} is a workbook, archive or binary file. Save it as CSV.")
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
        warn(f"{path} is not UTF-8; read as Windows-1252. If names look wrong, save it as UTF-8.")
        text = data.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\0", "").rstrip("\x1a")


def rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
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


def column_key(name: str) -> str:
    """A column's name without its case, spacing and punctuation."""
    plain = unicodedata.normalize("NFKC", name).casefold().replace("η", "eta").replace("κ", "kappa")
    return re.sub(r"[\W_]", "", plain)


def is_index(name: str) -> bool:
    """Whether a column is named as pandas, R or a spreadsheet names row numbers."""
    return bool(re.fullmatch(r"|index|unnamed\d+|x|x?1|row|rownames?|id|no|n", column_key(name)))


def is_comment(cell: str) -> bool:
    """Whether a row that starts so is a comment, and not a spreadsheet's error such as #N/A."""
    return cell.startswith(("#", "%", "```")) and not re.match(r"#(N/A|[A-Z/0]+[!?])", cell)


def parse_number(cell: str) -> tuple[float, int] | None:
    """The value of a cell, and the decimal places to which it was printed."""
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip("'")
    if fraction := _FRACTION.fullmatch(cell):
        return int(fraction[1]) / int(fraction[2]), 17
    if not (match := _NUMBER.fullmatch(cell)):
        return None
    exponent = int(match[4] or 0) - (2 if match[5] else 0)
    value = float(f"{match[1].replace(',', '.')}e{exponent}")
    return value, len(match[2] or match[3] or "") - exponent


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
