import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bppr_jax as bppr
from bppr_jax.config.intake import prepare_job
from bppr_jax.config.joining import joined_job
from bppr_jax.config.outputs import with_link
from bppr_jax.config.presets import PRESETS
from bppr_jax.run.fitting.folds import fold_jobs
from bppr_jax.storage import checkpoint, matching, models
from tests.storage.helpers import LONG, assert_same_fit, mixed_data, small_data, watch_chunks
from tests.support import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::bppr_jax.ConvergenceWarning")

X, y = small_data()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.fixture(scope="module")
def total_chunks():
    with watch_chunks() as chunks:
        quick_fit(X, y, **LONG)
    return len(chunks)


def interrupt(at, *data, error=KeyboardInterrupt, **options):
    with watch_chunks(at, error), pytest.raises(error) as caught:
        quick_fit(*(data or (X, y)), **LONG | options)
    return caught.value


@pytest.mark.parametrize("at", [1, 2, 4, 7])
def test_the_same_call_picks_up_from_the_checkpoint(at, path, unbroken, total_chunks):
    assert f"saved in {path}" in interrupt(at, checkpoint=path).__notes__[0]
    with watch_chunks() as chunks:
        assert_same_fit(quick_fit(X, y, checkpoint=path, **LONG), unbroken)
    assert len(chunks) == total_chunks - (at - 1)


def test_without_a_checkpoint_the_same_call_picks_up_from_memory(unbroken, total_chunks):
    assert "kept in memory" in interrupt(4).__notes__[0]
    with watch_chunks() as chunks:
        quick_fit(X, y, seed=1, **LONG)
    assert chunks.count(0) >= LONG["num_chains"]
    interrupt(3)
    with watch_chunks() as chunks:
        assert_same_fit(quick_fit(X, y, **LONG), unbroken)
    assert len(chunks) == total_chunks - 5


def test_an_interrupted_resume_picks_up_too(unbroken):
    short = quick_fit(X, y, **LONG | {"num_samples": 500})
    with watch_chunks() as whole:
        short.resume(3500, progress_bar=False)
    with watch_chunks(4), pytest.raises(KeyboardInterrupt):
        short.resume(3500, progress_bar=False)
    with watch_chunks() as rest:
        assert_same_fit(short.resume(3500, progress_bar=False), unbroken)
    assert len(rest) == len(whole) - 3


def test_a_finished_checkpoint_returns_at_once_and_loads(path, unbroken):
    path.touch()  # as mktemp leaves it
    quick_fit(X, y, checkpoint=path, **LONG)
    before = path.stat()
    with watch_chunks() as chunks:
        assert_same_fit(quick_fit(X, y, checkpoint=str(path), **LONG), unbroken)
    assert not chunks
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (before.st_ino, before.st_mtime_ns)
    assert_same_fit(bppr.load(path), unbroken)


def test_raising_num_samples_continues_a_checkpoint(path, unbroken):
    quick_fit(X, y, checkpoint=path, **LONG | {"num_samples": 700})
    with watch_chunks() as chunks:
        assert_same_fit(quick_fit(X, y, checkpoint=path, **LONG), unbroken)
    assert min(chunks) > 0


def test_a_batch_shares_one_checkpoint(path, unbroken):
    pairs = [(X, y), mixed_data(rows=40)]
    options = LONG | {"progress_bar": False, "checkpoint": path}
    with watch_chunks(12), pytest.raises(KeyboardInterrupt):
        bppr.fit_batch(pairs, **options)
    with pytest.raises(ValueError, match="in data set 0, X differs"):
        bppr.fit_batch(pairs[::-1], **options)
    with pytest.raises(ValueError, match=r"holds 2 data set\(s\), not 1"):
        bppr.fit(X, y, **options)
    with pytest.raises(ValueError, match="batch of 2"):
        bppr.load(path)
    first, second = bppr.fit_batch(pairs, **options)
    assert_same_fit(first, unbroken)
    assert_same_fit(second, quick_fit(*pairs[1], **LONG))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": np.nextafter(X, 2)}, "X differs"),
        ({"X": X[:, :2]}, "X differs"),
        ({"X": dict(zip("abc", X.T, strict=True))}, "X differs"),
        ({"y": y[::-1]}, "y differs"),
        ({"y": y[:, None]}, "y differs"),
        ({"seed": 1}, "seed differs"),
        ({"preset": "paper"}, "preset is 'default', not 'paper'"),
        ({"num_chains": 3}, "num_chains is 2, not 3"),
        ({"num_warmup": 10}, "num_warmup is 2500, not 10"),
        ({"thinning": 50}, "thinning is 100, not 50"),
        ({"num_samples": 1000}, "raised but not lowered"),
        ({"prior": bppr.Prior(mean_ridges=2.5)}, "prior's mean_ridges"),
    ],
)
def test_another_fits_checkpoint_is_refused_and_left_intact(change, cause, path, unbroken):
    unbroken.save(path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=f"belongs to another fit.*{cause}.*left as it is"):
        quick_fit(**{"X": X, "y": y, "checkpoint": path} | LONG | change)
    assert path.read_bytes() == content


