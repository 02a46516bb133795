"""Results folders: wholly old or wholly new, never two fits, and nothing of the user's is touched."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from matplotlib import pyplot

import bayesfrail as bf
from bayesfrail.cli import main
from bayesfrail.display.report import Report
from bayesfrail.store.folders import ResultsFolder
from tests.display.herds import posterior, records

FORMULA, CURVES = "Surv(day, sick) ~ x + (1 | herd)", "Surv(day, sick) ~ herd"
OUT = Path("out")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes, links or signals")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    """Two files of data, and made-up draws in place of the sampler's."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(Report, "_plans", lambda _: [])
    monkeypatch.setattr(
        bf, "sample", lambda model, **_: posterior(model.data["herd"].unique(), data=model.data, draws=40)
    )
    records(list("abc")).to_csv("old.csv", index=False)
    records(list("ad")).to_csv("new.csv", index=False)
    yield
    pyplot.close("all")


def run(*arguments):
    main([*map(str, arguments), "--out", str(OUT)])


def refused(capsys, *arguments):
    with pytest.raises(SystemExit, match="1"):
        run(*arguments)
    return " ".join(capsys.readouterr().err.split())


def state(folder=OUT):
    """Everything in the folder, hidden or not."""
    return {p.relative_to(folder).as_posix(): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def current():
    return {name for name, content in state().items() if content and not name.startswith(("earlier", "."))}


def aside():
    return state(max((OUT / "earlier-results").iterdir()))


@pytest.fixture
def unsampled(monkeypatch):
    monkeypatch.setattr(bf, "sample", lambda *_, **__: pytest.fail("sampled"))
    OUT.mkdir()


class Failing:
    """Counts the calls that change the disk, and makes one of them fail."""

    def __init__(self, patch, at, error):
        self.calls, self._at, self._error = 0, at, error
        for name in ("fsync", "replace", "mkdir"):
            patch.setattr(os, name, self._counted(getattr(os, name)))

    def _counted(self, function):
        def call(*arguments):
            # Renaming a file to its own name changes nothing, and making a folder that is there neither.
            is_idle = arguments[0] == arguments[-1] if function.__name__ == "replace" else False
            if not is_idle and not (function.__name__ == "mkdir" and os.path.isdir(arguments[0])):
                self.calls += 1
                if self.calls == self._at:
                    raise self._error
            return function(*arguments)

        return call


@pytest.mark.slow
def test_a_failure_at_each_write_of_fit_leaves_the_folder_wholly_old(monkeypatch, capsys):
    run("fit", "old.csv", FORMULA, "--per-herd")
    run("predict", OUT / "fit.nc", "--times", "5")
    (OUT / "notes.txt").write_text("mine")
    before = state()
    for at in itertools.count(1):
        with monkeypatch.context() as patch:
            disk = Failing(patch, at, OSError(errno.ENOSPC, "No space left on device"))
            try:
                run("fit", "new.csv", FORMULA, "--per-herd")
            except SystemExit:
                assert "No space left on device" in " ".join(capsys.readouterr().err.split())
                assert state() == before
            else:
                break
    # Each of 11 files is written, put in its draft folder and moved in, and 13 leave.
    assert disk.calls == at - 1 >= 3 * 11 + 13
    after = state()
    assert {name for name in current() if after[name] == before.get(name)} <= {
        "notes.txt",
        "heterogeneity.csv",
        "summary.csv",
    }
    assert aside() == {name: content for name, content in before.items() if name != "notes.txt"}


def deliver(fit, *names):
    with ResultsFolder(OUT, names, []).receiving({"fit": fit}) as draft:
        for name in names:
            (draft / name).write_text(fit)


def test_ctrl_c_at_each_step_leaves_the_folder_wholly_old(monkeypatch):
    deliver("old", "a.csv", "b.csv")
    before = state()
    for at in itertools.count(1):
        with monkeypatch.context() as patch:
            Failing(patch, at, KeyboardInterrupt())
            try:
                deliver("new", "a.csv", "herds/c.html")
            except KeyboardInterrupt:
                assert state() == before
            else:
                break
    assert at > 10
    assert current() == {"a.csv", "herds/c.html"}


def test_a_real_ctrl_c_waits_until_the_files_have_moved(monkeypatch):
    deliver("old", "a.csv", "b.csv")
    replace = os.replace

    def interrupted(source, target):
        replace(source, target)
        if "earlier-results" in str(target):
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        deliver("new", "a.csv", "c.csv")
    assert {name: state()[name] for name in current()} == {"a.csv": b"new", "c.csv": b"new"}


def test_a_file_that_excel_opened_during_the_sampling_costs_no_draws(monkeypatch, capsys):
    run("fit", "old.csv", FORMULA, "--no-report")
    before, sample, replace = state(), bf.sample, os.replace

    def locked(source, target):
        if OUT / "tables.xlsx" in (source, target):
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(
        bf, "sample", lambda model, **_: monkeypatch.setattr(os, "replace", locked) or sample(model)
    )
    message = refused(capsys, "fit", "new.csv", FORMULA, "--no-report")
    assert "tables.xlsx': The file is being used by another process. If another program" in message
    assert state() == before
    (kept,) = Path().resolve().glob("bayesfrail-*/fit.nc")
    assert f"kept in {kept}" in message
    assert set(bf.load(kept).model.data["herd"]) == {"a", "d"}

    monkeypatch.setattr(bf, "sample", lambda *_, **__: pytest.fail("sampled"))
    assert "If another program has it open" in refused(capsys, "fit", "new.csv", FORMULA)


@pytest.mark.parametrize("listed", [True, False], ids=["with its list", "from release 0.1"])
def test_a_new_fit_moves_every_earlier_result_aside_and_nothing_else(listed, capsys):
    run("fit", "old.csv", FORMULA, "--per-herd", "--horizon", "9")
    run("predict", OUT / "fit.nc", "--times", "5")
    run("report", OUT / "fit.nc", "--herd", "b")
    run("curves", "old.csv", CURVES, "--times", "5")
    assert not (OUT / "earlier-results").exists()
    if not listed:
        (OUT / ".bayesfrail.json").unlink()
    (OUT / "ranking.csv").write_bytes((OUT / "ranking.csv").read_bytes().replace(b",", b";"))
    results = state()
    mine = {"notes.txt", "baseline.csv", "sensitivity.html", "herds/herd-map.html", "qq.png"}
    for name in mine:
        (OUT / name).write_text("cow,weight\n1,600\n")

    run("fit", "new.csv", FORMULA, "--no-report")
    new = {"fit.nc", "fit.txt", "summary.csv", "heterogeneity.csv", "ranking.csv", "tables.xlsx"}
    assert current() == new | mine
    assert aside() == results
    assert "Moved the earlier at_times.csv" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("listed", [True, False], ids=["with its list", "from release 0.1"])
def test_results_of_a_saved_fit_join_its_own_and_displace_those_of_another(listed):
    run("fit", "old.csv", FORMULA, "--no-report")
    bf.save(bf.load(OUT / "fit.nc"), "same.nc", data=False)
    bf.save(posterior(list("ad"), draws=40), "other.nc")
    if not listed:
        (OUT / ".bayesfrail.json").unlink()
    before = current()
    run("rank", "same.nc", "--threshold", "2")
    assert current() == before
    assert aside().keys() - {".bayesfrail.json"} == {"ranking.csv"}
    run("rank", "other.nc")
    assert current() == {"ranking.csv"}


def test_a_fit_saved_into_the_folder_from_python_is_another_fit():
    run("fit", "old.csv", FORMULA, "--no-report")
    bf.save(posterior(list("ad"), draws=40), OUT / "fit.nc")
    run("rank", OUT / "fit.nc")
    assert current() == {"fit.nc", "ranking.csv"}


@pytest.mark.parametrize("name", ["summary.csv", "report.html", "fit.nc", "herds/herd-a.html"])
def test_a_file_of_the_users_under_a_results_name_is_left_alone(name, unsampled, capsys):
    (OUT / "herds").mkdir()
    (OUT / name).write_text("mine")
    before = state()
    assert "bayesfrail did not write it" in refused(capsys, "fit", "old.csv", FORMULA, "--per-herd")
    assert state() == before


@pytest.mark.parametrize(
    ("source", "name", "arguments"),
    [
        ("old.csv", "summary.csv", ["fit", "INPUT", FORMULA]),
        ("empty.toml", "fit.txt", ["fit", "old.csv", FORMULA, "--priors", "INPUT"]),
        ("old.csv", "groups.csv", ["curves", "INPUT", CURVES]),
        ("old.csv", "approaches.csv", ["approaches", "INPUT", FORMULA]),
        ("old.csv", "predictions.csv", ["predict", "saved.nc", "INPUT"]),
        ("saved.nc", "ranking.csv", ["rank", "INPUT"]),
        ("saved.nc", "report.html", ["report", "INPUT"]),
        ("scenarios.toml", "sensitivity.txt", ["sensitivity", "old.csv", FORMULA, "--scenarios", "INPUT"]),
    ],
)
@posix
def test_no_command_writes_over_its_input(source, name, arguments, unsampled, capsys):
    if "saved.nc" in (source, *arguments):
        bf.save(posterior(list("abc"), draws=40), "saved.nc")
    Path("empty.toml").touch()
    Path("scenarios.toml").write_text('[a]\nfrailty_sd = { kind = "HalfNormal", sigma = 1 }')
    shutil.copy(source, OUT / name)
    Path("soft").symlink_to(OUT / name)
    Path("hard").hardlink_to(OUT / name)
    before = state()
    for path in (OUT / ".." / OUT / name, "soft", "hard"):
        message = refused(capsys, *(path if part == "INPUT" else part for part in arguments))
        assert f"is read by this command, and its result {name}" in message
    assert state() == before


@posix
def test_functions_refuse_a_file_that_data_were_read_from():
    shutil.copy("old.csv", "cows.html")
    fit = posterior(list("abc"), data=bf.read("cows.html").query("day > 0"), draws=40)
    Path("soft.html").symlink_to("cows.html")
    Path("hard.html").hardlink_to("cows.html")
    for write, name in itertools.product((bf.save, bf.report), ("cows.html", "soft.html", "hard.html")):
        with pytest.raises(bf.BayesfrailError, match="a file that data were read from"):
            write(fit, name)
    Path("cows.html").rename("moved.html")
    with pytest.raises(bf.BayesfrailError, match="a file that data were read from"):
        bf.save(fit, "moved.html")
    assert Path("moved.html").read_bytes() == Path("old.csv").read_bytes()
    # The name is free again.
    bf.save(fit, "cows.html")
    bf.save(fit, "cows.html")
    with pytest.raises(bf.BayesfrailError, match="would be lost"):
        bf.report(bf.load("cows.html"), "cows.html")


@posix
def test_replaced_files_keep_their_permissions():
    run("fit", "old.csv", FORMULA, "--per-herd")
    modes = {"fit.nc": 0o600, "ranking.csv": 0o440, "herds/herd-a.html": 0o664, "herds": 0o700}
    for name, mode in modes.items():
        (OUT / name).chmod(mode)
    run("fit", "new.csv", FORMULA, "--per-herd")
    bf.save(bf.load(OUT / "fit.nc"), OUT / "fit.nc")
    for folder in (OUT, *(OUT / "earlier-results").iterdir()):
        assert {name: (folder / name).stat().st_mode & 0o777 for name in modes} == modes
    assert (OUT / "summary.csv").stat().st_mode == Path("old.csv").stat().st_mode


def command(*arguments, **streams):
    return subprocess.run(
        [sys.executable, "-m", "bayesfrail", *arguments, "--out", OUT], check=False, **streams
    )


@pytest.mark.slow
def test_a_closed_pipe_stops_nothing():
    reader, writer = os.pipe()
    os.close(reader)
    done = command("curves", "old.csv", CURVES, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    assert {"curves.csv", "curves.png", "test.csv"} <= current()


@pytest.mark.slow
def test_standard_input_from_a_file_with_a_results_name():
    OUT.mkdir()
    with Path(shutil.copy("old.csv", OUT / "curves.csv")).open("rb") as file:
        done = command("curves", "-", CURVES, stdin=file, capture_output=True, text=True)
    assert "Standard input is read by this command" in done.stderr
    assert state() == {"curves.csv": Path("old.csv").read_bytes()}
