"""Run every shell line and Python block of the README, in order, in a copy of the checkout.

Each gets a fresh shell, with no environment activated. The line that runs the tests is left to
.ci/run, which must hold it word for word.

    python3 scripts/run_readme.py
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]


def steps():
    readme = (ROOT / "README.md").read_text("utf-8")
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", readme, re.M | re.S):
        if language == "python":
            yield ".venv/bin/python", block
        else:
            yield from ((line, None) for line in block.splitlines())


def main(folder):
    for name in subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    path = [place for place in os.environ["PATH"].split(os.pathsep) if ".venv" not in place]
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "VIRTUAL_ENV"))}
    settings |= {"PATH": os.pathsep.join(path), "PPSJAX_CACHE": str(folder / ".cache")}
    for line, program in steps():
        if "pytest" in line:
            if line not in (ROOT / ".ci" / "run").read_text("utf-8"):
                sys.exit(f".ci/run does not run the README's {line!r}")
            continue
        began = time.perf_counter()
        done = subprocess.run(
            ["bash", "-ec", line],
            cwd=folder,
            env=settings,
            input=program,
            capture_output=True,
            text=True,
        )
        print(f"{time.perf_counter() - began:4.0f} s  {line}", flush=True)
        if done.returncode:
            sys.exit(done.stdout[-2000:] + done.stderr[-2000:])
        for picture in re.findall(r"--plot (\S+)", line):
            if not (folder / picture).stat().st_size:
                sys.exit(f"{picture} is empty")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
