"""This module opens a text file as UTF-8. Its first bytes show how it is compressed."""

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

START_BYTES = 64
_ZIP = b"PK\x03\x04"
_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY|\x17rE)": "bz2",
    rb"\x28\xb5\x2f\xfd": "zstd",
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
    if "sheet" in options and not is_workbook(file):
        raise InputError("`sheet` is for .xlsx workbooks, and this is none")
    start = _start(file, options)
    for magic, description in _FOREIGN.items():
        if re.match(magic, start):
            raise InputError(f"it is {description}")
    stream = _unpacked(file, options)
    if start.startswith(codecs.BOM_UTF8):
        stream.read(len(codecs.BOM_UTF8))
        return stream
    return pa.transcoding_input_stream(stream, options.get("encoding") or "utf-8", "utf-8")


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
            return pa.BufferReader(sheet_text(file, options.get("sheet")))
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
