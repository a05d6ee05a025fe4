"""`sk-portmanteau compile` leaves nothing to compile later.

It compiles every kernel, and a kernel has one signature. The part `first_check` of the
benchmarks shows the same from an empty cache.
"""

import re
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest

import sk_portmanteau
from sk_portmanteau._compile.loops import CompiledLoop, all_loops
from sk_portmanteau.cli.compile import run
from sk_portmanteau.models.correlated_regression import decayed_sums

PACKAGE = Path(sk_portmanteau.__file__).parent


def test_every_loop_in_the_source_is_found():
    source = "\n".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    decorated = re.findall(r"@(?:compiled|compiled_sum|portable)\s+def (\w+)", source)
    assert sorted(kernel.function.__name__ for kernel in all_loops()) == sorted(decorated)


def test_nothing_is_compiled_except_through_a_compiled_loop():
    imports_numba = re.compile(r"^\s*(from|import) numba", re.MULTILINE)
    users = [path for path in PACKAGE.rglob("*.py") if imports_numba.search(path.read_text())]
    assert {path.name for path in users} == {"loops.py", "lowering.py"}


def test_other_types_and_layouts_need_no_other_machine_code():
    values = np.arange(6).reshape(2, 3).T
    values.flags.writeable = False
    sums = decayed_sums(np.ones(3, np.float32), values)
    np.testing.assert_array_equal(sums, [[3, 12]] * 3)
    assert decayed_sums.dispatcher.signatures == [decayed_sums.signature]


def test_the_command_compiles_each_kernel_and_names_the_cache(monkeypatch):
    compiled = []
    monkeypatch.setattr(CompiledLoop, "compile", lambda kernel: compiled.append(kernel))
    result = run(Namespace())
    assert compiled == all_loops()
    assert result.status == 0
    assert decayed_sums.cache_folder in result.report


def test_the_command_refuses_to_compile_into_nothing(monkeypatch):
    monkeypatch.setattr(CompiledLoop, "cache_folder", None)
    with pytest.raises(ValueError, match="NUMBA_CACHE_DIR"):
        run(Namespace())
