import io
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bppr_jax as bppr
from bppr_jax.cli import app
from bppr_jax.cli.files import read_table
from tests.storage.helpers import assert_same_fit, mixed_data, watch_chunks
from tests.support import quick_fit

QUICK = "--num-chains 2 --num-warmup 1000 --num-samples 1000 --thinning 50"
FIT = f"fit data.csv --target a --drop b,a+b {QUICK}"


def table(seed=0, rows=48):
    return pd.concat(mixed_data(seed, rows), axis=1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    table().to_csv("data.csv", index=False)
    return tmp_path


@pytest.fixture(scope="module")
def library_fit():
    X, y = mixed_data()
    return quick_fit(X, y["a"])


@pytest.fixture
def model(library_fit):
    library_fit.save("model.nc")
    return library_fit


def run(command, *more, code=0):
    result = CliRunner().invoke(app, [*command.split(), *more], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def read_output(text):
    return pd.read_csv(io.StringIO(text), dtype=str).map(float)


def checkpoints(folder):
    return list(folder.rglob("*.ckpt"))


def test_fit_without_out_only_prints_the_summary(library_fit, folder):
    result = run(FIT)
    assert result.stdout == f"{library_fit}\n"
    assert "100%" in result.stderr
    assert os.listdir() == ["data.csv"]
    assert not checkpoints(folder)


def test_fit_saves_the_model_that_the_library_gives(library_fit):
    assert "100%" not in run(f"{FIT} --out model.nc --quiet").stderr
    np.testing.assert_array_equal(
        bppr.load("model.nc").predict(table(1)), library_fit.predict(table(1))
    )
    assert sorted(os.listdir()) == ["data.csv", "model.nc"]


def test_predict_writes_means_and_intervals(model):
    new = table(1, 7)
    new[new.columns[::-1]].to_csv("new.csv", index=False)
    output = read_output(run("predict model.nc new.csv").stdout)
    assert list(output) == ["mean", "lower", "upper"]
    np.testing.assert_array_equal(output.T, [model.predict(new), *model.predict_interval(new)])

    assert not run("predict model.nc new.csv --prob 0.5 --no-noise --out out.csv").stdout
    bounds = read_table("out.csv")[["lower", "upper"]].T
    np.testing.assert_array_equal(bounds, model.predict_interval(new, 0.5, noise=False))


def test_predict_takes_a_file_with_no_rows(model):
    table()[:0].to_csv("new.csv", index=False)
    assert run("predict model.nc new.csv").stdout == "mean,lower,upper\n"


@pytest.mark.parametrize(
    ("writing", "flags"),
    [
        ({"sep": ";", "decimal": ",", "encoding": "utf-16", "lineterminator": "\r\n"}, ""),
        ({"sep": "\t", "encoding": "gb18030"}, "--encoding gb18030 --delimiter tab --decimal ."),
    ],
)
def test_a_spreadsheets_file_gives_the_clean_result(model, writing, flags):
    table().to_csv("other.csv", index=False, **writing)
    assert run(f"{FIT} {flags}".replace("data.csv", "other.csv")).stdout == f"{model}\n"
    clean = run("predict model.nc data.csv").stdout
    assert run(f"predict model.nc other.csv {flags}").stdout == clean


def test_several_targets_and_names_that_look_like_formulas():
    table().rename(columns={"a": "=1+1", "b": "b, in m"}).to_csv("data.csv", index=False)
    flags = f"--out model.nc --drop a+b --scale-outputs --num-components 1.0 {QUICK}"
    run(f"fit data.csv --categorical batch {flags} --target =1+1 --target", "b, in m")
    fit, output = bppr.load("model.nc"), read_output(run("predict model.nc data.csv").stdout)
    assert fit.num_components == 2
    assert list(output)[::3] == ["'=1+1_mean", "b, in m_mean"]
    np.testing.assert_array_equal(output.iloc[:, ::3], fit.predict(table()))
    np.testing.assert_array_equal(output.iloc[:, 2::3], fit.predict_interval(table())[1])


def test_several_files_run_as_a_batch(library_fit):
    table(1, 40).to_csv("more.v2.csv.gz", index=False)
    result = run(f"{FIT} more.v2.csv.gz --out models")
    assert result.stdout.startswith(f"data.csv\n{library_fit}\n\nmore.v2.csv.gz\n")
    assert sorted(os.listdir("models")) == ["data.nc", "more.v2.nc"]
    assert_same_fit(bppr.load("models/data.nc"), library_fit)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv --target a", "absent.csv: cannot be read"),
        ("fit data.csv --target A", "no column 'A' for --target. The columns are 'größe'"),
        (f"{FIT} --drop z", "no column 'z' for --drop"),
        (f"{FIT} --drop größe,colour,coated,batch,fixed", "no column is left"),
        ("fit data.csv --target colour", "data.csv: y column 'colour' has '.*' in line 2"),
        (f"{FIT} gap.csv", "gap.csv: X column 'größe' has a missing value .* line 5"),
        (f"{FIT} --preset best", "Error: preset must be one of"),
        (f"{FIT} --num-chains 0", "at least 1"),
        (f"{FIT} --num-components most", "a count such as 5"),
        (f"{FIT} --out absent/model.nc", "no folder"),
        (f"{FIT} --out data.csv", "would overwrite data.csv"),
        (f"{FIT} gap.csv --out model.nc", "--out is a folder"),
        (f"{FIT} ./data.csv --out models", "would share a model file"),
        (f"{FIT} --checkpoint data.csv", "not a bppr_jax model"),
        (f"{FIT} --checkpoint model.nc --seed 1", "belongs to another fit"),
        ("predict data.csv model.nc", "data.csv is not a bppr_jax model"),
        ("predict absent.nc data.csv", "absent.nc: No such file"),
        ("predict model.nc gap.csv", "gap.csv: .* line 5"),
        ("predict model.nc data.csv --prob 95", "between 0 and 1"),
        ("predict model.nc data.csv --out model.nc", "would overwrite model.nc"),
        ("report data.csv", "not a bppr_jax model"),
        ("report model.nc --out data.csv", "no folder"),
        (f"{FIT} --weights w", "no column 'w' for --weights"),
        (f"{FIT} --noise-sd -1", "noise_sd cannot be negative"),
        (f"{FIT} --preset paper --background yes", "--background true.*--preset paper"),
        ("suggest model.nc --bounds 0-1", "like 0:1"),
        ("suggest model.nc --bounds size=0:1", "no input named 'size'"),
        ("suggest model.nc --candidates gap.csv", "gap.csv: .* line 5"),
        ("demo --seed -1", "seed must be at least 0"),
    ],
)
def test_errors_are_messages_and_come_before_any_sampling(model, command, message):
    gap = table()
    gap.loc[3, "größe"] = np.nan
    gap.to_csv("gap.csv", index=False)
    with watch_chunks() as chunks:
        result = run(command, code=1)
    assert re.search(message, result.stderr)
    assert not result.stdout
    assert not chunks


