"""With a private part of nutpie, Numba or PyTensor taken away, the draws are those of the usual way."""

import dataclasses
import importlib
import logging
import subprocess
import sys
from collections import OrderedDict

import numba
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph import Apply, Op

from bayes_stcar import Sampler
from bayes_stcar.runtime.pytensor_ops import implement_in_numba
from bayes_stcar.sampling import compiled
from bayes_stcar.sampling.nuts import sample_nuts
from bayes_stcar.sampling.whitened import FRAME, SIGNATURE, sample_whitened

SAMPLER = Sampler(chains=2, draws=200, tune=60)
DATA, MEANS = np.dtype(FRAME), np.array([2.0, -5.0])


@pytest.fixture(autouse=True)
def fallbacks(caplog):
    """Tells whether any adapter has fallen back in this test."""
    caplog.set_level(logging.INFO, "bayes_stcar.runtime.fallback")
    return lambda: any(record.name == "bayes_stcar.runtime.fallback" for record in caplog.records)


@pytest.fixture(scope="module")
def from_callback():
    @numba.cfunc(SIGNATURE)
    def density(size, position, gradient, result, pointer):
        """Independent unit normals, whose whitening only shifts them."""
        frame = numba.carray(pointer, 1, DATA)[0]
        result[0] = 0
        for index in range(size):
            away = frame.centre[index] + frame.axes[index, index] * position[index] - MEANS[index]
            result[0] -= away**2 / 2
            gradient[index] = -away * frame.axes[index, index]
        return 0

    def sample():
        draws, sample_stats = sample_whitened(density, np.zeros((), DATA), np.zeros(2), SAMPLER, 1)
        return sample_stats.assign(mean=(("chain", "draw", "band"), draws))

    return sample


def build():
    with pm.Model(coords={"band": range(2)}) as model:
        mean = pm.Normal("mean", pm.Data("centre", np.zeros(2)), dims="band")
        pm.Deterministic("twice", 2 * mean * pm.LogNormal("scale", 0, 0.5), dims="band")
    return model


@pytest.fixture(scope="module")
def from_graph(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")

    def sample():
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("BAYES_STCAR_CACHE", str(folder))
            patch.setattr(compiled, "_in_memory", OrderedDict())
            start = {"mean": (MEANS, 0.5)}
            found = sample_nuts(build, key="k", data={"centre": MEANS}, start=start, sampler=SAMPLER, seed=1)
        return xr.merge(found)

    return sample


@pytest.fixture(scope="module")
def usual(from_callback, from_graph):
    return {"from_callback": from_callback(), "from_graph": from_graph()}


def assert_same(found, expected):
    assert {name: values.dims for name, values in found.items()} == {
        name: values.dims for name, values in expected.items()
    }
    xr.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found["mean"].mean(["chain", "draw"]), MEANS, atol=0.2)


def rename_class(patch):
    patch.delattr("nutpie.compile_pymc.CompiledPyMCModel")


def add_field(patch):
    model = nutpie.compile_pymc.CompiledPyMCModel
    fields = [("added", int, dataclasses.field(kw_only=True))]
    changed = dataclasses.make_dataclass("Changed", fields, bases=(model,), frozen=True)
    patch.setattr("nutpie.compile_pymc.CompiledPyMCModel", changed)


def fail_at_sampling(patch):
    patch.delattr("nutpie.compile_pymc.CompiledPyMCModel._make_sampler")


def drop_raw_trace(patch):
    sample = nutpie.sample
    patch.setattr(nutpie, "sample", lambda *args, **options: sample(*args, return_raw_trace=False, **options))


@pytest.mark.parametrize("kind", ["from_callback", "from_graph"])
def test_the_installed_libraries_need_no_fallback(request, usual, fallbacks, kind):
    assert_same(request.getfixturevalue(kind)(), usual[kind])
    assert not fallbacks()


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        *(
            ("from_callback", change)
            for change in (rename_class, add_field, fail_at_sampling, drop_raw_trace)
        ),
        *(("from_graph", change) for change in (rename_class, fail_at_sampling, drop_raw_trace)),
    ],
)
def test_the_draws_are_the_same_after_nutpie_changes(request, monkeypatch, usual, fallbacks, kind, change):
    change(monkeypatch)
    assert_same(request.getfixturevalue(kind)(), usual[kind])
    assert fallbacks()


def test_a_model_is_compiled_when_numba_can_neither_load_nor_store_it(from_graph, usual, monkeypatch, caplog):
    monkeypatch.delattr("numba.core.runtime.rtsys")
    monkeypatch.delattr("numba.core.codegen.CPUCodeLibrary.serialize_using_object_code")
    with pytensor.config.change_flags(numba__cache=False):
        assert_same(from_graph(), usual["from_graph"])
    assert [type(record.args[1]) for record in caplog.records] == [ImportError, AttributeError]


def test_an_interrupted_run_is_no_fit_in_the_public_way(from_callback, monkeypatch):
    sample = nutpie.sample

    def interrupted(*args, **options):
        tree = sample(*args, return_raw_trace=False, **options)
        tree["sample_stats"]["logp"].values[1, -3:] = np.nan
        return tree

    monkeypatch.setattr(nutpie, "sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        from_callback()


def test_nutpie_is_imported_although_it_needs_all_of_arviz(tmp_path):
    (tmp_path / "arviz").mkdir()
    (tmp_path / "arviz/__init__.py").touch()
    (tmp_path / "arviz/part.py").write_text("VALUE = 42")
    (tmp_path / "nutpie.py").write_text("from arviz.part import VALUE")
    program = "from bayes_stcar.runtime.nutpie_run import import_nutpie; print(import_nutpie().VALUE)"
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).strip() == "42"


@pytest.mark.filterwarnings("error:Numba will use object mode")
@pytest.mark.parametrize("has_keys", [True, False])
def test_an_operation_runs_in_numba_with_or_without_cache_keys(monkeypatch, fallbacks, has_keys):
    class Triple(Op):
        def make_node(self, values):
            return Apply(self, [values], [values.type()])

        def perform(self, node, inputs, outputs):
            raise AssertionError("Numba should have run")

    if not has_keys:
        basic = importlib.import_module("pytensor.link.numba.dispatch.basic")
        monkeypatch.delattr(basic, "register_funcify_and_cache_key")
    implement_in_numba(Triple, triple)
    values = pt.dvector()
    np.testing.assert_array_equal(
        pytensor.function([values], Triple()(values), mode="NUMBA")(MEANS), [6, -15]
    )
    assert fallbacks() != has_keys


def triple(values):
    return 3 * values
