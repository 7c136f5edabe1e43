"""What import-linter cannot see: it compares siblings, and not a package with its own modules."""

import subprocess
import sys

from harness import ROOT

SORT = """
import graphlib, grimp
graph = grimp.build_graph("starloop", cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
print(len(list(graphlib.TopologicalSorter(imports).static_order())))
"""


def test_no_file_is_in_an_import_cycle():
    """Imports inside functions and under TYPE_CHECKING count."""
    command = [sys.executable, "-c", SORT]
    done = subprocess.run(command, cwd=ROOT / ".typing", capture_output=True, text=True)
    assert done.returncode == 0 and int(done.stdout) > 400, done.stderr
