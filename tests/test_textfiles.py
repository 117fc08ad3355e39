"""Text files as people save them."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from itertools import islice
from random import Random

import pytest

from toleraid.textfiles import LONGEST_LINE, TextFileError, TextFileWarning, markup_of, read_lines

LINES = [f"{number},café,盘\n" for number in range(2000)]
TEXT = "".join(LINES)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "file").write_bytes(content)
        return list(read_lines(str(path)))

    return read


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_every_way_to_save_gives_the_same_lines(read, compress, encoding, newline):
    assert read(compress(TEXT.replace("\n", newline).encode(encoding))) == LINES


def test_files_that_were_joined(read):
    assert read(2 * gzip.compress(TEXT.encode("utf-8-sig"))) == 2 * LINES


def test_names_in_an_unknown_code_page_stay_distinct(read):
    with pytest.warns(TextFileWarning, match="not UTF-8 from line 2") as warned:
        assert read("e\né\nè".encode("cp1252")) == ["e\n", "\\xe9\n", "\\xe8"]
    assert len(warned) == 1


@pytest.mark.parametrize(
    ("start", "name"),
    [
        ('\n[\n  {"node": 1', "JSON"),
        ('{"sysstat": {', "JSON"),
        ("<!DOCTYPE html>", "HTML"),
        ('<?xml version="1.0"?>', "XML"),
        ("# HELP node_disk_reads x", "Prometheus's text format"),
        ("[2024-01-02] node,start", None),
        ("{host},time,drive", None),
        ("# time,drive", None),
    ],
)
def test_markup_is_named(start, name):
    assert markup_of(start.splitlines(keepends=True)) == name


def test_stray_zeros_do_not_make_a_file_binary(read):
    assert read(b"one line of text with a stray \0 in it\n" + bytes(100))[0].endswith("in it\n")


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_damaged_compression_is_refused(read, compress):
    whole = compress(TEXT.encode())
    with pytest.raises(TextFileError, match="cut short"):
        read(whole[:-20])
    with pytest.raises(TextFileError, match="damaged"):
        read(whole[:40] + bytes(20) + whole[60:])


def test_what_is_not_text_is_named(read):
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("a.csv", TEXT)
    with tarfile.open(fileobj=tarred, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    for content, phrase in [
        (zipped.getvalue(), "zip archive"),
        (tarred.getvalue(), "tar archive"),
        (Random(1).randbytes(9000), "binary"),
        (bytes(9000), "binary"),
        (b"a\n" + b"x" * 3 * LONGEST_LINE, "line 2 is over"),
    ]:
        with pytest.raises(TextFileError, match=phrase):
            read(content)


def test_a_path_that_is_no_file(tmp_path):
    for path, phrase in (tmp_path / "none", "No such file"), (tmp_path, "Is a directory"):
        with pytest.raises(TextFileError, match=phrase):
            next(read_lines(str(path)))


def test_it_reads_no_further_than_it_is_asked(tmp_path):
    (path := tmp_path / "cut.gz").write_bytes(gzip.compress(50 * TEXT.encode())[:-20])
    assert list(islice(read_lines(str(path)), 10)) == LINES[:10]
