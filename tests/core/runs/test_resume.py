import json
import tracemalloc
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from run_cases import Coins, Tilt, interrupt_at, result_bytes, rigged, weak_table

from cumsample import InputError, Model, Record, Sampler
from cumsample._runs import plan, run
from cumsample.formats import read_shots
from cumsample.testing import example_model

N = 1000
FOLDER = Path("out.npy.partial")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def interrupted(source, path="out.npy", call=4, seed=1, method="cavity", **options):
    """Leave a run with `call` blocks of 128 shots drawn."""
    sampler = rigged(source, method, before_call=interrupt_at(call))
    with pytest.raises(KeyboardInterrupt) as stop:
        sampler.sample_to_file(path, N, seed, batch_size=1, **options)
    return stop.value.__notes__[0]


def assert_is_whole(source, method="cavity", seed=1):
    assert np.array_equal(np.load("out.npy"), rigged(source, method).sample(N, seed).bits)
    assert not FOLDER.exists()


@pytest.mark.parametrize(
    "name",
    [
        "npy",
        "b8",
        "01",
        "txt",
        "csv",
        "tsv",
        "npz",
        "json",
        "npy.gz",
        "b8.gz",
        "csv.zip",
        "json.zip",
    ],
)
@pytest.mark.filterwarnings("ignore:The shots of .* differ from the source")
def test_every_format_resumes_byte_for_byte(name):
    table, path = weak_table(strength=0.2), Path(f"out.{name}")
    Path("whole").mkdir()
    shots = rigged(table).sample(N, 1)
    assert shots.n_clipped > 0
    shots.save("whole" / path)
    assert "256 of 1,000 shots are kept" in interrupted(table, path, call=2)
    # The resume's first call draws the last stored block again.
    assert "512 of 1,000" in interrupted(table, path, call=3, resume=True)
    assert not path.exists()
    calls = []
    record = rigged(table, before_call=calls.append).sample_to_file(path, N, 1, resume=True)
    assert len(calls) == 1 + 4
    assert record == shots.record
    assert result_bytes(path) == result_bytes("whole" / path)
    assert not Path(f"{path}.partial").exists()


def test_the_record_holds_the_files_checksum(table):
    rigged(table).sample_to_file("out.npy", N)
    content, record = result_bytes("out.npy")
    assert json.loads(record)["file"] == {"bytes": len(content), "crc32": zlib.crc32(content)}


@pytest.mark.parametrize("call", [0, 3])
def test_a_resume_without_a_seed_uses_the_stored_one(table, call):
    interrupted(table, call=call, seed=None)
    seed = json.loads((FOLDER / "run.json").read_text())["record"]["seed"]
    assert rigged(table).sample_to_file("out.npy", N, resume=True).seed == seed
    assert_is_whole(table, seed=seed)


def test_a_resume_starts_a_new_run_and_does_not_redo_a_finished_one(table):
    record = rigged(table).sample_to_file("out.npy", N, 1, resume=True)
    idle = rigged(table, before_call=interrupt_at(0))
    assert idle.sample_to_file("out.npy", N, resume=True) == record
    assert_is_whole(table)


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source": weak_table(seed=1)}, "another source"),
        ({"seed": 0}, "seed 1, not 0"),
        ({"method": "single-elision"}, "method cavity, not single-elision"),
        ({"order": 1}, "order 2, not 1"),
        ({"n_shots": 999}, "shots 1000, not 999"),
        ({"source": weak_table().model("window", 2), "method": "auto"}, "cavity, not window"),
    ],
)
def test_a_resume_of_another_run_is_refused(table, change, message, finished):
    interrupted(table)
    if finished:
        rigged(table).sample_to_file("out.npy", N, resume=True)
    options = {"source": table, "seed": 1, "n_shots": N} | change
    n_shots, seed = options.pop("n_shots"), options.pop("seed")
    with pytest.raises(InputError, match=message):
        rigged(**options).sample_to_file("out.npy", n_shots, seed, resume=True)
    rigged(table).sample_to_file("out.npy", N, resume=True)
    assert_is_whole(table)


