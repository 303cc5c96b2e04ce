import pytest

from ehms.errors import InputError
from ehms.site.loading import load_site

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
