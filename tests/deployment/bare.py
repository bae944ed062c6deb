import os
import subprocess
import sysconfig
import venv
from pathlib import Path

import pyspark


class Bare:
    """A Python environment that has our dependencies, borrowed from this one, but not us."""

    def __init__(self, folder):
        self.folder, self.bin = folder, folder / "env" / "bin"
        venv.create(folder / "env", symlinks=True)
        borrowed = folder / "borrowed"
        borrowed.mkdir()
        for entry in Path(sysconfig.get_path("purelib")).iterdir():
            if "sparkproto" not in entry.name:
                (borrowed / entry.name).symlink_to(entry)
        next(folder.glob("env/lib/*/site-packages")).joinpath("borrowed.pth").write_text(
            f"{borrowed}\n"
        )
        inherited = {
            k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK", "PYTHONPATH"))
        }
        self.spark_home = Path(pyspark.__file__).parent
        self.env = {
            **inherited,
            "PATH": os.pathsep.join(
                map(str, [self.bin, self.spark_home / "bin", os.environ["PATH"]])
            ),
            "SPARK_HOME": str(self.spark_home),
        }
        assert (
            "No module named 'sparkproto'"
            in self.run("python", "-c", "import sparkproto", ok=False).stderr
        )

    def run(self, *words, ok=True, **env):
        done = subprocess.run(
            [*map(str, words)],
            cwd=self.folder,
            env={**self.env, **env},
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert (done.returncode == 0) == ok, done.stdout[-3000:] + done.stderr[-3000:]
        return done
