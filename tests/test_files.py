import pytest

from diffchain._base.files import atomic


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "result"
    with atomic(path) as partial:
        partial.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]
