"""Imports form no circle, and need only declared packages. `lint-imports` holds the order of the packages."""

import graphlib
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import grimp

import bayes_stcar


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("bayes_stcar", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 100


def test_every_imported_package_is_declared():
    def names(requirements):
        return {re.match(r"[\w.-]+", text)[0].lower().replace("_", "-") for text in requirements}

    root = Path(__file__).parents[1]
    project = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
    extras, providers = project["optional-dependencies"], packages_distributions()
    for_users = re.search(r"\[(.*)]", extras["all"][0])[1].split(",")
    declared = names(project["dependencies"]).union(*(names(extras[extra]) for extra in for_users))
    graph = grimp.build_graph("bayes_stcar", include_external_packages=True, cache_dir=None)
    imported = {module.partition(".")[0] for module in graph.modules} - {
        "bayes_stcar",
        *sys.stdlib_module_names,
    }
    assert "numpy" in imported
    assert [module for module in imported if not names(providers.get(module, [module])) & declared] == []

    sources = "".join(path.read_text("utf-8") for path in (root / "bayes_stcar").rglob("*.py"))
    late = re.findall(r'import_extra\(\s*"(\w+)[\w.]*",\s*"(\w+)"', sources)
    assert ("zarr", "zarr") in late
    for module, extra in late:
        assert names(providers.get(module, [module])) & names(extras[extra]), module


def test_the_workflow_is_still_in_verify():
    for name in bayes_stcar.workflow.__all__:
        assert getattr(bayes_stcar.verify, name) is getattr(bayes_stcar.workflow, name)
