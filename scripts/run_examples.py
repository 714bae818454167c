"""Run the Python examples of each page, and each notebook, in a scratch folder.

python scripts/run_examples.py [--save] [FILE ...]

With --save, the notebooks keep their new outputs.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).parents[1]


def run(path, folder, save):
    if path.suffix == ".md":
        code = "\n".join(re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.M | re.S))
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        return
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=folder, timeout=600, record_timing=False)
    if save:
        for cell in notebook.cells:  # Warnings would bring this machine's paths with them.
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)


if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--save"]
    every = [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("notebooks/*.ipynb")),
    ]
    for path in named or every:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            run(path, folder, "--save" in sys.argv)
        print(f"{path.name}: ran in {time.perf_counter() - start:.0f} s", flush=True)
