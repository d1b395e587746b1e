"""Each public name has an example in its docstring, and each example runs."""

import doctest

import pytest

import mh2m_dolfinx
from mh2m_dolfinx import baselines, darcy

PUBLIC = {
    name: getattr(module, name)
    for module in (mh2m_dolfinx, baselines, darcy)
    for name in module.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestFinder().find(PUBLIC[name], name, globs={})
    results = [doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(each) for each in examples]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
