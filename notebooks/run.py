"""Run notebooks and store their output, which the site shows: python notebooks/run.py [FILE ...]"""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
        nbformat.write(notebook, path)
