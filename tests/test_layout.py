"""What import-linter's layers do not see: circles within a layer, and imports by name."""

import ast
from pathlib import Path

import grimp
import networkx as nx

ROOT = Path(__file__).parent.parent


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("torchrel", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert next(nx.simple_cycles(nx.DiGraph(imports)), None) is None


def test_only_three_files_import_by_name():
    def imports_by_name(file):
        nodes = ast.walk(ast.parse(file.read_text()))
        names = {getattr(node, key, None) for node in nodes for key in ("attr", "id", "name")}
        return bool(names & {"import_module", "__import__"})

    files = {file.name for file in (ROOT / "torchrel").rglob("*.py") if imports_by_name(file)}
    # The first two list the files of one package at or below their layer. The last loads a user's.
    assert files == {"registry.py", "persistence.py", "pymodel.py"}


def test_each_folder_of_tests_mirrors_a_package():
    def packages(folder):
        return {file.parent.name for file in (ROOT / folder).glob("*/__init__.py")}

    assert packages("tests") <= packages("torchrel")
