"""Ways in which Numba's cache could run the wrong code."""

import ast

import numba
import pytest
from helpers import ROOT

from dharq_env.support.compiled import _INLINED_SOURCES, kernel

PACKAGE = ROOT / "dharq_env"
COMPILED = [
    (path, node, ast.unparse(decorator))
    for path in PACKAGE.rglob("*.py")
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    if isinstance(node, ast.FunctionDef)
    for decorator in node.decorator_list
    if ast.unparse(decorator) in ("kernel", "inlined")
]


def test_an_edit_to_any_inlined_function_renews_the_cache():
    watched = {path for pattern in _INLINED_SOURCES for path in PACKAGE.glob(pattern)}
    inlined = {path for path, _, kind in COMPILED if kind == "inlined"}
    assert PACKAGE / "protocol/slot.py" in inlined <= watched


def test_no_compiled_code_calls_a_kernel_that_takes_records():
    risky = {
        node.name for _, node, kind in COMPILED if kind == "kernel" and "Records" in ast.unparse(node.args)
    }
    calls = (call for _, node, _ in COMPILED for call in ast.walk(node) if isinstance(call, ast.Call))
    assert "write_observations" in risky
    assert risky & {ast.unparse(call.func) for call in calls} == set()


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda data: b""),
        ("nbi", lambda data: data[: len(data) // 2]),
        ("nbc", lambda data: data[: len(data) // 2]),
        # Zeros within the machine code leave a sound pickle.
        ("nbc", lambda data: data[: (start := 500)] + bytes(200) + data[start + 200 :]),
    ],
)
def test_a_damaged_cache_is_compiled_again(tmp_path, monkeypatch, suffix, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (source := tmp_path / "source.py").write_text("def double(value):\n    return 2 * value\n")

    def comes_from_the_cache():
        names = {"__name__": __name__}
        exec(compile(source.read_text(), source, "exec"), names)
        compiled = kernel(names["double"])
        assert compiled(21) == 42
        return bool(compiled.stats.cache_hits)

    assert not comes_from_the_cache()
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [comes_from_the_cache(), comes_from_the_cache()] == [False, True]
