"""Run the pages whose examples save a picture, and keep those pictures in docs/images/."""

import doctest
import re
import shutil
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

import matplotlib

ROOT = Path(__file__).resolve().parents[1]

matplotlib.use("Agg")
warnings.simplefilter("ignore")
for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
    blocks = re.findall(r"^```pycon\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    while blocks and "savefig" not in blocks[-1]:
        blocks.pop()
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(None):
        exec(doctest.script_from_examples("\n".join(blocks)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "images")
