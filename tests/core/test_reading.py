"""Text files are UTF-8. Any other encoding is refused, with the place where it shows."""

import gzip
import os
import threading

import pytest
from conftest import CASE_FILES, SAMPLES, refused
from references import assert_same_tables

import decpomdp
from decpomdp.core import limits, reading
from decpomdp.core.spreadsheets import read_spreadsheet

PUMP = (CASE_FILES / "pump.pomdp").read_text()
NOT_UTF_8 = "this is not UTF-8 text; save the file as UTF-8"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file").write_bytes(content)
        return tmp_path / "file"

    return save


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(reading, "_BLOCK_CHARACTERS", 7)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_blocks_are_whole_lines_of_the_text(encoding, line_end, pack, saved):
    text = PUMP.replace("worn", "usé")
    path = saved(pack(text.replace("\n", line_end).encode(encoding)))
    blocks = list(reading.text_blocks(path))
    assert "".join(blocks) == text
    assert all(block.endswith("\n") for block in blocks)
    assert_same_tables(decpomdp.load(path), decpomdp.load(CASE_FILES / "pump.pomdp"))


@pytest.mark.parametrize(
    "encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
)
@pytest.mark.parametrize(
    ("load", "sample"),
    [(decpomdp.load, "corridor.dpomdp"), (decpomdp.Policy.load, "policy-v1.json")],
)
def test_wide_encodings_are_refused_with_or_without_a_mark(load, sample, encoding, saved):
    with refused(f"file, line [12], column [12]: {NOT_UTF_8}"):
        load(saved((SAMPLES / sample).read_text().encode(encoding)))


def test_a_models_comments_may_hold_any_bytes(saved):
    text = PUMP.replace("worn", "usé").encode().replace(b"\n", b" # it's d\xe9j\xe0\xc3\n")
    assert decpomdp.load(saved(text)).states == ("sound", "usé", "broken")


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("names", "column"), [("é è", 9), ('"a#é" b', 12), ("a bé # é", 12)])
def test_a_name_in_latin_1_is_refused(names, column, saved):
    text = f"# déjà vu\nactions: 1\nstates: {names}\nobservations: 1 T: * uniform O: * uniform"
    assert len(decpomdp.load(saved(text.encode())).states) == 2
    with refused(f"file, line 3, column {column}: {NOT_UTF_8}"):
        decpomdp.load(saved(text.encode("latin-1")))


def test_in_a_list_of_results_a_hash_hides_nothing(saved):
    with refused(f"file, line 2, column 6: {NOT_UTF_8}"):
        read_spreadsheet(saved("method\nrun #é".encode("latin-1")), ["method"], [], [])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pipe_is_read_up_to_the_limit(pack, tmp_path, monkeypatch):
    def through_a_pipe(content):
        writer = threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[pack(content)])
        writer.start()
        try:
            return reading.read_text(tmp_path / "pipe")
        finally:
            writer.join()

    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    assert through_a_pipe(b"x" * 100) == "x" * 100
    with refused("larger than the limit"):
        through_a_pipe(b"x" * 101)


def test_a_cut_gzip_file_is_refused(saved):
    with refused("file: damaged gzip file"):
        reading.read_text(saved(gzip.compress(PUMP.encode())[:-20]))
