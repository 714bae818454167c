"""Run the Python examples of each page, and each notebook, in a scratch folder.

python scripts/run_examples.py [--save] [FILE ...]

With --save, the notebooks keep their new outputs.
"""

import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).parents[1]


def run_page(path, folder):
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.M | re.S)
    if blocks:
        subprocess.run([sys.executable, "-c", "\n".join(blocks)], cwd=folder, check=True)


def run_notebook(path, folder):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=folder, timeout=900, record_timing=False)
    if "--save" in sys.argv:
        cells = (cell for cell in notebook.cells if cell.cell_type == "code")
        for count, cell in enumerate(cells, 1):
            # Warnings would bring this machine's paths with them.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for counted in (cell, *cell.outputs):
                if "execution_count" in counted:
                    counted.execution_count = count
        nbformat.write(notebook, path)


def run(path):
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        (run_page if path.suffix == ".md" else run_notebook)(path, folder)
    print(f"{path.name}: ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--save"]
    every = [
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("notebooks/*.ipynb")),
    ]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, named or every))
