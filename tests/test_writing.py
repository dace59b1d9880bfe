import pytest

from hybrid2fmu.errors import InputError
from hybrid2fmu.writing import replacing, staged


def interrupted(context, name=""):
    with context as scratch:
        (scratch / name).write_text("half")
        raise KeyboardInterrupt


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted(replacing(tmp_path / "result"))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result", "old")]


def test_an_interrupted_folder_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        interrupted(staged(tmp_path / "new" / "deep"), "file")
    assert not list(tmp_path.iterdir())


def test_a_place_that_cannot_be_written_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write"):
        interrupted(replacing(tmp_path / "file" / "below"))
    with pytest.raises(InputError, match="is a folder"):
        interrupted(replacing(tmp_path))
