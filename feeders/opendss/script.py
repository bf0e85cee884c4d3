"""Stage a user's script as one flat list of commands that only builds the circuit.

OpenDSS still parses every command. This module only follows includes, finds files whatever their
letter case, and leaves out what would report, write, or run a simulation of the script's own.
"""

import codecs
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from feeders.errors import FeederError
from feeders.opendss.engine import properties, vocabulary

DATA_FOLDER = "replay-data"
MAX_FILE_BYTES = 500_000_000
MAX_DEPTH = 50  # of includes within includes
MAX_REPEATS, MAX_REPEATED_BYTES = 2000, 10_000_000  # of includes of a file that has been read already

# fmt: off
_REPORTS = frozenset({
    "show", "export", "save", "plot", "dump", "help", "summary", "visualize", "fileedit", "formedit",
    "panel", "about", "closedi", "di_plot", "comparecases", "yearlycurves", "top", "get", "?", "quit",
    "doscmd", "alignfile", "vdiff", "distribute", "addbusmarker", "clearbusmarkers", "totals",
    "exportoverloads", "exportvviolations", "comhelp", "cvrtloadshapes", "voltages", "currents", "powers",
    "seqvoltages", "seqcurrents", "seqpowers", "losses", "phaselosses", "cktlosses", "puvoltages",
    "uuids", "connect", "disconnect", "wait", "abort", "rephase",
})
_RUN_OPTIONS = frozenset({
    "mode", "number", "stepsize", "h", "hour", "sec", "time", "totaltime", "casename", "editor",
    "demandinterval", "diverbose", "overloadreport", "voltexceptionreport", "showexport", "showreports",
    "tracecontrol", "log", "querylog", "recorder", "datapath", "parallel", "cpu", "activeactor",
})
# fmt: on
_COORDINATES = frozenset({"buscoords", "latlongcoords"})
_VALUE = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,=]+"""
_ARGUMENT = re.compile(rf"(?:([^\s,=\"'(\[{{]+)\s*=\s*)?({_VALUE})")
_CODE = re.compile(r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|[^!/]+?|/(?!/))*""")
_ARRAY_FILE = re.compile(
    r"""(?P<opening>[(\[{"']\s*)(?P<key>[fsd][a-z]*)\s*=\s*"""
    r"""(?P<name>"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|[^\s,)\]}"']+)""",
    re.IGNORECASE,
)
_OBJECT = re.compile(r"""(?:[a-z]+[\s,]+(?:[a-z]+\s*=\s*)?)?["']?(?P<kind>[a-z]\w*)\.""", re.IGNORECASE)
_CURVES = frozenset({"loadshape", "tshape", "priceshape", "xycurve", "growthshape", "spectrum"})
_NATIVE_CODE = re.compile(r"""\b(userm\w*|shaftm\w*|dynadl\w*)\s*=\s*(?!none\b|""|'')\S""", re.IGNORECASE)


@dataclass(frozen=True)
class Command:
    """One line for OpenDSS, and where it came from."""

    text: str
    origin: str
    optional: bool = False  # if OpenDSS rejects it, the circuit is still whole
    as_written: str | None = None  # where `text` differs in more than the names of files


@dataclass
class Script:
    """A staged script. Its commands name `data_files` by relative path."""

    commands: list[Command] = field(default_factory=list)
    data_files: dict[str, bytes] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    mode: str = ""  # the last of "yearly", "daily" and "duty" that the script asked for

    @property
    def mode_line(self) -> list[str]:
        """What a flat copy of the script must end with, to ask for the same mode."""
        return [f"Set mode={self.mode}"] if self.mode else []


def stage(master: Path) -> Script:
    """Read `master` and all that it includes, changing nothing on disk."""
    stager = _Stager(master.parent)
    stager.include(master)
    if stager.skipped:
        listed = ", ".join(f"{verb} ({count})" for verb, count in stager.skipped.items())
        stager.script.notes.append(f"Left out what only reports or sets up a simulation run: {listed}.")
    return stager.script


def decode(content: bytes) -> str:
    """Text from a file saved as UTF-8, UTF-16 or Windows-1252."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def find_file(folder: Path, name: str) -> Path | None:
    """Resolve `name` as Windows would: either slash, any letter case."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        if (path / part).exists():
            path = path / part
            continue
        entries = sorted(path.iterdir()) if path.is_dir() else []
        matches = [entry for entry in entries if entry.name.lower() == part.lower()]
        if not matches:
            return None
        path = matches[0]
    return path.resolve()


