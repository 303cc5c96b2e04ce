import pytest

from ehms.errors import InputError
from ehms.site.loading import find_site, load_site

LAUGHS = "a0: &a0 [x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "cause"),
    [("#" * 1_000_001, "larger than 1 MB"), ("a: " + "[" * 50_000, "too deeply nested"), (LAUGHS, "aliases")],
    ids=["size", "nesting", "aliases"],
)
def test_a_file_past_a_limit_is_refused(text, cause, tmp_path):
    (tmp_path / "site.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_site(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_site_file_as_windows_saves_it(encoding, tmp_path):
    (tmp_path / "site.yaml").write_text(find_site("energy-hub").read_text("utf-8"), encoding, newline="\r\n")
    assert load_site(tmp_path).document.data == load_site("energy-hub").document.data
