"""tar and zip archives, and the limits on unpacking."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bayes_stcar.files import archives
from bayes_stcar.files import content as files
from bayes_stcar.radar import catalogue, open_radar

KINDS = ["tar", "tar.gz", "tar.bz2", "tar.xz", "zip"]


def pack(kind, contents, tar_format=tarfile.PAX_FORMAT):
    buffer = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in contents.items():
                archive.writestr(name, content)
    else:
        with tarfile.open(fileobj=buffer, mode=f"w:{kind[4:]}", format=tar_format) as archive:
            for name, content in contents.items():
                entry = tarfile.TarInfo(name)
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


@pytest.fixture
def contents(tmp_path, scans):
    """The scans as files, out of order, in several formats and some compressed."""
    found = {}
    for index, compress in zip(
        (2, 0, 3, 1), (bytes, gzip.compress, bz2.compress, lzma.compress), strict=True
    ):
        scans[index].to_netcdf(
            path := tmp_path / "scratch", format=("NETCDF4", "NETCDF3_CLASSIC")[index % 2], engine="netcdf4"
        )
        found[f"day/2024060112{5 * index:02}.nc"] = compress(path.read_bytes())
        path.unlink()
    return found


@pytest.mark.parametrize("room", [1, 1 << 20])
@pytest.mark.parametrize("kind", KINDS)
def test_an_archive_gives_all_its_scans(opened, tmp_path, contents, scans, kind, room, monkeypatch):
    monkeypatch.setattr(archives, "_KEPT_BYTES", room)
    strays = {"README": b"notes", "__MACOSX/day/._202406011200.nc": b"fork"}
    (path := tmp_path / "a").write_bytes(pack(kind, strays | contents))
    for source in (path, tmp_path):
        found, said = opened(source)
        assert_array_equal(found, scans)
        assert_array_equal(found.time, scans.time)
        assert not said
    assert_array_equal(open_radar(path, at="2024-06-01T12:10", last=2), scans[1:3])


@pytest.mark.parametrize("room", [1, 1 << 20])
@pytest.mark.parametrize(("outer", "inner"), [("tar", "tar.gz"), ("zip", "tar"), ("tar.gz", "zip")])
def test_archives_within_an_archive(tmp_path, contents, scans, outer, inner, room, monkeypatch):
    monkeypatch.setattr(archives, "_KEPT_BYTES", room)
    items = list(contents.items())
    (path := tmp_path / "a").write_bytes(
        pack(outer, {"b": pack(inner, dict(items[:2])), "c": pack(inner, dict(items[2:]))})
    )
    assert_array_equal(open_radar(path), scans)


def test_tars_joined_end_to_end(tmp_path, contents, scans):
    (path := tmp_path / "a").write_bytes(b"".join(pack("tar", {name: one}) for name, one in contents.items()))
    assert_array_equal(open_radar(path), scans)


@pytest.mark.parametrize("kind", ["tar", "zip"])
def test_names_never_reach_the_disk(tmp_path, contents, scans, kind, monkeypatch):
    (folder := tmp_path / "in").mkdir()
    monkeypatch.chdir(folder)
    names = ["../up.nc", str(tmp_path / "absolute.nc"), "./here.nc", "a/b/c.nc"]
    (path := folder / "a").write_bytes(pack(kind, dict(zip(names, contents.values(), strict=True))))
    assert_array_equal(open_radar(path), scans)
    assert sorted(tmp_path.rglob("*")) == [folder, path]


def test_times_in_the_names_of_bare_files(tmp_path, scans):
    arrays = {}
    for index, scan in enumerate(scans.values):
        np.save(buffer := io.BytesIO(), scan)
        arrays[f"2024060112{5 * index:02}.npy"] = buffer.getvalue()
    (path := tmp_path / "202401010000.zip").write_bytes(pack("zip", arrays))
    found = open_radar(path, units="dBZ", pixel_km=1)
    assert_array_equal(found, scans)
    assert_array_equal(found.time, scans.time)


def test_a_damaged_file_is_named_and_refused_unless_it_is_not_needed(tmp_path, contents, scans, refusal):
    contents["day/202406011210.nc"] = contents["day/202406011210.nc"][:3000]
    (path := tmp_path / "a.tar").write_bytes(pack("tar", contents))
    assert refusal(open_radar, path).startswith(f"{path}/day/202406011210.nc: it is truncated")
    assert_array_equal(open_radar(path, last=1), scans[3:])


def test_a_tar_that_is_cut_or_damaged_between_files_loses_none_in_silence(tmp_path, contents, refusal):
    whole = pack("tar", contents, tarfile.GNU_FORMAT)
    with tarfile.open(fileobj=io.BytesIO(whole)) as archive:
        third = archive.getmembers()[2].offset
    for content in (whole[:third], whole[: third + 100], whole[:third] + b"?" + whole[third + 1 :]):
        (path := tmp_path / "a.tar").write_bytes(content)
        assert refusal(open_radar, path).startswith((f"{path}: it is truncated", f"{path}: it is damaged"))


def test_an_archive_of_other_things_is_a_stray_file(opened, tmp_path, scans, refusal):
    (path := tmp_path / "notes.docx").write_bytes(pack("zip", {"word/document.xml": b"<w/>"}))
    assert "an archive with no file of" in refusal(open_radar, path)
    scans.to_netcdf(tmp_path / "a.nc")
    assert opened(tmp_path)[1] == ""


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("module", "limits"),
    [
        (files, {"MAX_FILE_BYTES": 5000}),
        (archives, {"MAX_ARCHIVE_BYTES": 20_000, "MAX_RATIO": 0}),
        (archives, {"MAX_MEMBERS": 3}),
    ],
)
def test_limits(tmp_path, contents, refusal, monkeypatch, kind, module, limits):
    for name, value in limits.items():
        monkeypatch.setattr(module, name, value)
    (path := tmp_path / "a").write_bytes(pack(kind, contents))
    assert "size limit" in refusal(catalogue, path)


def test_archives_too_deep_within_one_another(tmp_path, contents, refusal):
    for _ in range(4):
        contents = {"a": pack("zip", contents)}
    (path := tmp_path / "a").write_bytes(contents["a"])
    assert "3 archives within one another" in refusal(open_radar, path)


def tar_header(size):
    entry = tarfile.TarInfo("a")
    entry.size = size
    return entry.tobuf()


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_ten_gigabytes_of_zeros_are_refused_under_a_cap_on_memory(tmp_path):
    starts = [b"P5\n16 12\n255\n", b"\x89HDF\r\n\x1a\n", b"II*\0", tar_header(10**10)]
    zeros = gzip.compress(bytes(10**7)) * 1000
    for number, start in enumerate(starts):
        (tmp_path / f"{number}.gz").write_bytes(gzip.compress(start) + zeros)
    program = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2);"
        "from bayes_stcar.radar import catalogue;"
        "print(*catalogue(sys.argv[1]).unreadable.values(), sep='\\n')"
    )
    output = subprocess.run(
        [sys.executable, "-c", program, tmp_path], capture_output=True, text=True, check=True
    )
    assert ["size limit" in line for line in output.stdout.splitlines()] == [True] * len(starts)
