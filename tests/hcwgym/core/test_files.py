import errno

import pytest

from hcwgym.core.files import atomic_write, write_text


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, fault):
    target = tmp_path / "résumé of runs.txt"
    write_text(target, "old")

    def fail():
        with atomic_write(target) as file:
            file.write(b"half of the new")
            raise fault

    with pytest.raises(type(fault)):
        fail()
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]