def _unquote(value: str) -> str:
    return value[1:-1].strip() if value[0] in "\"'([{" else value


def _expand(word: str, names: tuple[str, ...]) -> str:
    word = word.lower()
    return word if word in names else next((name for name in names if name.startswith(word)), word)


class _Stager:
    def __init__(self, folder: Path) -> None:
        self.script = Script()
        self.skipped: Counter[str] = Counter()
        self.folder = folder
        self.open_files: list[Path] = []
        self.variables: dict[str, str] = {}
        self.staged: dict[Path, str] = {}
        self.kind = ""  # the class that a continuation line edits
        self.snapshot = True  # whether a Solve would now be one
        self.seen: set[Path] = set()
        self.repeats = self.repeated_bytes = 0

    def include(self, path: Path) -> None:
        if path in self.open_files:
            raise FeederError(f"{path} includes itself. Remove the circular Redirect or Compile.")
        if len(self.open_files) >= MAX_DEPTH:
            raise FeederError(
                f"{path} is included over {MAX_DEPTH} files deep, the limit. Flatten the script."
            )
        content = self._read(path)
        if path in self.seen:
            self.repeats, self.repeated_bytes = self.repeats + 1, self.repeated_bytes + len(content)
        if self.repeats > MAX_REPEATS or self.repeated_bytes > MAX_REPEATED_BYTES:
            raise FeederError(
                f"{path} is included again and again. The limit is {MAX_REPEATS:,} repeats, or "
                f"{MAX_REPEATED_BYTES // 10**6} MB of them. Include each file once."
            )
        self.seen.add(path)
        self.open_files.append(path)
        self.folder = path.parent
        in_comment = False
        for number, raw in enumerate(re.split(r"\r\n|\r|\n", decode(content)), start=1):
            line = raw.strip(" \t\x1a\xa0\ufeff")
            in_comment = in_comment or line.startswith("/*")
            if in_comment:
                in_comment = "*/" not in line
                continue
            if ("!" in line or "//" in line) and (code := _CODE.match(line)):
                line = code.group().rstrip()
            if line:
                self._take(line, f"{path}, line {number}")
        self.open_files.pop()

    def _read(self, path: Path) -> bytes:
        try:
            if path.stat().st_size > MAX_FILE_BYTES:
                raise FeederError(f"{path} is over the limit of {MAX_FILE_BYTES // 10**6} MB for one file.")
            return path.read_bytes()
        except OSError as error:
            raise FeederError(f"Cannot read {path}: {error.strerror}.") from error

    def _take(self, line: str, origin: str) -> None:
        first = _ARGUMENT.match(line)
        verb = _expand(first.group(2), vocabulary()[0]) if first and not first.group(1) else ""
        rest = line[first.end() :] if first else ""
        if verb in _REPORTS:
            self.skipped[verb] += 1
        elif verb in ("redirect", "compile"):
            before = self.folder
            self.include(self._require(self._file_argument(rest, origin), origin))
            if verb == "redirect":  # Compile leaves OpenDSS in the included file's folder
                self.folder = before
        elif verb == "cd":
            self.folder = find_file(self.folder, self._file_argument(rest, origin)) or self.folder
        elif verb in _COORDINATES:
            self._take_coordinates(verb, self._file_argument(rest, origin), origin)
        elif verb in ("newactor", "clone"):
            raise FeederError(
                f"{origin}: `{verb}` makes circuits side by side. Give a script of one circuit."
            )
        elif verb in ("set", "solve", "solveall"):
            self._take_options(rest, origin)
            if verb != "set" and self.snapshot:
                self.script.commands.append(Command("Solve", origin, optional=True))
        else:
            if verb == "var":
                self.variables |= {key.lower(): _unquote(value) for key, value in _ARGUMENT.findall(rest)}
            self._take_edit(verb, line, origin)

    def _take_edit(self, verb: str, line: str, origin: str) -> None:
        if verb in ("new", "edit", "batchedit", "select", "") and (named := _OBJECT.match(line)):
            self.kind = named["kind"].lower()
        if native := _NATIVE_CODE.search(line):
            raise FeederError(
                f"{origin}: {native[1]} runs the code of a library file, which is not loaded here. "
                "Give the element one of OpenDSS's own models."
            )
        if verb != "var":
            line = re.sub(r"@\w+", self._array_file, line)
            line = _ARRAY_FILE.sub(lambda match: self._restage(match, origin), line)
        text = as_written = line
        if self.kind in _CURVES and verb in ("new", "edit", "batchedit", "more", "m", "~", ""):
            text, as_written = self._curve_files(
                line, {"": 0, "more": 1, "m": 1, "~": 1}.get(verb, 2), origin
            )
        self.script.commands.append(
            Command(text, origin, verb == "interpolate", as_written if as_written != text else None)
        )

    def _array_file(self, variable: re.Match[str]) -> str:
        """A variable that stands for an array in a file is written out, so that the file is found."""
        value = f"({self.variables.get(variable[0].lower(), '')})"
        return value if _ARRAY_FILE.match(value) else variable[0]

    def _curve_files(self, line: str, skipped: int, origin: str) -> tuple[str, str]:
        """The line with its files staged, without memory mapping, which defeats reading, and with it."""
        names, position, text, as_written = properties(self.kind), -1, line, line
        edits = []
        for argument in list(_ARGUMENT.finditer(line))[skipped:]:
            name = _expand(argument[1].rsplit(".", 1)[-1], names) if argument[1] else None
            position = names.index(name) if name in names else position + 1
            edits.append((names[position % len(names)], argument))
        for name, argument in reversed(edits):
            start, end = argument.span(2)
            if name.endswith("file"):
                staged = self._stage_data(self._require(_unquote(argument[2]), origin), "csv" not in name)
                text, as_written = (x[:start] + staged + x[end:] for x in (text, as_written))
            elif name == "memorymapping":
                text = text[:start] + "no" + text[end:]
        return text, as_written

    def _take_options(self, rest: str, origin: str) -> None:
        kept: list[str] = []
        for argument in _ARGUMENT.finditer(rest):
            option = _expand(argument.group(1), vocabulary()[1]) if argument.group(1) else ""
            if option == "datapath":
                self.folder = find_file(self.folder, _unquote(argument.group(2))) or self.folder
            if option == "mode":
                mode = _unquote(argument.group(2)).lower()
                series = (
                    x
                    for x, short in (("yearly", "y"), ("daily", "da"), ("duty", "du"))
                    if mode.startswith(short)
                )
                self.script.mode, self.snapshot = next(series, self.script.mode), mode.startswith("s")
            if option in _RUN_OPTIONS:
                self.skipped[f"set {option}"] += 1
            elif option or kept:
                kept.append(_ARRAY_FILE.sub(lambda match: self._restage(match, origin), argument.group()))
        if kept:
            self.script.commands.append(Command("Set " + " ".join(kept), origin))

    def _take_coordinates(self, verb: str, name: str, origin: str) -> None:
        path = self._find(name)
        if path is None:
            self.script.notes.append(f"The coordinates file {name} is missing; the map is computed instead.")
        else:
            self.script.commands.append(Command(f"{verb} {self._stage_data(path)}", origin, optional=True))

    def _file_argument(self, rest: str, origin: str) -> str:
        argument = _ARGUMENT.search(rest)
        if argument is None:
            raise FeederError(f"{origin}: the command needs a file name.")
        return _unquote(argument.group(2))

    def _find(self, name: str) -> Path | None:
        name = re.sub(r"@\w+", lambda match: self.variables.get(match.group().lower(), match.group()), name)
        for folder in (self.folder, self.open_files[-1].parent):
            for candidate in (name, name + ".dss"):
                if (path := find_file(folder, candidate)) and path.is_file():
                    return path
        return None

    def _require(self, name: str, origin: str) -> Path:
        path = self._find(name)
        if path is None:
            raise FeederError(f"{origin}: the file {name} is not in {self.folder}. Add it or mend the name.")
        return path

    def _restage(self, match: re.Match[str], origin: str) -> str:
        key = _expand(match["key"], ("file", "sngfile", "dblfile"))
        if not key.endswith("file"):
            return match[0]
        path = self._require(_unquote(match["name"]), origin)
        return f"{match['opening']}{key}={self._stage_data(path, binary=key != 'file')}"

    def _stage_data(self, path: Path, binary: bool = False) -> str:
        if path not in self.staged:
            content = self._read(path)
            name = f"{DATA_FOLDER}/{len(self.staged)}-{re.sub(r'[^A-Za-z0-9_.-]', '_', path.name)}"
            self.script.data_files[name] = content if binary else decode(content).encode()
            self.staged[path] = name
        return self.staged[path]
