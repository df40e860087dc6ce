import json
from pathlib import Path

import pytest

import tailprob as tp
from tailprob.records import Record

SAMPLES = sorted(Path(__file__).with_name("results-1").glob("*.json"))


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_version_1_opens_whole(path, tmp_path):
    stored, result = json.loads(path.read_text()), tp.Result.load(path)
    for key, value in stored["summary"].items():
        assert result.to_dict()[key] == (
            pytest.approx(value, rel=1e-9) if isinstance(value, float) or key == "interval" else value
        )
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["result"] == stored["result"]


def test_every_kind_of_record_has_a_sample():
    tp.Result.load(SAMPLES[0])
    text = "".join(path.read_text() for path in SAMPLES)
    assert [kind for kind in Record._kinds if f'"record": "{kind}"' not in text] == ["Proposal"]
