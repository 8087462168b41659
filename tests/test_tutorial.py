"""The tutorial's files are saved and its commands run, as they stand on the page."""

import re
import shlex
from pathlib import Path

import pytest
from run.conftest import cli  # noqa: F401

import lemfast

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
BLOCK = re.compile(r"(?:Save as `(.+?)`:\n\n)?```(\w+)\n((?s:.*?))```")
NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?")


def words_and_numbers(line):
    return NUMBER.sub("#", line).split(), [float(text.replace(",", "")) for text in NUMBER.findall(line)]


def test_the_tutorial_runs_and_prints_what_it_shows(cli, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(tmp_path)
    printed, compared = [], 0
    for name, language, text in BLOCK.findall(PAGE.read_text(encoding="utf-8")):
        if name:
            Path(name).write_text(text)
        elif language == "python":
            exec(text, {})
        elif language == "sh":
            printed = []
            for command in text.replace("\\\n", "").splitlines():
                done = cli(*shlex.split(command)[1:])
                assert done.code == 0, f"{command}: {done.err}"
                printed += map(words_and_numbers, done.out.splitlines())
        else:
            for words, numbers in map(words_and_numbers, text.splitlines()):
                assert (words, pytest.approx(numbers, rel=0.01, abs=0.002)) in printed
                compared += 1
    assert compared > 10

    assert lemfast.open("values.h5").values.set_index("bus")["system_value"].idxmax() == "cannery"
    best = lemfast.open("sites.h5").summary.nsmallest(1, "system_cost").iloc[0]
    assert (best["battery.buses"], best["market.design"]) == ('["cannery"]', "lem")
    assert Path("value-map.pdf").read_bytes().startswith(b"%PDF")