def test_warnings_are_plain_lines_that_name_flags():
    result = run("fit data.csv --target a -q --num-chains 2 --num-warmup 0 --num-samples 5")
    assert re.fullmatch(r"Warning: Run more: [^\n]*\n", result.stderr)
    result = run(
        "fit data.csv --target a -q --num-chains 2 --num-warmup 0 --num-samples 40 --background no"
    )
    assert re.search("--num-warmup 8000|--preset thorough", result.stderr)
    assert "num_" not in result.stderr and "=" not in result.stderr


@pytest.mark.parametrize("out", ["", "--out model.nc"])
def test_after_ctrl_c_the_same_command_picks_up(library_fit, folder, out):
    with watch_chunks(stop_at=2):
        assert "same command picks up" in run(f"{FIT} {out}", code=130).stderr
    run(f"{FIT} {out} --seed 1")
    assert len(checkpoints(folder)) == 1
    result = run(f"{FIT} {out}")
    assert "Picking up from" in result.stderr
    assert result.stdout == f"{library_fit}\n"
    assert not checkpoints(folder)


def test_a_named_checkpoint_is_kept(library_fit):
    run(f"{FIT} --checkpoint run.ckpt")
    assert_same_fit(bppr.load("run.ckpt"), library_fit)


def test_report_prints_the_summary_the_diagnosis_and_the_inputs(model):
    text = run("report model.nc --no-validate").stdout
    assert text.startswith("Held-out accuracy\nIt was not measured") and f"\n{model}\n" in text
    assert "R-hat" in text
    assert re.search(r"sobol_total\ncolour +1.000", text)
    assert sorted(os.listdir()) == ["data.csv", "model.nc"]


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    ("targets", "figures"),
    [
        ("a", {"ale"}),
        pytest.param(["a", "b"], {"ale_0", "ale_1", "basis"}, marks=pytest.mark.slow),
        pytest.param("fixed", {"ale"}, marks=pytest.mark.slow),
    ],
)
def test_report_writes_figures(targets, figures):
    quick_fit(mixed_data()[0], table()[targets]).save("model.nc")
    text = run("report model.nc --out report --no-validate").stdout
    assert Path("report/report.txt").read_text(encoding="utf-8") == text
    images = {path.stem: path.read_bytes() for path in Path("report").glob("*.png")}
    assert set(images) == {"trace", "predicted", "residuals", "sobol", "ridges"} | figures
    assert all(image.startswith(b"\x89PNG") for image in images.values())


@pytest.mark.parametrize(
    "command", ["", "demo", "design", "fit", "predict", "report", "suggest", "validate"]
)
def test_help(command):
    assert "Options:" in run(f"{command} --help").stdout


def test_usage_errors_and_version():
    assert "--target" in run("fit data.csv", code=2).stderr
    assert run("--version").stdout == f"bppr_jax {bppr.__version__}\n"


@pytest.mark.slow
def test_demo_prints_scores_like_the_papers():
    result = run("demo")
    output = result.stdout
    assert "Warning" not in result.stderr
    assert re.search(r"preset +default", output)
    rmse, sigma, coverage = (
        float(re.search(rf"{label} +([\d.]+)", output)[1])
        for label in ("against f", "mean of sigma", "intervals")
    )
    assert rmse < 0.55
    assert 0.85 < sigma < 1.2
    assert 0.92 < coverage < 0.98


