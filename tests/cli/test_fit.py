import html

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import popbias_gym
from popbias_gym.cli import app
from popbias_gym.envs.recording import RecordSlates

NAMES = ["=cmd()", "<b>$x^$", "007", "NA", "plain"]


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    env = RecordSlates(gym.make("PopularityBias-v0", scenario="confounded", n_items=5))
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("logs") / "shop.csv"
    for seed in range(6):
        env.reset(seed=seed)
        for _ in range(150):
            env.step(rng.permutation(5)[:3])
    named = env.log.assign(item=np.array(NAMES)[env.log.item])
    named.rename(columns={"item": "thing"}).to_csv(path, index=False)
    return path


def test_a_fit_is_printed_saved_and_benchmarked(log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = ["--features", "quality_0,quality_1", "--markets-without-popularity", "5"]
    result = run("fit", log, "--columns", "item=thing", *options)
    expected = popbias_gym.fit(
        log, ["quality_0", "quality_1"], columns={"item": "thing"}, markets_without_popularity=[5]
    )
    assert result.exit_code == 0
    assert f"{expected.log_likelihood:,.3f}" in result.stdout
    assert f"{expected.held_out.loss_without_popularity:.4f} without popularity" in result.stdout

    folder = tmp_path / "results" / "fit-shop"
    saved = pd.read_csv(folder / "parameters.csv")
    assert saved.estimate.to_numpy() == pytest.approx(expected.parameters.estimate)
    assert "'=cmd()," in (folder / "items.csv").read_text()
    page = (folder / "report.html").read_text("utf-8")
    assert "&lt;b&gt;$x^$" in page
    assert "<b>" not in page
    assert result.stdout.startswith(expected.sentence)
    assert page.index(html.escape(expected.sentence[:40])) < page.index("<figure>")
    assert page.count("data:image/png") == 3

    ran = run(
        "benchmark",
        "--world",
        folder / "world.npz",
        "--rankers=random",
        "--seeds=1",
        "--horizon=50",
    )
    assert ran.exit_code == 0
    assert "level of utility" in ran.stdout


def test_switches_reach_a_fit_that_replaces_the_last(log, tmp_path):
    switches = ["--no-popularity", "--no-item-effects", "--position-bias=log", f"--out={tmp_path}"]
    assert run("fit", log, "--columns=item=thing", f"--out={tmp_path}").exit_code == 0
    assert run("fit", log, "--columns=item=1,market=market", *switches).exit_code == 0
    assert pd.read_csv(tmp_path / "parameters.csv").name.tolist() == ["decay", "level"]


def test_the_model_s_options_reach_the_fit_the_page_and_the_world(log, tmp_path):
    options = [
        "--choice=cascade",
        "--popularity-growth=log",
        "--popularity-half-life=40",
        "--ageing",
    ]
    result = run("fit", log, "--columns=item=thing", f"--out={tmp_path}", *options)
    world = popbias_gym.World.load(tmp_path / "world.npz")
    assert (world.choice, world.increments.growth) == ("cascade", "log")
    assert world.popularity_half_life == 40
    for text in (result.stdout, html.unescape((tmp_path / "report.html").read_text("utf-8"))):
        assert "logarithmic, fading (this fit)" in text
        assert "since an item was first shown" in text
        assert "'thing'" in text


def test_a_log_too_small_to_tell_anything_says_so(fixtures, tmp_path):
    result = run("fit", fixtures / "slate_log.csv", "--features=price", "--out", tmp_path)
    assert result.exit_code == 0
    assert "Warning: " in result.stderr
    for text in (result.stdout, (tmp_path / "report.html").read_text("utf-8")):
        assert "not identified" in text
        assert "too short to hold any rounds out" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--columns item=NAME"),
        (["--popularity-half-life", "soon"], "not a length of time"),
        (["--columns", "thing"], "write ROLE=NAME"),
        (["--columns", "item=thing,market="], "add a market column"),
        (["--columns", "item=thing", "--position-bias", "steep"], "unknown position bias"),
    ],
)
def test_bad_input_gets_a_message_and_writes_nothing(log, tmp_path, arguments, message):
    result = run("fit", log, "--out", tmp_path / "out", *arguments)
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_nothing_else_is_overwritten(log, tmp_path):
    (tmp_path / "items.csv").write_bytes(log.read_bytes())
    assert "would overwrite" in run("fit", tmp_path / "items.csv", "--out", tmp_path).stderr
    assert "is a file" in run("fit", log, "--out", log).stderr


@pytest.mark.parametrize("name", ["parameters.csv", "items.csv", "world.npz", "report.html"])
def test_a_users_own_file_of_a_result_s_name_is_kept(log, tmp_path, name):
    (tmp_path / name).write_text("mine")
    result = run("fit", log, "--columns=item=thing", "--out", tmp_path)
    assert f"{name}, which is not a fit's" in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
