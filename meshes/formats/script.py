"""Edit a copy of a gmsh script: set its constants, and take out what has no place in a read."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

from meshes.errors import GeometryError
from meshes.formats.magnify import WORD, Span, find_lengths
from meshes.formats.text import read_text, tidy_path

_OPAQUE = re.compile(r"""//[^\n]*|/\*.*?\*/|"[^"]*"|'[^'\n]*'""", re.DOTALL)
_REFERENCE = re.compile(
    WORD + r'(?:(?P<command>Include|Merge)\b\s*(?=[\w"(])(?P<name>[^;]+);'
    r"|(?:ShapeFromFile|ListFromFile|FileExists)\s*(?P<bracket>[(\[]))"
)
_ASSIGNMENT = re.compile(WORD + r"(?P<name>[A-Za-z_]\w*)\s*=(?!=)\s*(?P<value>[^;]*)")
_DEFINITION = re.compile(WORD + r"DefineConstant\s*[(\[][^;]*;")

OUTPUT = re.compile(
    WORD + r'(?:(?:Save|Print|CreateDir|DeleteFile|RenameFile|Sleep)\b\s*[\w"(\[][^;]*|Draw\s*);'
)
"""Commands that write files, draw or wait."""

_REDIRECTION = re.compile(WORD + r'Printf\s*[(\[][^;]*[)\]]\s*>>?\s*[\w"][^;]*;')
_EXIT = re.compile(WORD + r"Exit\b[\s\d]*;")

MESHING = re.compile(
    WORD + r"(?:Mesh\b\s*[\w(]|AdaptMesh\b|Periodic\s+[A-Z]|Compound\s+[CLSV]"
    r"|BoundaryLayer\s+Field\b)[^;]*;"
)
"""Commands that make a mesh, line its walls, or tie the meshes of several entities together."""

STRUCTURE = re.compile(
    WORD + r"(?:Transfinite\s+[A-Z]|TransfQuadTri\b|Layers\s*\{|Recombine\s*(?=;)|Recombine\s+[A-Z]"
    r"|ScaleLast(?:Layer)?\b|QuadTri(?:Add|NoNew)Verts\b)[^;]*;"
)
"""Commands that ask for mapped cells or layers."""

# These plugins only look at a mesh. Any other may change it.
_OBSERVERS = "AnalyseMeshQuality|AnalyseCurvedMesh|Annotate|MeshSizeFieldView|MeshVolume|NewView"
_MESH_EDIT = re.compile(
    WORD + rf"(?:Plugin\s*\(\s*(?!{_OBSERVERS})\w+\s*\)(?=\s*\.\s*Run)|TransformMesh\b)"
)

# These may look outside the script: at the machine, the clock, chance, programs or other files.
_OUTSIDE = re.compile(
    WORD + r"(?:(?:NonBlocking)?System(?:Call)?|Onelab\w*|GetEnv|GetValue|GetString|Rand|Today|Cpu"
    r"|(?:Total)?Memory|MPI_\w+|FileExists|AbsolutePath|CurrentFileName|General|Field|Plugin"
    r"|MergeWithBoundingBox)\b"
)


