"""A folder's ledger and the user's cache, on files of a few bytes: kills at every step, strangers, and the lock."""

import json
import os
import shutil
import subprocess
import sys
import time

import pytest

from interruptions import snapshots
from jointpiv import InputError
from jointpiv.files import digests
from jointpiv.files.cache import CacheItem, trim_cache
from jointpiv.files.ledger import Ledger
from support import contents, differing

SET = ("a_1.txt", "a_2.txt", "a.pvd")


def writing(text, names=SET):
    def write(draft):
        for name in names:
            (draft / name).write_text(text)

    return write


def replace_all(folder):
    """A command that sets one product aside, replaces a set, and replaces a lone file that the user has changed."""
    with (ledger := Ledger(folder)).locked():
        ledger.set_aside(["old"], (), "old ones")
        ledger.derive("set", "new", (), writing("new"))
        ledger.derive("lone", "new", (), writing("new", ["lone.txt"]))


def test_after_a_kill_at_any_step_no_set_is_mixed_nothing_is_lost_and_the_command_completes(tmp_path):
    folder = tmp_path / "folder"
    with (ledger := Ledger(folder)).locked():
        for name, files in {"old": ["o_1.txt", "o_2.txt"], "set": [*SET, "a_3.txt"], "lone": ["lone.txt"]}.items():
            ledger.derive(name, "old", (), writing("old", files))
    (folder / "lone.txt").write_text("mine")
    with snapshots(folder, tmp_path / "killed") as killed:
        replace_all(folder)
    assert len(killed) > 15
    for each in killed:
        assert len({path.read_text() for path in each.glob("a*")}) <= 1
        assert not (each / "a.pvd").exists() or all((each / name).exists() for name in SET)
        replace_all(each)
        shown = {name: text for name, text in contents(each).items() if not name.startswith("earlier")}
        assert shown == {name: text for name, text in contents(folder).items() if not name.startswith("earlier")}
        assert sorted(path.read_text() for path in each.glob("earlier-*/*.txt")) == ["mine", "old", "old"]
        assert differing(each, folder) == []


def test_a_product_is_made_again_only_if_its_parameters_its_sources_or_its_files_have_changed(tmp_path):
    made = []
    (source := tmp_path / "source").write_text("one")

    def derive(parameters):
        with (ledger := Ledger(tmp_path)).locked():
            ledger.derive("set", parameters, [source], lambda draft: made.append(1) or writing("x")(draft))
        return len(made)

    assert [derive(1), derive(1), derive(2)] == [1, 1, 2]
    source.write_text("one")
    assert derive(2) == 2
    source.write_text("two")
    assert derive(2) == 3
    (tmp_path / SET[0]).unlink()
    assert derive(2) == 4
    assert not list(tmp_path.glob("earlier*"))


def test_an_input_is_neither_replaced_nor_moved(tmp_path):
    (tmp_path / SET[1]).write_text("input")
    with (ledger := Ledger(tmp_path, [tmp_path / SET[1]])).locked():
        ledger.set_aside((), [tmp_path / SET[1]], "it")
        with pytest.raises(InputError, match=f"{SET[1]}: a result would replace this input"):
            ledger.publish("set", "", writing("result"))
    assert contents(tmp_path) == {SET[1]: b"input"}


def test_an_entry_from_elsewhere_cannot_name_a_file_outside_its_folder(tmp_path):
    (outside := tmp_path / "thesis.txt").write_text("mine")
    entry = {"key": "", "files": {"../thesis.txt": digests.file_digest(outside)}, "sources": {}, "facts": {}}
    (entries := tmp_path / "folder" / ".jointpiv" / "entries").mkdir(parents=True)
    (entries / "set.json").write_text(json.dumps(entry))
    replace_all(tmp_path / "folder")
    assert outside.read_text() == "mine"


def test_a_second_writer_is_refused_until_the_first_is_killed(tmp_path):
    code = (
        "import pathlib, sys; from jointpiv.files.ledger import Ledger\n"
        "with Ledger(pathlib.Path(sys.argv[1])).locked(): print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="another jointpiv command is writing there"):
            replace_all(tmp_path)
        first.kill()
    replace_all(tmp_path)
    assert (tmp_path / "lone.txt").read_text() == "new"


def test_a_file_is_read_once_unless_another_takes_its_place_with_the_same_size_and_time(tmp_path, monkeypatch):
    reads = []
    read = digests.file_digest
    monkeypatch.setattr(digests, "file_digest", lambda path: reads.append(1) or read(path))
    monkeypatch.setattr(digests, "_CLOCK_STEP", -1)

    def digest_of(text=None):
        if text:
            path.write_text(text)
            os.utime(path, (1e9, 1e9))
        return digests.Digests(tmp_path).of_file(path)

    path = tmp_path / "image"
    first = digest_of("one")
    assert (digest_of(), len(reads)) == (first, 1)
    changed = path.stat().st_ctime_ns
    while digest_of("two") and path.stat().st_ctime_ns == changed:
        time.sleep(0.01)
    assert digest_of() != first


def test_the_cache_drops_what_was_used_longest_ago_and_never_what_is_in_use(cache, monkeypatch):
    for age, name in enumerate(("new", "middle", "reused", "held", "old")):
        (item := CacheItem(name)).make()
        (item.folder / "file").write_bytes(bytes(1000))
        os.utime(item.folder, (1e9 - age, 1e9 - age))
    root = item.folder.parent
    del item
    CacheItem("reused")
    held = CacheItem("held")
    os.utime(held.folder, (1, 1))
    monkeypatch.setenv("JOINTPIV_CACHE_GB", "3.5e-6")
    trim_cache()
    assert sorted(path.name for path in root.iterdir()) == ["held", "new", "reused"]
    shutil.rmtree(cache)
    trim_cache()
    monkeypatch.setenv("JOINTPIV_CACHE_GB", "much")
    with pytest.raises(InputError, match="JOINTPIV_CACHE_GB"):
        trim_cache()