def test_nothing_is_overwritten_unasked(table):
    interrupted(table, seed=2)
    with pytest.raises(InputError, match="unfinished run"):
        rigged(table).sample_to_file("out.npy", N, 1)
    rigged(table).sample_to_file("out.npy", N, 1, overwrite=True)
    with pytest.raises(InputError, match="already exists"):
        rigged(table).sample_to_file("out.npy", N, 1)
    assert_is_whole(table)
    np.save("out.npy", 1 - np.load("out.npy"))
    with pytest.raises(InputError, match="has changed since"):
        rigged(table).sample_to_file("out.npy", N, 1, resume=True)
    Path("out.npy.record.json").unlink()
    with pytest.raises(InputError, match="has no record"):
        rigged(table).sample_to_file("out.npy", N, 1, resume=True)


def test_an_old_result_stays_until_the_new_one_is_whole(table):
    rigged(table).sample_to_file("out.npy", N, 2)
    old = result_bytes("out.npy")
    interrupted(table, overwrite=True)
    with pytest.raises(InputError, match="is not the unfinished run"):
        rigged(table).sample_to_file("out.npy", N, resume=True)
    assert result_bytes("out.npy") == old
    rigged(table).sample_to_file("out.npy", N, resume=True, overwrite=True)
    assert_is_whole(table)


def test_a_file_that_appears_during_the_run_is_kept(table):
    sampler = rigged(table, before_call=lambda call: Path("out.npy").write_text("mine"))
    with pytest.raises(InputError, match="already exists"):
        sampler.sample_to_file("out.npy", N, 1)
    assert Path("out.npy").read_text() == "mine"
    Path("out.npy").unlink()
    rigged(table, before_call=interrupt_at(0)).sample_to_file("out.npy", N, resume=True)
    assert_is_whole(table)


def test_other_files_in_the_folder_are_left(table):
    interrupted(table)
    (FOLDER / "notes").write_text("mine")
    rigged(table).sample_to_file("out.npy", N, resume=True)
    assert [file.name for file in FOLDER.iterdir()] == ["notes"]


@pytest.mark.parametrize("name", ["out.npy", "out.npz"])
@pytest.mark.parametrize("step", ["record", "rename", "clear"])
def test_a_crash_while_finishing_loses_nothing(table, monkeypatch, name, step):
    owner, function = {
        "record": (run, "write_record"),
        "rename": (Path, "replace"),
        "clear": (run.RunFolder, "clear"),
    }[step]
    original = getattr(owner, function)

    def crash(*arguments):
        if step == "record" or Path(f"{name}.record.json").exists():
            raise KeyboardInterrupt
        return original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, function, crash)
        rigged(table).sample_to_file(name, N, 1)
    rigged(table, before_call=interrupt_at(0)).sample_to_file(name, N, resume=True)
    assert np.array_equal(read_shots(name), rigged(table).sample(N, 1).bits)
    assert not Path(f"{name}.partial").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"processor": "second"}, "processor second instead of first"),
        ({"nudge": 0.05}, "a kernel that no longer gives the last stored shots"),
    ],
)
def test_a_changed_stream_keeps_the_shots_and_says_so(table, change, message):
    interrupted(table)
    changed = rigged(table, **change)
    with pytest.warns(RuntimeWarning, match=f"first 512 shots were kept.*{message}"):
        changed.sample_to_file("out.npy", N, resume=True)
    assert np.array_equal(np.load("out.npy")[:512], rigged(table).sample(512, 1).bits)
    assert np.array_equal(np.load("out.npy")[512:], changed.sample(N, 1).bits[512:])
    assert message in Record.load("out.npy").stream_changes[0]


def test_a_resume_keeps_the_backend_that_auto_would_no_longer_pick(command, table):
    interrupted(table)
    status, message = command("-n 1000 -o out.npy --resume --backend numba")
    assert (status, "backend numpy, not numba" in message) == (2, True)
    with pytest.raises(RuntimeWarning, match="block width 1024 instead of 128"):
        command("-n 1000 -o out.npy --resume --backend auto")


