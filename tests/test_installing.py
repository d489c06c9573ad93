"""The parts of the installer that need no ParaView."""

import sys
from pathlib import Path

from jointpiv.paraview_setup import autoload
from jointpiv.paraview_setup.programs import ParaView


def test_versions_from_6_on_share_a_settings_file_and_keep_their_own_entries(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    programs = {"6.0.1": tmp_path / "a" / "bin" / "paraview-real", "6.1.0": tmp_path / "b" / "MacOS" / "paraview"}
    for version, program in programs.items():
        for folder in (program.parent, program.parent.with_name("bin")):
            folder.mkdir(parents=True, exist_ok=True)
        program.touch()
        autoload.register(ParaView(program.parent.with_name("bin")), version, tmp_path / version / "JointPIV.py")
    autoload.register(ParaView(tmp_path / "a" / "bin"), "6.0.1", None)
    assert [path.name for path in (tmp_path / "ParaView").iterdir()] == ["ParaView.ini"]
    assert not autoload.is_registered(ParaView(tmp_path / "a" / "bin"), "6.0.1")
    assert autoload.is_registered(ParaView(tmp_path / "b" / "bin"), "6.1.0")


def test_the_guis_other_settings_survive(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (tmp_path / "paraview").touch()
    settings = tmp_path / "ParaView" / "ParaView5.11.0.ini"
    paraview = ParaView(tmp_path)
    autoload.register(paraview, "5.11.0", Path("/first/JointPIV.py"))
    theirs = "[General]\nsize=@Size(1 2)\n" + settings.read_text().replace("JointPIV", "Other")
    settings.write_text(theirs)
    for _ in range(2):
        autoload.register(paraview, "5.11.0", Path("/a & b/JointPIV.py"))
    assert settings.read_text().count("/a &amp; b/JointPIV.py") == 1
    autoload.register(paraview, "5.11.0", None)
    assert settings.read_text() == theirs


def test_a_key_is_spelt_as_qt_spells_it():
    """As in a file that QSettings wrote."""
    assert autoload._key(Path("/a b~/Zo\u00eb/\u0141/paraview")) == r"Local%3A\a%20b%7E\Zo%EB\%U0141\paraview"


def test_each_system_has_its_own_settings_folder(monkeypatch):
    monkeypatch.setenv("APPDATA", "/roaming")
    monkeypatch.setenv("XDG_CONFIG_HOME", "/xdg")
    for system, folder in {"win32": "/roaming", "darwin": "/xdg", "linux": "/xdg"}.items():
        monkeypatch.setattr(sys, "platform", system)
        assert autoload.settings_folder() == Path(folder, "ParaView")


def test_a_paraview_without_a_gui_gets_no_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    autoload.register(ParaView(tmp_path), "6.0.1", tmp_path / "JointPIV.py")
    assert list(tmp_path.iterdir()) == []
