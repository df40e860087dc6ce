import shutil
import subprocess
import sys

import pytest

import tailprob as tp

SOLVER = """import sys
x, y = float(open("deck.in").read()), float(sys.argv[1])
if x > 1.5: sys.exit(3)
print("g =", 9.0); print("g =", 3 - x - y)
"""


class Job:
    def __init__(self, base, **options):
        self.base, self.calls, self.store = base, base / "my calls", base / "calls.db"
        (base / "solver.py").write_text(SOLVER), (base / "deck.template").write_text("{x}\n")
        keys = {"templates": {"deck.in": "deck.template"}, "pattern": r"g = (\S+)", "fails_on": "ERROR", **options}
        command = tp.Command([sys.executable, "solver.py", "{y}", "a b;$c"], folder=base, **keys)
        self.problem = tp.Problem(command, {"x": tp.normal(0, 1), "y": tp.normal(0, 1)}, on_error="safe")

    def ask(self):
        (batch := tp.ask(self.problem, store=self.store, seed=1)).to_folders(self.calls)
        return batch, [self.calls / str(own) for own in batch.ids]

    def tell(self):
        return tp.tell(self.problem, self.calls, store=self.store)


def test_each_folders_script_runs_it_after_the_study_has_moved(tmp_path):
    (tmp_path / "here").mkdir()
    batch, folders = Job(tmp_path / "here").ask()
    job = Job(shutil.move(tmp_path / "here", tmp_path / "there"))
    for folder in (job.calls / folder.name for folder in folders):
        subprocess.run([folder / "run.bat"] if sys.platform == "win32" else ["sh", folder / "run.sh"], check=False)
    told, crashes = job.tell(), int((batch.inputs["x"] > 1.5).sum())
    assert (told.results, told.failed, told.open) == (len(batch) - crashes, crashes, 0) and crashes
    tp.export_calls(job.store, tmp_path / "calls.csv")
    for x, y, g, error in (line.split(",") for line in (tmp_path / "calls.csv").read_text().splitlines()[1:]):
        assert "exited with code" in error if float(x) > 1.5 else float(g) == pytest.approx(3 - float(x) - float(y))


def test_a_folder_whose_solver_has_not_finished_stays_open(tmp_path):
    job = Job(tmp_path)
    batch, folders = job.ask()
    outputs = ["g = 9\ng = 1.25\n", "g = 9\ng = 1.25\n", "g = 9\n", "reading the mesh\n", "ERROR\n", "no number\n"]
    for folder, text in zip(folders, outputs):
        (folder / "stdout.txt").write_text(text)
    (folders[1] / "exit-code.txt").write_text(""), (folders[5] / "exit-code.txt").write_text("0\n")
    told = job.tell()
    assert (told.results, told.failed, told.open) == (1, 2, len(batch) - 3)
    assert "stay open: 2" in str(told) and "taken as finished" in str(told)
    assert job.ask()[1][:3] == folders[1:4] and (folders[2] / "stdout.txt").read_text() == "g = 9\n"


def test_a_pattern_can_be_mended_after_the_solver_has_run(tmp_path):
    for folder in (folders := Job(tmp_path, pattern=r"margin (\S+)").ask()[1]):
        (folder / "stdout.txt").write_text("g = 1.5\n"), (folder / "exit-code.txt").write_text("0")
    assert Job(tmp_path, pattern=r"margin (\S+)").tell().failed == len(folders)
    assert Job(tmp_path).tell().results == len(folders)


def test_an_edited_deck_or_a_foreign_folder_is_refused(tmp_path):
    job = Job(tmp_path)
    (job.ask()[1][0] / "deck.in").write_text("0.5\n")
    for step in (job.tell, job.ask):
        with pytest.raises(tp.InputError, match=r"deck\.in is not"):
            step()
    (job.calls / "17").mkdir()
    with pytest.raises(tp.InputError, match="never handed out the id 17"):
        job.tell()


def test_folders_need_a_command(member, cli, write):
    write("study.toml", member.study)
    assert "no command" in cli("ask", "study.toml", "--folders", "calls", code=2).stderr
