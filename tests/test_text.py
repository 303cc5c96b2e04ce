import pytest

from ehms.errors import InputError
from ehms.text import read_text

TEXT = "name: Mühle\nprice: 5 €\n"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize(
    "data",
    [TEXT.encode(encoding) for encoding in ["utf-8", "cp1252", *WIDE]]
    + [("\ufeff" + TEXT).encode(encoding) for encoding in ["utf-8", *WIDE]]
    + [TEXT.replace("\n", end).encode() for end in ["\r\n", "\r", "\r\r\n"]]
    + [TEXT.encode() + b"\x1a"],
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, data):
    (tmp_path / "f").write_bytes(data)
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04rest", "workbook"),
        (b"name\nab\x00c", "line 2: holds binary"),
        (TEXT.encode() + b"\xe9", "line 3: is not valid UTF-8"),
        (TEXT.encode("utf-16")[:-1], "line 2: is not valid UTF-16"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "f")


def test_what_is_not_a_readable_file_is_refused(tmp_path):
    (tmp_path / "loop").symlink_to("loop")
    for name, message in [("absent", "no such file"), (".", "is a folder"), ("loop", "cannot be read")]:
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name)
