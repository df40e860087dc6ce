import json
import pickle

import pytest

import tailprob as tp
from tailprob.methods.registry import METHODS


@pytest.mark.parametrize("method", METHODS)
def test_every_result_saves_loads_and_is_strict_json(tmp_path, method):
    problem = (
        tp.examples.get("swing").problem(backend="scipy") if method == "rice" else tp.HalfSpaces([[1, 0.5, 0]], [2.5])
    )
    result = tp.estimate(problem, method, target_cv=0.2, seed=1)
    result.save(tmp_path / "r.json")
    loaded = tp.Result.load(tmp_path / "r.json")
    assert loaded == result and loaded.status is result.status
    assert json.loads(json.dumps(loaded.to_dict(), allow_nan=False)) == result.to_dict()
    assert pickle.dumps(result)
    with pytest.raises(AttributeError):
        result.calls = 0


@pytest.mark.parametrize(
    ("text", "message"),
    [('{"format": "tailprob-result", "version": 5}', "newer"), ("[1", "damaged"), ("{}", "damaged")],
)
def test_files_that_cannot_be_loaded(write, text, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Result.load(write("r.json", text))
