"""Someone who has installed jointpiv from a wheel, for one ParaView, under a home of their own."""

import os
import shutil
import site
import subprocess
import sys
import venv
from contextlib import contextmanager
from pathlib import Path

from jointpiv.paraview_setup.programs import VIRTUAL_SCREEN, ParaView
from support import free_port, mpiexec

ROOT = Path(__file__).resolve().parents[1]
SCREEN = () if "DISPLAY" in os.environ or sys.platform != "linux" else VIRTUAL_SCREEN


class User:
    """`folder` is that of their ParaView, or None for the one on PATH."""

    def __init__(self, home, folder):
        self.home = home
        self.programs = ParaView.find(folder and Path(folder)).folder
        foreign = ("PYTHON", "XDG_", "PV_", "NUMBA_CACHE")
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        self.environment.update(
            HOME=str(home), XDG_CACHE_HOME=os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache"))
        )
        for settings in (Path.home() / ".config" / "pip", Path.home() / ".pip"):
            if settings.is_dir():
                shutil.copytree(settings, home / settings.relative_to(Path.home()))
        if folder:
            (home / "bin").mkdir()
            (home / "bin" / "pvpython").symlink_to(self.programs / "pvpython")
            self.environment["PATH"] = f"{home / 'bin'}{os.pathsep}{os.environ['PATH']}"

    def install_wheel(self):
        """Into the folder venv of this home."""
        junk = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "demo", "tests")
        source = shutil.copytree(ROOT, self.home / "source", ignore=junk)
        self.succeed(sys.executable, "-m", "build", "--wheel", "--outdir", "wheels", source)
        shutil.rmtree(source)
        venv.create(self.home / "venv", with_pip=True)
        self.succeed("venv/bin/python", "-m", "pip", "install", "--no-deps", *(self.home / "wheels").iterdir())
        # The libraries are borrowed, to spare a download. A plain path does not bring the checkout along.
        (next(self.home.glob("venv/lib/*/site-packages")) / "borrowed.pth").write_text(site.getsitepackages()[0])
        assert str(self.home) in self.succeed("venv/bin/python", "-c", "import jointpiv; print(jointpiv)").stdout
        return self.home / "venv"

    def run(self, *words, cwd=None):
        words = list(map(str, words))
        return subprocess.run(
            words, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=self.environment,
            cwd=cwd or self.home, timeout=400,
        )  # fmt: skip

    def succeed(self, *words):
        done = self.run(*words)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    def jointpiv(self, *words):
        return self.succeed(self.home / "venv" / "bin" / "jointpiv", *words)

    def program(self, name, *words, ranks=1, cwd=None):
        """Its output and its errors. The pipeline swallows those, so anything on the error stream counts as one."""
        program = ["timeout", "300", *mpiexec(ranks) * (ranks > 1), self.programs / name]
        log = self.home / "errors.txt"
        done = self.run(*SCREEN, "sh", "-c", 'exec "$@" 2>"$0"', log, *program, *words, cwd=cwd)
        assert done.returncode == 0, log.read_text()
        return done.stdout, log.read_text()

    def pvbatch(self, *words, ranks=1):
        return self.program("pvbatch", *words, ranks=ranks)

    @contextmanager
    def pvserver(self, ranks=1):
        """Yields its port. It ends with its client, and must have had no error."""
        port = free_port()
        words = [*SCREEN, *mpiexec(ranks) * (ranks > 1), self.programs / "pvserver", f"--server-port={port}"]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(
            ["timeout", "400", *words], text=True, env=self.environment, cwd=self.home, **pipes
        ) as server:
            try:
                assert any("Accepting connection" in line for line in server.stdout)
                yield port
                said = server.communicate(timeout=60)[0]
            finally:
                server.terminate()
        assert (server.returncode, "ERR" in said, "Traceback" in said) == (0, False, False), said
