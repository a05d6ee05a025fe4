"""The package is a good neighbour in its process, and outlives a damaged cache."""

import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.experimental import jitclass

from sk_portmanteau import ResidualMonitor
from sk_portmanteau._compile.loops import CompiledLoop, Vector, all_loops

LOOP = """
import numpy as np
from sk_portmanteau._compile.loops import Vector, compiled

@compiled
def total(values: Vector) -> float:
    return values[0] + values[1]

print(total(np.arange(3.0)), sum(total.dispatcher.stats.cache_hits.values()))
"""


def python(*arguments, **variables):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.fixture(scope="module")
def cached(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    (folder / "loop.py").write_text(LOOP)
    assert python(folder / "loop.py", NUMBA_CACHE_DIR=str(folder / "cache")) == "1.0 0"
    return folder


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbc", lambda content: content[:100]),
        ("*.nbc", lambda content: content[:400] + bytes(400) + content[800:]),
    ],
    ids=["empty index", "cut short", "overwritten"],
)
def test_a_damaged_cache_is_rebuilt(cached, tmp_path, files, damage):
    cache = shutil.copytree(cached / "cache", tmp_path / "cache")
    (path,) = cache.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert python(cached / "loop.py", NUMBA_CACHE_DIR=str(cache)) == "1.0 0"
    assert python(cached / "loop.py", NUMBA_CACHE_DIR=str(cache)) == "1.0 1"


def test_other_peoples_numba_code_compiles_as_before():
    all_loops()[0].compile()

    @jitclass([("value", numba.float64)])
    class Box:
        def __init__(self, value):
            self.value = value

    made = {}
    exec("def twice(x): return 2 * x[0]", made)
    assert Box(1.0).value == 1.0
    assert numba.njit(made["twice"])(np.ones(1)) == 2.0


def test_without_jit_the_results_are_the_same():
    script = """
import numpy as np, sk_portmanteau as skp
from arch import arch_model
from statsmodels.tsa.api import ARIMA, AutoReg, ETSModel
y = np.random.default_rng(0).standard_t(4, 40)
fits = [AutoReg(y, 1).fit(), ARIMA(y, order=(0, 0, 1)).fit(), ETSModel(y).fit(disp=0)]
fits.append(arch_model(y).fit(disp="off"))
print([skp.PortmanteauTest(n_replicates=19).score(fit) for fit in fits])
print(skp.ResidualMonitor().fit(y).evidence_.iloc[-1].round(8), round(skp.ARFIMA().fit(y).d_, 5))
"""
    assert python("-c", script, NUMBA_DISABLE_JIT="1") == python("-c", script)


def test_a_numba_whose_internals_have_moved_is_named(monkeypatch):
    def first(values: Vector) -> float:
        return values[0]

    ResidualMonitor().fit(np.arange(30.0))
    monkeypatch.delattr("sk_portmanteau._compile.lowering")
    monkeypatch.delitem(sys.modules, "sk_portmanteau._compile.lowering")
    monkeypatch.delattr("numba.extending.lower_builtin")
    with pytest.raises(RuntimeError, match=rf"numba {numba.__version__} .*lower_builtin"):
        CompiledLoop(first, set())(np.ones(1))


def test_the_loops_are_found_without_the_optional_packages():
    script = """
import sys
sys.modules.update(pyarrow=None, openpyxl=None)
from sk_portmanteau._compile.loops import all_loops
print(len(all_loops()))
"""
    assert int(python("-c", script)) == len(all_loops())
