"""The GUI's list of plugins to load at start: the entry that Tools > Manage Plugins > Auto Load would make."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from xml.sax.saxutils import quoteattr

from jointpiv.files.atomic import replacing
from jointpiv.paraview_setup.programs import ParaView

_SECTION = "[PluginsList]"
_OURS = re.compile(r'<Plugin name=\\"JointPIV\\".*?/>')
_PROGRAMS = ("paraview", "paraview-real", "paraview.exe", "../MacOS/paraview")


def settings_folder() -> Path:
    """The GUI's own, for all its versions."""
    home = os.environ.get("APPDATA" if sys.platform == "win32" else "XDG_CONFIG_HOME") or "~/.config"
    return Path(home).expanduser() / "ParaView"


def has_gui(paraview: ParaView) -> bool:
    """A cluster's ParaView often has only its server and its Python."""
    return bool(_keys(paraview))


def is_registered(paraview: ParaView, version: str) -> bool:
    """Whether this ParaView's GUI loads the plugin at start."""
    lines = _own_lines(paraview).findall(_read(_settings_file(version)))
    return any('auto_load=\\"1' in entry for line in lines for entry in _OURS.findall(line))


def register(paraview: ParaView, version: str, plugin: Path | None) -> None:
    """List `plugin` in ParaView's settings, or with None take ours off. Every other line stays as it is."""
    path = _settings_file(version)
    if not has_gui(paraview) or (plugin is None and not path.exists()):
        return
    text = _own_lines(paraview).sub(lambda line: _OURS.sub("", line[0]), _read(path))
    if plugin is not None:
        entry = _escaped(f'<Plugin name="JointPIV" filename={quoteattr(plugin.as_posix())} auto_load="1" />')
        for key in _keys(paraview):
            text = _with_entry(text, key, entry)
    with replacing(path) as draft:
        draft.write_bytes(text.encode("latin-1"))


def _settings_file(version: str) -> Path:
    """From 6.0 on, all versions share one."""
    return settings_folder() / f"ParaView{version if version.startswith('5.') else ''}.ini"


def _read(path: Path) -> str:
    return path.read_bytes().decode("latin-1") if path.exists() else ""


def _keys(paraview: ParaView) -> list[str]:
    """Qt follows links to its program, except on Windows, where that would turn a drive's letter into a share."""
    place = os.path.abspath if sys.platform == "win32" else os.path.realpath
    return sorted({_key(Path(place(found))) for name in _PROGRAMS if (found := paraview.folder / name).is_file()})


def _own_lines(paraview: ParaView) -> re.Pattern[str]:
    return re.compile(f"(?m)^(?:{'|'.join(map(re.escape, _keys(paraview)))})=.*")


def _with_entry(text: str, key: str, entry: str) -> str:
    listed = re.search(rf"(?m)^{re.escape(key)}=.*?(?=</Plugins>)", text)
    if listed:
        return text[: listed.end()] + entry + text[listed.end() :]
    line = f'{key}="' + _escaped('<?xml version="1.0" ?><Plugins>') + f'{entry}</Plugins>"'
    return text.replace(_SECTION, f"{_SECTION}\n{line}", 1) if _SECTION in text else f"{text}\n{_SECTION}\n{line}\n"


def _key(program: Path) -> str:
    """Qt's spelling of "Local:" and a path, as a key."""

    def spelt(match: re.Match[str]) -> str:
        units = match[0].encode("utf-16-be", "surrogatepass").hex(" ", 2).upper().split()
        return "".join(f"%{unit[2:]}" if unit < "0100" else f"%U{unit}" for unit in units)

    return re.sub(r"[^A-Za-z0-9_./-]", spelt, f"Local:{program.as_posix()}").replace("/", "\\")


def _escaped(value: str) -> str:
    """Qt's spelling of XML inside a quoted value."""
    return value.encode("ascii", "xmlcharrefreplace").decode().replace("\\", "\\\\").replace('"', '\\"')
