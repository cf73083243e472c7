"""No files import each other in a circle. `lint-imports` holds the order of the packages."""

import graphlib

import grimp

import bayes_stcar


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("bayes_stcar", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports) > 100


def test_the_workflow_is_still_in_verify():
    for name in bayes_stcar.workflow.__all__:
        assert getattr(bayes_stcar.verify, name) is getattr(bayes_stcar.workflow, name)