@pytest.mark.parametrize("user_has_one", [False, True])
def test_the_compilation_cache_is_the_users_or_else_ours(folder, user_has_one):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    chosen = {"JAX_COMPILATION_CACHE_DIR": str(folder / "own")} if user_has_one else {}
    script = (
        "import sys, jax, bppr_jax.cli\n"
        "show = lambda: print(jax.config.jax_compilation_cache_dir)\n"
        "assert not {'pandas', 'xarray', 'h5netcdf', 'matplotlib'} & set(sys.modules)\n"
        "show(); bppr_jax.cli.use_compilation_cache(); show()"
    )
    output = subprocess.check_output([sys.executable, "-c", script], env=environment | chosen)
    expected = (
        [folder / "own"] * 2 if user_has_one else [None, folder / "cache" / "bppr_jax" / "compiled"]
    )
    assert output.decode().splitlines() == list(map(str, expected))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_stops_the_process_and_keeps_the_work(folder, number, code):
    command = [sys.executable, "-m", "bppr_jax", *FIT.split(), "-q", "--num-warmup", "1000000000"]
    # In a shell's background job SIGINT is ignored, and the child would inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, previous)
    with process:
        try:
            while not checkpoints(folder) and process.poll() is None:
                time.sleep(0.1)
            process.send_signal(number)
            errors = process.communicate(timeout=300)[1]
        finally:
            process.kill()
    assert process.returncode == code
    assert errors == (
        f"Interrupted. The work so far is saved in {checkpoints(folder)[0]}. "
        "The same command picks up from there.\n"
    )


def test_a_workbook_with_several_sheets(model):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("book.xlsx") as book:
        table(1).to_excel(book, sheet_name="old")
        table(2).round(6).to_excel(book, sheet_name="new", startrow=2)
    assert "--sheet" in run("predict model.nc book.xlsx", code=1).stderr
    output = read_output(run("predict model.nc book.xlsx --sheet new --header 3").stdout)
    np.testing.assert_allclose(output["mean"], model.predict(table(2).round(6)))


def test_categories_stay_as_they_were_typed():
    data = table()[["a"]].assign(v=["1.1", "1.10", "1.2"] * 16)
    data.assign(a=np.arange(48) % 3 + data["a"] / 1000).to_csv("data.csv", index=False)
    assert (
        "v (3 levels)" in run(f"fit data.csv --target a --categorical v --out m.nc {QUICK}").stdout
    )
    Path("new.csv").write_text("v\n1.10\n")
    assert read_output(run("predict m.nc new.csv").stdout)["mean"][0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("flag", "name"),
    [("--weights w", "weights"), ("--noise-sd w", "noise_sd"), ("--noise-sd 0.1", "")],
)
def test_weights_and_known_noise_come_from_a_column_or_a_number(flag, name):
    (X, y), w = mixed_data(), np.arange(48) % 4 / 8 + 0.125
    table().assign(**{"w": w} if name else {}).to_csv("data.csv", index=False)
    options = {name: w} if name else {"noise_sd": 0.1}
    run(f"{FIT} {flag} --out model.nc")
    fit = quick_fit(X, y["a"], **options)
    assert_same_fit(bppr.load("model.nc"), fit)
    output = read_output(run(f"predict model.nc data.csv {flag}").stdout)
    np.testing.assert_array_equal(output["upper"], fit.predict_interval(X, **options)[1])


def test_two_classes_get_a_probability_with_its_interval():
    data = table()[["größe"]].assign(kind=np.where(table()["größe"] > 0.5, "big", "small"))
    data.to_csv("data.csv", index=False)
    result = run(f"fit data.csv --target kind --likelihood bernoulli --out model.nc {QUICK}")
    output = read_output(run("predict model.nc data.csv").stdout)
    assert "probability of 'small'" in result.stdout and (output["lower"] % 1 > 0).any()
    assert np.mean((output["mean"] > 0.5) == (data["kind"] == "small")) > 0.9


def test_a_report_lists_outliers():
    table().assign(a=table()["a"] + 9 * (np.arange(48) == 7)).to_csv("data.csv", index=False)
    run(f"{FIT} --likelihood student --background no --out model.nc")
    assert re.search(
        r"outlier.*\n.*weight.*\nrow *\n7 ", run("report model.nc --no-validate").stdout
    )


def test_suggest_writes_the_librarys_runs(model):
    run("suggest model.nc --count 3 --bounds 0:9 --bounds größe=0.2:0.4 --out runs.csv")
    runs, expected = read_table("runs.csv"), model.suggest(3, bounds={"größe": (0.2, 0.4)})
    assert runs.astype(str).values.tolist() == expected.astype(str).values.tolist()
    best = pd.read_csv(
        io.StringIO(run("suggest model.nc --goal maximize --candidates data.csv").stdout)
    )
    assert best["colour"].tolist() == ["red"] and list(best) == list(table())