@pytest.mark.parametrize("change", [{"num_components": 1}, {"scale_outputs": True}])
def test_other_components_are_refused(change, path, mixed_fit):
    mixed_fit.save(path)
    with pytest.raises(ValueError, match="components differ"):
        quick_fit(*mixed_data(), checkpoint=path, **{"num_components": 2} | change)


CURVE_X, TIMES = np.random.default_rng(0).random((30, 2)), np.linspace(0, 1, 30)
CURVES = 2 + np.sin(4 * CURVE_X[:, :1] * TIMES) + CURVE_X[:, 1:] * TIMES**2


def noiseless_job(power=None, *, earlier=False, **options):
    """A job of exact curves. An `earlier` release kept no more components for such data."""
    with pytest.MonkeyPatch.context() as patch:
        if earlier:
            patch.setattr(
                "bppr_jax.data.response._with_finer_components", lambda _, encoding, Y: encoding
            )
        job = prepare_job(CURVE_X, CURVES, noise_sd=0, **options)
        return job if power is None else with_link(job, power)


@pytest.mark.parametrize(
    ("options", "power"),
    [
        ({}, None),
        ({"scale_outputs": True}, None),
        ({"transform": "log"}, None),
        ({"transform": "auto"}, 0.5),
    ],
)
def test_an_earlier_default_of_fewer_components_stands(options, power):
    old, new = noiseless_job(power, earlier=True, **options), noiseless_job(**options)
    count, runs = len(old.response.loadings), [models.Run(old, [])]
    assert count < len(new.response.loadings)
    assert not matching.differences(runs, [new])
    resumed = matching.continued(runs, [new])[0].job
    updated = joined_job(old, CURVE_X[:1] / 2, CURVES[:1], None, None)
    for job in (resumed, updated, *fold_jobs(old, np.arange(30) % 2)):
        assert len(job.response.loadings) == count


def test_components_that_either_call_chose_must_still_agree():
    old, new = noiseless_job(earlier=True), noiseless_job()
    directions, count = new.response.loadings.T, len(old.response.loadings)
    choices = [
        {"num_components": directions.shape[1] + 1},
        {"basis": directions[:, : count - 1]},
        {"basis": np.eye(30)[:, 1 : count + 1]},
        {"scale_outputs": True},
    ]
    pairs = [(noiseless_job(earlier=True, **choice), new) for choice in choices]
    pairs.append((noiseless_job(num_components=count), new))
    choices += [{"num_components": directions.shape[1]}, {"basis": directions}]
    pairs += [(old, noiseless_job(**choice)) for choice in choices]
    for stored, wanted in pairs:
        (reason,) = matching.differences([models.Run(stored, [])], [wanted])
        assert "components differ" in reason


def test_a_foreign_file_is_refused_and_left_intact(path):
    path.write_text("my thesis")
    with pytest.raises(ValueError, match="not a bppr_jax model or checkpoint"):
        quick_fit(X, y, checkpoint=path)
    assert path.read_text() == "my thesis"


def test_an_unfinished_checkpoint_is_not_a_model(path):
    interrupt(4, checkpoint=path)
    with pytest.raises(ValueError, match="unfinished fit"):
        bppr.load(path)