class Script:
    """One file of gmsh commands.

    Attributes
    ----------
    path, text
    code
        The text with comments and the insides of strings blanked, so that patterns miss them.
    """

    def __init__(self, path: Path) -> None:
        def blank(match: re.Match[str]) -> str:
            spaces = re.sub(r"[^\n]", " ", match[0])
            return spaces if match[0][0] == "/" else f'"{spaces[2:]}"'

        self.path = path
        self.text = read_text(path)
        self.code = _OPAQUE.sub(blank, self.text)
        self._edits: list[tuple[int, int, str]] = []

    def references(self) -> Iterator[tuple[Path, bool]]:
        """Yield each file that is named in plain quotes, and whether it is included."""
        for command, start, end in self._file_names():
            if (path := self._literal(start, end)) is not None:
                yield path, command == "Include"

    @cached_property
    def lengths(self) -> list[Span] | None:
        """Where each length stands in its text, or None if they cannot all be found."""
        return find_lengths(self.code)

    def can_exit(self, scripts: Mapping[Path, Script]) -> bool:
        """Tell whether this script, or one of `scripts` that it runs, has an ``Exit``."""
        others = (scripts[path] for path, _ in self.references() if path in scripts)
        return bool(_EXIT.search(self.code)) or any(other.can_exit(scripts) for other in others)

    def is_closed(self) -> bool:
        """Tell whether what it draws depends only on its text and on its `references`."""
        paths = (self._literal(start, end) for _, start, end in self._file_names())
        return not _OUTSIDE.search(self.code) and all(path and path.is_file() for path in paths)

    def mesh_edit(self) -> str | None:
        """Return the first command that changes a finished mesh."""
        match = _MESH_EDIT.search(self.code)
        return match[0] if match else None

    def constants(self) -> Iterator[tuple[str, int, int | None]]:
        """Yield each name that is given a number, with the start and end of that value.

        For a name in ``DefineConstant`` the start is that of the command, and there is no end.
        """
        for match in _DEFINITION.finditer(self.code):
            entries = re.sub(r"\{[^{}]*\}", "", match[0])
            for name in re.findall(r"[\[(,]\s*([A-Za-z_]\w*)\s*(?==|,|\]\s*;)", entries):
                yield name, match.start(), None
        code = _DEFINITION.sub(lambda match: " " * len(match[0]), self.code)
        for match in _ASSIGNMENT.finditer(code):
            is_number = not re.match(r'["{]|Str\w*\s*[(\[]|Sprintf|DefineString', match["value"])
            if is_number and not re.search(WORD + match["name"] + r"\b", match["value"]):
                yield match["name"], *match.span("value")

    def replace(self, start: int, end: int, text: str) -> None:
        """Replace a stretch in every copy."""
        self._edits.append((start, end, text))

    def restore(self) -> None:
        """Undo each `replace`."""
        self._edits.clear()

    def render(
        self,
        drop: list[re.Pattern[str]],
        scripts: Mapping[Path, Script],
        copies: Mapping[Path, Path],
        factor: float = 1.0,
    ) -> str:
        """Return the edited text, on the same lines, for a copy that lies in another folder.

        Parameters
        ----------
        drop
            The commands to take out.
        scripts, copies
            Each script that is run, and where its copy lies.
        factor
            Multiplies its `lengths`.
        """
        edits = list(self._edits)
        for start, end in (self.lengths or ()) if factor != 1 else ():
            edits += [(start, start, f"{factor!r} * ("), (end, end, ")")]
        for pattern in (OUTPUT, _REDIRECTION, *drop):
            edits += [(*match.span(), "") for match in pattern.finditer(self.code)]
        edits += [(*match.span(), "Abort;") for match in _EXIT.finditer(self.code)]
        folder = f'"{self.path.parent}/"'
        here = re.compile(WORD + r"CurrentDir(?:ectory)?\b")
        edits += [(*match.span(), folder) for match in here.finditer(self.code)]
        for command, start, end in self._file_names():
            path = self._literal(start, end)
            if path and command and path in scripts and scripts[path].can_exit(scripts):
                # Abort crashes gmsh unless it stands in the outermost file.
                text = scripts[path].render(drop, scripts, copies, factor)
                edits.append((self.code.rindex(command, 0, start), end + 1, text))
            elif path is not None:
                edits.append((start, end, f'"{copies.get(path, path)}"'))
            else:
                name = here.sub(lambda _: folder, self.text[start:end].replace("\n", " "))
                is_relative = f'StrCmp(StrSub({name}, 0, 1), "/")'
                choice = f"StrChoice({is_relative}, StrCat({folder}, {name}), {name})"
                edits.append((start, end, choice))
        pieces, done = [], 0
        for start, end, text in sorted(edits, key=lambda edit: (edit[0], -edit[1])):
            if start >= done:
                pieces += [self.text[done:start], text, "\n" * self.text.count("\n", start, end)]
                done = end
        # gmsh passes over a last command that no line feed follows.
        return "".join([*pieces, self.text[done:], "\n"])

    def _file_names(self) -> Iterator[tuple[str | None, int, int]]:
        """Yield the command, start and end of each expression that names a file to read."""
        for match in _REFERENCE.finditer(self.code):
            if match["command"]:
                yield match["command"], *match.span("name")
                continue
            depth = 1
            for bracket in re.compile(r"[()\[\]]").finditer(self.code, match.end()):
                depth += 1 if bracket[0] in "([" else -1
                if not depth:
                    yield None, match.end(), bracket.start()
                    break

    def _literal(self, start: int, end: int) -> Path | None:
        match = re.compile(r'[\s(]*"(\s*)"[\s)]*').fullmatch(self.code, start, end)
        if not match:
            return None
        return tidy_path(self.path.parent / self.text[slice(*match.span(1))].replace("\\", "/"))


def set_constants(scripts: list[Script], parameters: Mapping[str, float]) -> None:
    """Make the scripts give these values to their constants."""
    for script in scripts:
        script.restore()
    found = [(script, *constant) for script in scripts for constant in script.constants()]
    known = list(dict.fromkeys(name for _, name, _, _ in found))
    for name, value in parameters.items():
        if name not in known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
            hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
            raise GeometryError(
                f"the script has no constant named {name!r}. {hint}"
                f"It has: {', '.join(known) or 'none'}."
            )
        places = [(script, start, end) for script, other, start, end in found if other == name]
        lines = [
            f"{script.path.name}:{len(script.text[: start + 1].splitlines())}"
            for script, start, end in places
            if end is not None
        ]
        if len(lines) > 1:
            raise GeometryError(
                f"{name!r} is assigned more than once ({', '.join(lines)}), so it is not a "
                "constant. Assign it once, and use another name elsewhere."
            )
        uses = sum(len(re.findall(WORD + name + r"\b", script.code)) for script in scripts)
        if uses <= len(places):
            raise GeometryError(f"the script never uses {name!r}, so setting it changes nothing.")
        for script, start, end in places:
            if end is None:  # DefineConstant leaves alone a name that already has a value.
                script.replace(start, start + 1, f"{name} = {value!r}; {script.text[start]}")
            else:
                script.replace(start, end, repr(value))
