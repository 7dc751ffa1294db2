import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from run_cases import ENVIRONMENT, has_checkpoint, wait_for, weak_table

from cumsample import Record, Sampler
from cumsample._runs import budget
from cumsample._runs.run import Run
from cumsample.cli._saved import TableAdapter


def names():
    return sorted(path.name for path in Path().iterdir())


def test_the_command_gives_the_librarys_shots(command, table):
    status, message = command("-n 1e3 -o out.npy --seed 4")
    expected = Sampler(table, backend="numpy").sample(1000, 4)
    assert (status, np.load("out.npy").dtype) == (0, np.uint8)
    assert np.array_equal(np.load("out.npy"), expected.bits)
    assert Record.load("out.npy") == expected.record
    assert "Chose cavity" in message and "seed 4" in message and "roughly" not in message
    assert names() == ["out.npy", "out.npy.record.json", "table"]
    assert command("-n 1e3 -o out.npy --resume -q") == (0, "")


@pytest.mark.filterwarnings("ignore:The shots of .* differ from the source")
def test_a_saved_model_gives_the_same_shots(command):
    options = "-n 500 --seed 4 --method window --order 2"
    for more in ("", "--resume --save-model model", "--resume --save-model model"):
        assert command(f"{options} -o a.b8 {more}")[0] == 0
    assert command("-n 500 --seed 4 -o b.b8", source="model model")[0] == 0
    assert Path("a.b8").read_bytes() == Path("b.b8").read_bytes()
    assert command(f"{options} -o c.b8 --resume --save-model model")[0] == 0
    status, message = command("-n 500 -o d.b8 --method cavity --resume --save-model model")
    assert (status, "model already exists" in message) == (2, True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-o taken.npy", "already exists"),
        ("-o out.xlsx", "out.xlsx"),
        ("-o nowhere/out.npy", "does not exist"),
        ("-o table --overwrite", "also an input"),
        ("--save-model table --overwrite", "also an input"),
        ("--save-model taken.npy", "already exists"),
        ("--save-model out.npy", "needs this name"),
        ("--save-model out.npy.record.json", "needs this name"),
        ("-n 0", "at least 1"),
        ("-n 1.5", "whole number"),
        ("--seed -1", "at least 0"),
        ("--batch-size 0", "at least 1"),
        ("--threads 0", "threads"),
        ("--workers 0", "workers"),
        ("--method cavty", "Did you mean 'cavity'"),
        ("--backend numpi", "Did you mean 'numpy'"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "not allowed with"),
    ],
)
def test_bad_options_are_refused_before_the_source_is_read(command, monkeypatch, options, cause):
    monkeypatch.setattr(TableAdapter, "load", lambda *_: pytest.fail("the source was read"))
    Path("taken.npy").write_text("mine")
    status, message = command(f"-n 10 -o out.npy {options}")
    assert (status, message.count("\n")) == (2, 1)
    assert cause in message
    assert names() == ["table", "taken.npy"]


@pytest.mark.parametrize("name", ["out.npy.record.json", "out.npy.partial/run.model"])
def test_no_file_of_a_run_replaces_an_input(command, table, name):
    Path(name).parent.mkdir(exist_ok=True)
    table.save(name)
    assert command("-n 10 -o out.npy --overwrite", source=f"table {name}")[0] == 2
    assert Path(name).read_bytes() == Path("table").read_bytes()


def test_a_job_too_large_is_refused_before_its_model_is_built(command, monkeypatch):
    monkeypatch.setattr(type(weak_table()), "model", lambda *_: pytest.fail("it was built"))
    status, message = command("-n 1e17 -o out.npy")
    assert (status, "of disk" in message) == (2, True)
    monkeypatch.setattr(budget, "require_disk", lambda *_: None)
    status, message = command("-n 1e17 -o out.npy --method cavity")
    assert (status, "years on 1 core." in message) == (2, True)
    assert names() == ["table"]


def test_a_long_job_is_described_before_it_starts(command, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(TableAdapter, "describe", lambda self, model: [f"{model.n_bits} widgets"])
    monkeypatch.setattr(budget, "require_disk", lambda *_: None)
    monkeypatch.setattr(Run, "complete", stop)
    message = command("-n 1e12 -o out.npy")[1]
    assert "11 widgets" in message and "1,000,000,000,000 shots take roughly" in message
    assert "years" in command("-n 1e17 -o out.npy")[1]


@pytest.mark.filterwarnings("default::cumsample.errors.AccuracyWarning")
def test_caveats_are_warnings_even_when_quiet(command):
    weak_table(strength=0.5).save("strong")
    status, message = command("-n 500 -o out.npy --method cavity -q", source="table strong")
    assert (status, message.startswith("cumsample: warning:")) == (0, True)
    assert "should be" in message and "should be" in Path("out.npy.record.json").read_text()


@pytest.mark.parametrize("kind", ["table", "model"])
def test_a_damaged_table_or_model_is_named(command, table, kind):
    (table if kind == "table" else table.model("cavity", 2)).save("saved")
    whole = Path("saved").read_bytes()
    for at in (0, 5, 9, 13, 17, 40, len(whole) - 30, len(whole) - 1):
        flipped = whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]
        for content in (whole[:at], flipped):
            Path("damaged").write_bytes(content)
            status, message = command("-n 10 -o out.npy", source=f"{kind} damaged")
            assert (status, message.startswith("cumsample: error: damaged:")) == (2, True)
            assert any(word in message for word in ("truncated", "corrupted", "empty"))
    assert names() == ["damaged", "saved", "table"]


@pytest.mark.slow
def test_a_terminal_shows_progress_and_the_time_left(launch):
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    terminal, device = pty.openpty()
    termios.tcsetwinsize(device, (24, 100))
    os.set_blocking(terminal, False)
    launch("-n 1e8 -o out.b8", stderr=device)
    wait_for(lambda: has_checkpoint("out.b8"))
    shown = os.read(terminal, 1 << 16).decode(errors="replace")
    os.close(terminal)
    os.close(device)
    assert "shots:" in shown and "/100M" in shown and " left" in shown


def test_help_loads_nothing_heavy():
    script = (
        "import contextlib, sys; from cumsample.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['sample', 'table', '--help'])\n"
        "print({'numba', 'scipy', 'dask', 'distributed', 'qiskit'} & set(sys.modules))"
    )
    shown = subprocess.check_output([sys.executable, "-c", script], env=ENVIRONMENT, text=True)
    assert "--resume" in shown and shown.endswith("set()\n")
