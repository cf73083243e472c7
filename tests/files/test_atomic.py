import errno
import subprocess
import sys

import pytest

from bayes_stcar.files.atomic import atomic_output, check_output


@pytest.fixture
def earlier(tmp_path):
    (path := tmp_path / "out.nc").write_text("earlier")
    return path


def test_the_output_changes_only_on_success(earlier):
    with atomic_output(earlier) as temporary:
        temporary.write_text("new")
        assert earlier.read_text() == "earlier"
    assert earlier.read_text() == "new"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_full_disk_gives_one_line_and_keeps_the_earlier_file(earlier, refusal):
    def write():
        with atomic_output(earlier) as temporary:
            temporary.write_text("half")
            raise OSError(errno.ENOSPC, "from a library")

    assert refusal(write) == f"{earlier}: cannot write the output: No space left on device"
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_killed_run_keeps_the_earlier_file_and_is_swept_up_by_the_next(earlier):
    script = """import os, sys
from bayes_stcar.files.atomic import atomic_output
with atomic_output(sys.argv[1]) as temporary:
    temporary.write_text("half")
    os._exit(9)"""
    assert subprocess.run([sys.executable, "-c", script, earlier], check=False).returncode == 9
    assert earlier.read_text() == "earlier"
    assert len(list(earlier.parent.iterdir())) == 2
    with atomic_output(earlier) as first:
        first.write_text("slow")
        with atomic_output(earlier) as second:
            second.write_text("quick")
    assert earlier.read_text() == "slow"
    assert list(earlier.parent.iterdir()) == [earlier]


def test_a_store_replaces_a_store_but_no_other_folder(tmp_path, refusal):
    store = tmp_path / "out.zarr"
    for name in ("first", "second"):
        with atomic_output(store) as temporary:
            temporary.mkdir()
            (temporary / "zarr.json").touch()
            (temporary / name).touch()
    assert sorted(path.name for path in store.iterdir()) == ["second", "zarr.json"]
    assert "inside the input" in refusal(check_output, store / "a.nc", [store])
    (store / "zarr.json").unlink()
    assert "it is a folder" in refusal(check_output, store)


def test_an_input_is_never_overwritten(tmp_path, storm, refusal):
    storm.to_netcdf(path := tmp_path / "a.nc")
    (link := tmp_path / "link.nc").symlink_to(path)
    for output in (path, link):
        for source in (path, tmp_path, tmp_path / "a*"):
            assert "one of the inputs" in refusal(check_output, output, [source])


def test_an_earlier_nowcast_in_the_input_folder_may_be_replaced(tmp_path, storm):
    nowcast = storm.expand_dims(member=2).to_dataset()
    nowcast.assign_attrs(source="bayes_stcar 1").to_netcdf(path := tmp_path / "nowcast.nc")
    with atomic_output(path, inputs=[tmp_path]) as temporary:
        temporary.write_text("new")
    assert path.read_text() == "new"


def test_an_unwritable_output_is_refused(tmp_path, refusal):
    assert "does not exist" in refusal(check_output, tmp_path / "absent" / "a.nc")
    assert "too long" in refusal(check_output, tmp_path / ("a" * 300))
