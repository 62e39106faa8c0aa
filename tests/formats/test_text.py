import pytest

from gridreflex.errors import InputError
from gridreflex.formats.text import read_text, write_text

TEXT = "bus = 'Zürich';\nx = 1;\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, caplog, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"x" * 101, "limit of 100 bytes"),
        (b"PK\x03\x04\0\0\xff" + b"zip" * 9, "binary"),
        (TEXT.encode("utf-16")[:-1], "truncated"),
    ],
)
def test_refusals(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", max_bytes=100)


def test_paths_that_lead_nowhere(tmp_path):
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="cannot be written"):
        write_text(tmp_path / "absent" / "a", TEXT)
