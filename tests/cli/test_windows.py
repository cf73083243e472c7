"""The commands under what Windows gives them: legacy code pages, and no POSIX modules or signals."""

import errno
import io
import os
import shlex
import subprocess
import sys

import pytest

from bayes_stcar.cli import _COMMANDS, main
from bayes_stcar.datasets import simulated_storm

WITHOUT_POSIX = """
import builtins, os, shlex, signal, sys, types

def without(module, is_absent):
    kept = {name: value for name, value in vars(module).items() if not is_absent(name)}
    return types.SimpleNamespace(**kept)

SIGNALS = "SIGABRT SIGFPE SIGILL SIGINT SIGSEGV SIGTERM SIG_DFL SIG_IGN Signals getsignal raise_signal signal"
POSIX = "fork getuid geteuid getgid getloadavg killpg nice pread sched_getaffinity statvfs sysconf uname"
STAND_INS = {
    "os": without(os, POSIX.split().__contains__),
    "signal": without(signal, lambda name: name not in SIGNALS.split()),
}
usual = builtins.__import__

# Other libraries know that this is not Windows, so only the package goes without.
def importing(name, namespace=None, *more, **options):
    if str((namespace or {}).get("__name__")).startswith("bayes_stcar"):
        if name in ("fcntl", "grp", "posix", "pty", "pwd", "resource", "termios", "tty"):
            raise ModuleNotFoundError(name)
        if name in STAND_INS:
            return STAND_INS[name]
    return usual(name, namespace, *more, **options)

builtins.__import__ = importing
from bayes_stcar.cli import main
sys.exit(max(main(shlex.split(line)) for line in sys.argv[1:]))
"""
QUICK = "--model cotrec --steps 1 --members 2"


def without_posix(folder, *lines, **options):
    command, variables = [sys.executable, "-c", WITHOUT_POSIX, *lines], {"PYTHONIOENCODING": "ascii"}
    return subprocess.run(command, cwd=folder, env=os.environ | variables, stderr=subprocess.PIPE, **options)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "Łódź").mkdir()
    storm = simulated_storm(size=32, scans=6)
    storm.to_netcdf(tmp_path / "Łódź" / "雨.nc")
    storm[:4].to_netcdf(tmp_path / "first.nc")
    return tmp_path


def test_the_commands_run_without_posix_and_in_ascii(folder):
    done = without_posix(
        folder,
        "info Łódź",
        "convert Łódź -o 雨.nc",
        "nowcast first.nc -o Ł.nc --method mle --steps 2 --members 2",
        "verify Ł.nc Łódź",
        "plot Ł.nc -o Ł.html",
        f"hindcast Łódź -o Ł.csv {QUICK}",
        f"watch Łódź -o żywy --idle 0 {QUICK}",
        "products Ł.nc --point 9 9",
        stdout=subprocess.PIPE,
    )
    assert done.returncode == 0, done.stderr.decode()
    assert b"\\u0141.html" in done.stdout and len(list((folder / "żywy").glob("nowcast_*"))) == 1


def test_a_closed_pipe_ends_a_command_quietly(folder):
    reading, writing = os.pipe()
    os.close(reading)
    done = without_posix(folder, "info first.nc", stdout=writing)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")


def test_so_does_the_error_that_windows_gives_for_it(folder, monkeypatch, capsys):
    class Closed(io.FileIO):
        def write(self, data):
            if os.path.samestat(os.fstat(self.fileno()), (folder / "pipe").stat()):
                raise OSError(errno.EINVAL, "Invalid argument")
            return super().write(data)

    with (
        io.TextIOWrapper(io.BufferedWriter(Closed(folder / "pipe", "w"))) as pipe,
        monkeypatch.context() as patch,
    ):
        patch.setattr(sys, "stdout", pipe)
        assert main(["info", str(folder / "first.nc")]) == 141
    assert not capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_help_and_errors_in_a_legacy_code_page(encoding, monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    for command in _COMMANDS:
        with pytest.raises(SystemExit, match="0"):
            main([command, "--help"])
    assert sys.stdout.buffer.getvalue().count(b"usage: ") == len(_COMMANDS)
    assert main(shlex.split("info Ł.nc")) == 1 and b"\\u0141.nc" in sys.stderr.buffer.getvalue()
