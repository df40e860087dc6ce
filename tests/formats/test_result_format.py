import json
from pathlib import Path

import pytest

import tailprob as tp
from tailprob.basics.records import Record

SAMPLES = sorted(Path(__file__).parent.glob("results-*/*.json"))
DESIGNS = sorted(Path(__file__).parent.glob("designs-*/*.json"))
LIVES = sorted(Path(__file__).parent.glob("lifetime-*.json"))


def assert_same(stored, loaded):
    for key, value in stored.items():
        if key == "before":
            assert_same(value, loaded[key])
        elif key == "modes":
            for name, mode in value.items():
                assert_same(mode, loaded[key][name])
        else:
            assert loaded[key] == (
                pytest.approx(value, rel=1e-9) if isinstance(value, float) or key == "interval" else value
            )


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_version_opens_whole(path, tmp_path):
    stored, result = json.loads(path.read_text()), tp.Result.load(path)
    assert_same(stored["summary"], result.to_dict())
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["result"] == stored["result"]


@pytest.mark.parametrize("path", DESIGNS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_every_version_of_a_design_opens_whole(path, tmp_path):
    stored, answer = json.loads(path.read_text()), getattr(tp, path.stem.title()).load(path)
    assert answer.calls == stored["summary"]["calls"]
    assert f"{answer.calls:,}" in str(answer)
    answer.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text())["result"] == stored["result"]
    with pytest.raises(tp.InputError, match=rf"tp\.{path.stem.title()}\.load"):
        tp.Result.load(path)


@pytest.mark.parametrize("path", LIVES, ids=lambda path: path.stem)
def test_every_version_of_a_service_life_opens_whole(path, tmp_path):
    stored, life = json.loads(path.read_text()), tp.Lifetime.load(path)
    per_step = stored["summary"]["annual" if stored["version"] == 1 else "per_step"]
    assert [result.probability for result in life.per_step] == pytest.approx([row["probability"] for row in per_step])
    life.save(tmp_path / "again.json")
    fields, again = stored["result"]["fields"], json.loads((tmp_path / "again.json").read_text())["result"]["fields"]
    if stored["version"] == 1:
        assert again["_per_step"] == fields.pop("annual")
    else:
        assert life.deadline == stored["summary"]["deadline"]["value"]
    assert {name: again[name] for name in fields} == fields
    assert tp.Lifetime.load(tmp_path / "again.json") == life


def test_a_service_life_of_format_1_gets_its_annual_probability_for_one_unit_of_time():
    life = tp.Lifetime.load(LIVES[0])
    assert life.step == 2
    for annual, per_step in zip(life.annual, life.per_step):
        assert per_step.probability / 2 < annual.probability < 0.8 * per_step.probability


def test_every_kind_of_record_has_a_sample():
    tp.Result.load(SAMPLES[0])
    assert tp.Sweep and tp.Lifetime  # loads their records
    text = "".join(path.read_text() for path in SAMPLES + DESIGNS + LIVES)
    assert [kind for kind in Record._kinds if f'"record": "{kind}"' not in text] == []
