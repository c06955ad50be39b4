import os

import pytest

from diffchain.io.text import read_text

TEXT = "wavelength (µm),n\n1.5,3.48\n"
ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(tmp_path, line_end):
    text = TEXT.replace("\n", line_end)
    contents = [(mark + text).encode(name) for name in ENCODINGS for mark in ("", "\ufeff")]
    for content in [*contents, text.encode("cp1252"), text.encode() + b"\x1a\0\0"]:
        (tmp_path / "file").write_bytes(content)
        assert read_text(tmp_path / "file") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"PK\x03\x04", "workbook"),
        (b"\x89HDF\r\n\x1a\n\0\0\x01", "binary"),
        (TEXT.encode("utf-16")[:-1], "damaged"),
        (b"1" * 101, "the limit for this kind of file is 100"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_text(tmp_path / "file", max_bytes=100)


def test_what_is_not_a_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no such file"):
        read_text(tmp_path / "missing")
    with pytest.raises(IsADirectoryError, match="folder"):
        read_text(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="pipe"):
        read_text(tmp_path / "pipe")
