"""This module decompresses a text file and recodes it to UTF-8, judging by its first bytes."""

import codecs
import io
import lzma
import re
import zipfile

import pyarrow as pa

from sparkl1._data.files.file import File
from sparkl1._data.files.options import ReadOptions
from sparkl1._data.files.text.workbook import sheet_text
from sparkl1._errors import InputError

START_BYTES = 1 << 16
GUESSED = "cp1252"
_ZIP = b"PK\x03\x04"
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY|\x17rE)": "bz2",
    rb"\x28\xb5\x2f\xfd": "zstd",
}
_BYTE_ORDER_MARKS = {
    **dict.fromkeys([codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE], "utf-32"),
    **dict.fromkeys([codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE], "utf-16"),
}
_FOREIGN = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "a Stata file; read it with pandas.read_stata",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file; read it with pandas.read_sas",
    rb"\$FL[23]@": "an SPSS file; read it with pandas.read_spss",
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook, or an encrypted one; save it as .xlsx or CSV",
    rb"(RD[AX]\d\n)?X\n\x00\x00": "an R data file; write it from R as Parquet or CSV",
    rb"Obj\x01": "an Avro file; pass the DataFrame of spark.read.format('avro')",
}


def open_text(file: File, options: ReadOptions) -> pa.NativeFile:
    if options.sheet is not None and not is_workbook(file):
        raise InputError("`sheet` is for .xlsx workbooks, and this is none")
    start = _start(file, options)
    for magic, description in _FOREIGN.items():
        if re.match(magic, start):
            raise InputError(f"it is {description}")
    stream = _unpacked(file, options)
    if start.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
    elif encoding := options.encoding or _other_encoding(start):
        stream = pa.transcoding_input_stream(stream, encoding, "utf-8")
    return stream


def plain_offset(file: File, options: ReadOptions) -> int | None:
    """Return the offset at which the text begins, or None if it needs unpacking or recoding."""
    start = file.head(START_BYTES)
    if start != _start(file, options):
        return None
    if start.startswith(codecs.BOM_UTF8):
        return len(codecs.BOM_UTF8)
    return None if options.encoding or _other_encoding(start) else 0


def guesses_encoding(file: File, options: ReadOptions) -> bool:
    return not options.encoding and _other_encoding(_start(file, options)) == GUESSED


def guess_notice(path: str, name: str) -> str:
    return (
        f"{path} is not UTF-8, so {name!r} was read as Windows-1252; set `encoding` (--encoding) "
        "to confirm or correct that"
    )


def read_up_to(stream: pa.NativeFile, size: int) -> bytes:
    data = b""
    while len(data) < size and (more := stream.read(size - len(data))):
        data += more
    return data


def is_workbook(file: File) -> bool:
    if file.head(4) != _ZIP:
        return False
    with zipfile.ZipFile(_for_python(file)) as zipped:
        return "xl/workbook.xml" in zipped.namelist()


def _start(file: File, options: ReadOptions) -> bytes:
    with _unpacked(file, options) as stream:
        return read_up_to(stream, START_BYTES)


def _unpacked(file: File, options: ReadOptions) -> pa.NativeFile:
    start = file.head(8)
    if start.startswith(_ZIP):
        if is_workbook(file):
            return pa.BufferReader(sheet_text(file, options.sheet))
        return _from_zip(file)
    if start.startswith(b"\xfd7zXZ\x00"):
        return pa.PythonFile(lzma.LZMAFile(_for_python(file)), "r")
    for magic, name in _COMPRESSIONS.items():
        if re.match(magic, start):
            return pa.CompressedInputStream(file.open(), name)
    return file.open()


def _from_zip(file: File) -> pa.NativeFile:
    with zipfile.ZipFile(_for_python(file)) as zipped:
        members = [n for n in zipped.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
        if len(members) != 1:
            raise InputError("it is a zip of several files, and no .xlsx workbook; save it as CSV")
        return pa.PythonFile(zipped.open(members[0]), "r")


def _for_python(file: File) -> str | io.BytesIO:
    return file.path if file.content is None else io.BytesIO(file.content)


def _other_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None if start.isascii() or not start.decode(errors="ignore").isascii() else GUESSED
