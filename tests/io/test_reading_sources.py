import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from msal_numpyro import InputError, read_table
from msal_numpyro.io import unpacking

TABLE = b"a,b\n1.5,p\n2,q\n"
ARFF = """% made up
@RELATION r
@attribute 'sepal length' REAL
@attribute kind {1,2}
@attribute note string
@data
1.5, 1, 'a, b'
% a comment
?,2,c
"""


def zipped(content, names=("table.csv",)):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return stream.getvalue()


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


PACKERS = pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, zstd, zipped]
)


@PACKERS
def test_a_compressed_table_is_the_same_table(read, pack):
    assert read(pack(TABLE)).equals(read(TABLE))
    with pytest.raises(InputError, match="compressed file is damaged"):
        read(pack(TABLE)[:-9])


@PACKERS
def test_a_file_that_swells_is_refused(read, pack, monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED", 100_000)
    with pytest.raises(InputError, match="unpacks to over"):
        read(pack(b"0\n" * 200_000))


def test_an_archive_of_several_files_is_refused(read):
    with pytest.raises(InputError, match="not a readable xlsx"):
        read(zipped(TABLE, ["a.csv", "b.csv"]))


def test_standard_input(read, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(TABLE))))
    assert read_table("-").equals(read(TABLE))
    with pytest.raises(InputError, match="standard input: the file is empty"):
        read_table("-")


def test_more_than_memory_holds_is_refused(read, monkeypatch):
    monkeypatch.setattr(unpacking, "available_bytes", lambda: 40)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(TABLE)))
    for attempt in (lambda: read(TABLE), lambda: read_table("-")):
        with pytest.raises(InputError, match="memory allows"):
            attempt()


def test_arff_keeps_to_its_declarations(read):
    expected = {"sepal length": [1.5, np.nan], "kind": ["1", "2"], "note": ["a, b", "c"]}
    pd.testing.assert_frame_equal(read(ARFF), pd.DataFrame(expected))
    for last, message in (("1,2\n", "line 10 has 2 field"), ("{0 1}\n", "line 10 is a sparse")):
        with pytest.raises(InputError, match=message):
            read(ARFF + last)