def test_a_run_whose_backend_is_gone_goes_on_with_another(table):
    class Failing(Coins):
        def draw(self, uniforms):
            if Path("out.b8.partial/run.shots").stat().st_size:
                raise KeyboardInterrupt
            return super().draw(uniforms)

    model = table.model("cavity", 2)
    with pytest.raises(KeyboardInterrupt):
        Sampler(model, backend=Failing(), threads=1).sample_to_file("out.b8", 5000, 1)
    with pytest.warns(RuntimeWarning, match="4,096 shots were kept.*instead of coins"):
        Sampler(model, threads=1).sample_to_file("out.b8", 5000, resume=True)


def test_a_resume_draws_from_the_stored_mixture(monkeypatch):
    monkeypatch.setattr(plan, "MAX_STORED_BYTES", 0)
    model = example_model("field-mixture", 2)
    interrupted(model, method="auto")
    other_split = example_model("field-mixture", 2, coupling=0.3)
    assert other_split.source_hash == model.source_hash
    rigged(other_split, "auto").sample_to_file("out.npy", N, resume=True)
    assert_is_whole(model, "auto")


def test_a_large_table_is_built_again_and_checked(table, monkeypatch):
    monkeypatch.setattr(plan, "MAX_STORED_BYTES", 100)
    interrupted(table)
    assert not (FOLDER / "run.model").exists()
    interrupted(table, resume=True, call=2)
    drifted = type(table)([table.arrays[0], table.arrays[1] + 1e-12], table.fingerprint())
    with pytest.warns(RuntimeWarning, match="a model that fails the run's checksum"):
        rigged(drifted).sample_to_file("out.npy", N, resume=True)


def test_a_mixture_that_cannot_be_saved_runs_and_resumes():
    model = Model("mixture", 2, Tilt(), "tilt")
    interrupted(model, method="auto")
    rigged(model, "auto").sample_to_file("out.npy", N, resume=True)
    assert_is_whole(model, "auto")


def damage(path, how, place=0.7):
    content = bytearray(path.read_bytes())
    at = int(place * (len(content) - 1))
    content[at] ^= 1
    path.write_bytes(content[:at] if how == "truncated" else content)
    if how == "deleted":
        path.unlink()


@pytest.mark.parametrize("how", ["truncated", "corrupted", "deleted"])
@pytest.mark.parametrize("name", ["run.shots", "run.model"])
def test_damage_to_an_unfinished_run_is_named_and_made_good(command, table, name, how):
    def full_disk(*_):
        raise OSError

    options = "-n 3000 -o out.npy --seed 1 --batch-size 1 --resume"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "write_record", full_disk)
        assert command(options)[0] == 2
    damage(FOLDER / name, how)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        status, message = command(options)
    assert (status, message.count("warning:")) == (0, 1)
    assert f"warning: {FOLDER / name}: " in message
    expected = Sampler(table, backend="numpy").sample(3000, 1)
    assert np.array_equal(np.load("out.npy"), expected.bits)
    assert Record.load("out.npy") == expected.record


@given(
    name=st.sampled_from(["run.json", "run.shots", "run.checkpoints", "run.model"]),
    how=st.sampled_from(["truncated", "corrupted", "deleted"]),
    place=st.floats(0, 1),
)
@pytest.mark.slow
def test_any_damage_gives_the_right_file_or_a_clear_error(name, how, place):
    table = weak_table()
    Path("out.npy").unlink(missing_ok=True)
    interrupted(table, overwrite=True)
    damage(FOLDER / name, how, place)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            record = rigged(table).sample_to_file("out.npy", N, 1, resume=True)
    except InputError as error:
        assert name == "run.json"
        assert name in str(error) and "--overwrite" in str(error)
    else:
        assert record == rigged(table).sample(N, 1).record
        assert_is_whole(table)


@pytest.mark.parametrize("name", ["out.npy", "out.b8.gz"])
def test_memory_does_not_grow_with_the_run(name):
    sampler = Sampler(weak_table(8), "cavity", 2, Coins(), threads=2)
    peaks = []
    for n_shots in (10**6, 5 * 10**6):
        tracemalloc.start()
        sampler.sample_to_file(name, n_shots, 1, overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 4e6
