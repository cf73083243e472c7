"""A run that is too long for memory is refused before any scan is read, or anything is written."""

import subprocess
import sys

import pytest

import bayes_stcar
from bayes_stcar import InputError, Sampler
from bayes_stcar.cli import main
from bayes_stcar.sampling import nuts
from bayes_stcar.sampling.nuts import MAX_CHAINS, MAX_ITERATIONS, check_run

IN_ALL = f"chains x (draws + tune) must be at most {MAX_ITERATIONS:,}"
TOO_LONG = [
    ({"chains": 100_000}, f"must be at most {MAX_CHAINS}"),
    ({"chains": MAX_CHAINS + 1, "draws": 1, "tune": 1}, f"must be at most {MAX_CHAINS}"),
    ({"draws": 100_000_000}, IN_ALL),
    ({"tune": 10**30}, IN_ALL),
    ({"chains": 1, "draws": MAX_ITERATIONS, "tune": 1}, IN_ALL),
]


@pytest.mark.parametrize(
    "sampler",
    [Sampler(chains=MAX_CHAINS, draws=1, tune=1), Sampler(chains=1, draws=MAX_ITERATIONS - 1, tune=1)],
)
def test_a_run_at_the_limits_goes_on_to_read_its_input(sampler, tmp_path, monkeypatch):
    monkeypatch.setattr(nuts, "memory_bytes", lambda: 64e9)
    with pytest.raises(InputError, match="no such file"):
        bayes_stcar.fit(tmp_path / "absent.nc", sampler=sampler)


@pytest.mark.parametrize(("options", "cause"), TOO_LONG)
def test_fit_and_watch_refuse_a_longer_run(options, cause, tmp_path):
    sampler = Sampler(**options)
    with pytest.raises(InputError) as by_fit:
        bayes_stcar.fit(tmp_path / "absent.nc", sampler=sampler)
    with pytest.raises(InputError) as by_watch:
        list(bayes_stcar.watch(tmp_path, tmp_path / "nowcasts", idle_seconds=0, sampler=sampler))
    assert cause in str(by_fit.value)
    assert cause in str(by_watch.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", ["nowcast . -o out.nc", "watch . -o nowcasts --idle 0"])
@pytest.mark.parametrize(("options", "cause"), TOO_LONG)
def test_the_commands_refuse_it_in_one_line(command, options, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([*command.split(), *(f"--{name}={value}" for name, value in options.items())]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())


def test_the_draws_must_fit_in_the_memory_that_the_process_may_use():
    pytest.importorskip("resource")
    program = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)\n"
        "from bayes_stcar.cli import main; sys.exit(main('nowcast absent -o out.nc --draws 200000'.split()))"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert "800,000 draws in all do not fit in the memory" in run.stderr


def test_a_dictionary_is_no_sampler():
    with pytest.raises(InputError, match="sampler must be a Sampler"):
        check_run({"draws": 500})