def test_a_path_that_cannot_be_written_is_refused_before_sampling(tmp_path):
    with watch_chunks() as chunks:
        with pytest.raises(FileNotFoundError, match="no folder"):
            quick_fit(X, y, checkpoint=tmp_path / "absent" / "run.ckpt")
        with pytest.raises(IsADirectoryError):
            quick_fit(X, y, checkpoint=tmp_path)
        with pytest.raises(TypeError, match="checkpoint must be the name of a file"):
            quick_fit(X, y, checkpoint=True)
    assert not chunks


def test_a_full_disk_costs_no_work(path, unbroken, total_chunks, monkeypatch):
    def full(*arguments):
        raise OSError("No space left on device.")

    monkeypatch.setattr(models, "write_atomically", full)
    with pytest.warns(UserWarning, match="checkpoint was not saved. No space"):
        assert "kept in memory" in interrupt(4, checkpoint=path).__notes__[0]
    with pytest.warns(UserWarning, match="not saved"), watch_chunks() as chunks:
        assert_same_fit(quick_fit(X, y, checkpoint=path, **LONG), unbroken)
    assert len(chunks) == total_chunks - 3


def test_an_error_saves_the_work_if_there_is_any(path):
    interrupt(1, error=MemoryError, checkpoint=path)
    assert not path.exists()
    interrupt(4, error=MemoryError, checkpoint=path)
    assert any(chain.sweep for chain in models.read_runs(path)[0].chains)


def test_the_wait_between_saves_grows_with_their_cost(path, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(checkpoint.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(checkpoint, "write_runs", lambda *_: now.__setitem__(0, now[0] + 4))
    file, saves = checkpoint.Checkpoint(path), 0
    while now[0] < 10_000:
        now[0] += 1
        saves += file.is_due and file.save([])
    assert 0.02 < 4 * saves / now[0] < 0.03


KILLED_RUN = """
import os, signal, sys
from bppr_jax import fit
from bppr_jax.run.engine import run
from bppr_jax.config.presets import PRESETS
from bppr_jax.storage import checkpoint
from helpers import LONG, small_data

path, moment = sys.argv[1:]
checkpoint.MIN_SECONDS = checkpoint.WAIT_RATIO = 0
run.REPORT_SECONDS = 0.01
replace, record, saves = os.replace, run.record_chunk, []

def die_at(now):
    if now == moment and saves:
        os.kill(os.getpid(), signal.SIGKILL)

def replace_or_die(source, target):
    if str(target) == path:
        die_at("writing")
        saves.append(target)
    replace(source, target)
    die_at("written")

def record_or_die(*arguments):
    die_at("sampling")
    return record(*arguments)

os.replace, run.record_chunk = replace_or_die, record_or_die
fit(*small_data(), checkpoint=path, progress_bar=False, **LONG | {"num_samples": 150_000})
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="SIGKILL")
def test_a_fit_killed_at_several_moments_gives_the_unbroken_draws(path):
    reached = [0]
    for moment in ("written", "sampling", "writing"):
        command = [sys.executable, "-c", KILLED_RUN, str(path.resolve()), moment]
        assert subprocess.run(command, cwd=Path(__file__).parent).returncode == -signal.SIGKILL
        (stored,) = models.read_runs(path)
        reached.append(sum(chain.sweep for chain in stored.chains))
        assert reached[-1] > reached[-2]
        assert not stored.finished
    options = LONG | {"num_samples": 150_000}
    assert_same_fit(quick_fit(X, y, checkpoint=path, **options), quick_fit(X, y, **options))


def test_what_a_call_left_to_the_preset_stays_as_it_was_after_an_upgrade(path, monkeypatch):
    short = PRESETS["paper"]._replace(num_chains=2, num_warmup=300, num_samples=40)
    monkeypatch.setitem(PRESETS, "paper", short)
    options = {"preset": "paper", "checkpoint": path, "progress_bar": False}
    first = bppr.fit(X, y, **options)
    monkeypatch.setitem(PRESETS, "paper", short._replace(num_chains=3, num_samples=20))
    assert_same_fit(bppr.fit(X, y, **options), first)
    with pytest.raises(ValueError, match="num_chains is 2, not 3"):
        bppr.fit(X, y, num_chains=3, **options)
