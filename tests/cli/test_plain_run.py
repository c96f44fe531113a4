import os
import random
import subprocess
import sys

import pytest
import typer.main

from mimc_vins.cli import commands
from mimc_vins.cli.app import app
from mimc_vins.cli.plain_run import OPTIONS, run_options

pytestmark = pytest.mark.skipif(os.name == "nt", reason="On Windows, Typer reads every command.")

VALUES = [
    "a",
    "é/b c",
    "~/x",
    " a ",
    "1",
    "2.5",
    "1e3",
    "-1",
    "nan",
    "truth",
    "Truth",
    "imu",
    "a=b",
    "--force",
    "",
    ".",
]
STRAYS = ["--help", "--", "-", "--forc", "--force=1", "--out=", "--out", "other", "--version"]


def test_it_has_all_the_options():
    parameters = typer.main.get_command(app).commands["run"].params
    flags = {flag: one.name for one in parameters for flag in one.opts if flag.startswith("-")}
    assert flags == {flag: option.parameter for flag, option in OPTIONS.items()}


def random_words(rng):
    groups = [["recording"]] * (rng.random() < 0.95) + [[rng.choice(STRAYS)]] * (rng.random() < 0.2)
    for flag in rng.choices(list(OPTIONS), k=rng.randrange(5)):
        value = rng.choice(VALUES)
        groups.append(rng.choice([[flag, value], [f"{flag}={value}"]]) if OPTIONS[flag].convert else [flag])
    rng.shuffle(groups)
    return ["run", *(word for group in groups for word in group)]


def test_what_it_accepts_is_what_typer_makes_of_it(monkeypatch):
    given, rng, command, changed = [], random.Random(0), typer.main.get_command(app), set()
    monkeypatch.setattr(commands, "run_recording", given.append)
    for words in (random_words(rng) for _ in range(1000)):
        if (options := run_options(words)) is not None:
            command.main(words, standalone_mode=False)
            assert options == given.pop(), words
            changed |= {flag for flag, option in OPTIONS.items() if options[option.parameter] != option.default}
    assert changed == set(OPTIONS)


def test_a_run_whose_output_is_closed_ends_quietly(recording, tmp_path):
    command = [sys.executable, "-m", "mimc_vins", "run", recording, "--out", tmp_path, "--start=truth", "--to=2"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.close()
        assert "Error" not in process.stderr.read()
    assert process.returncode == 1 and (tmp_path / "summary.json").exists()
