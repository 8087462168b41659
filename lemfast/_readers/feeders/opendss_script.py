"""Feeds a script to OpenDSS line by line.

That finds files as Windows would, names the line of an error, and leaves out what only shows or writes.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lemfast._errors import InputError
from lemfast._readers.feeders.network import MAX_FEEDER_BYTES
from lemfast._readers.text import decode, read_bytes

_OUTPUT = re.compile(
    "show|plot|export.*|save|dump|help|about|panel|visualize|fileedit|formedit|alignfile|doscmd|summary|"
    "di_plot|comparecases|yearlycurves|top|vdiff|distribute|estimate|cvrtloadshapes|rephase|comhelp|"
    "(add|clear)busmarkers?|connect|disconnect|gis.*|uuids|quit|exit"
)
_VALUE = r"""("[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}"']+)"""
_DATA_FILE = re.compile(rf"\b((?:csv|sng|dbl|pqcsv)?file\s*=\s*){_VALUE}", re.I)
_DATA_PATH = re.compile(rf"\bdatap\w*\s*=\s*{_VALUE}", re.I)
_MAX_DEPTH = 30


class Runner:
    def __init__(self, dss: Any, encoding: str | None) -> None:
        self._dss, self._encoding, self._folder = dss, encoding, Path()
        self._commands = [dss.Executive.Command(n + 1).lower() for n in range(dss.Executive.NumCommands())]
        self.notes: list[str] = []
        self.states_default_rating = self.states_upper_voltage = False
        for allow in (dss.Basic.AllowEditor, dss.Basic.AllowForms, dss.Basic.AllowDOScmd):
            allow(False)
        dss.Basic.DataPath(str(Path.cwd()))

    def run(self, path: Path) -> None:
        self._run_file(path, ())
        if not self._dss.Basic.NumCircuits():
            raise InputError(f"{path} defines no circuit. Give the master file, which has `New Circuit`.")
        self._solve()
        if not self._dss.Solution.Converged():
            raise InputError(f"{path}: OpenDSS's power flow does not converge, so the taps are not known.")

    def _run_file(self, path: Path, callers: tuple[Path, ...]) -> None:
        if path.resolve() in callers or len(callers) > _MAX_DEPTH:
            raise InputError(f"{path} redirects to itself. Remove that line.")
        self._folder = path.parent
        text = decode(read_bytes(path, MAX_FEEDER_BYTES), str(path), self._encoding)[0]
        for number, line in _statements(text):
            try:
                self._run_line(line, (*callers, path.resolve()))
            except (self._dss.DSSException, FileNotFoundError) as error:
                reason = " ".join(str(error).split())[:300]
                raise InputError(f"{path} line {number}: {reason} The line is: {line[:100]}") from None

    def _run_line(self, line: str, callers: tuple[Path, ...]) -> None:
        command, rest = self._split(line)
        self.states_default_rating |= bool(re.search(r"normamps\s*=\s*400\b", line, re.I))
        self.states_upper_voltage |= bool(re.search(r"^[^!/]*\bnormvma\w*\s*=", line, re.I))
        if command in ("redirect", "compile"):
            folder = self._folder
            self._run_file(self._find(_argument(rest), ".dss"), callers)
            self._folder = folder if command == "redirect" else self._folder
        elif command in ("buscoords", "latlongcoords"):
            self._place_buses(command, _argument(rest))
        elif command == "cd":
            self._change_folder(_argument(rest))
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve":
                self._solve()
        elif not _OUTPUT.fullmatch(command):
            line = _DATA_FILE.sub(lambda found: f'{found[1]}"{self._find(_argument(found[2]))}"', line)
            self._dss.Text.Command(line)

    def _split(self, line: str) -> tuple[str, str]:
        """The command's full name, since any start of it will do, and what follows."""
        if not (found := re.match(r"([a-z_]+)(?![\w.]|\s*=)[\s,]*", line, re.I)):
            return "", line
        word = found[1].lower()
        names = (
            [word] if word in self._commands else [name for name in self._commands if name.startswith(word)]
        )
        return (names or [word])[0], line[found.end() :]

    def _set(self, options: str) -> None:
        if found := _DATA_PATH.search(options):
            self._change_folder(_argument(found[1]))
        if options := _DATA_PATH.sub("", options).strip():
            self._dss.Text.Command(f"set {options}")

    def _solve(self) -> None:
        """A snapshot, whatever the script's mode: the study supplies the time series."""
        solution = self._dss.Solution
        if solution.Mode() != 0:
            self._dss.Text.Command("set mode=snapshot")
        solution.MaxControlIterations(max(solution.MaxControlIterations(), 200))
        solution.MaxIterations(max(solution.MaxIterations(), 100))
        solution.Solve()

    def _place_buses(self, command: str, name: str) -> None:
        try:
            self._dss.Text.Command(f'{command} "{self._find(name)}"')
        except (self._dss.DSSException, FileNotFoundError):
            self.notes.append(f"The coordinates in {name} are missing or unreadable, and are left out.")

    def _change_folder(self, name: str) -> None:
        try:
            self._folder = self._find(name)
        except FileNotFoundError:
            self.notes.append(f"The folder {name} does not exist; files are looked for beside the script.")

    def _find(self, name: str, suffix: str = "") -> Path:
        """Scripts are mostly written on Windows, with backslashes and in any letter case."""
        path = self._folder
        for part in Path(name.replace("\\", "/")).parts:
            if not (path / part).exists():
                spellings = part.lower(), part.lower() + suffix
                others = sorted(path.iterdir()) if path.is_dir() else []
                part = next((other.name for other in others if other.name.lower() in spellings), "")
            if not part:
                raise FileNotFoundError(f"there is no file {name} in {self._folder}.")
            path /= part
        return path


def _argument(text: str) -> str:
    found = re.match(rf"(?:\w+\s*=\s*)?{_VALUE}", text)
    value = found[1] if found else ""
    return value[1:-1].strip() if value.startswith(tuple("\"'([{")) else value


def _statements(text: str) -> Iterator[tuple[int, str]]:
    in_block = False
    for number, line in enumerate(text.split("\n"), 1):
        in_block |= line.lstrip().startswith("/*")
        if in_block:
            in_block = "*/" not in line
        elif code := re.sub(r"""("[^"]*"|'[^']*')|(?:!|//).*""", r"\1", line).strip():
            yield number, code
