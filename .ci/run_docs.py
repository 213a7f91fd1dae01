"""Run the examples of Markdown pages, each page in an empty folder of its own.

A page's python blocks run as one script. In its sh blocks, the lines that call decpomdp run.
A block that begins with a comment naming a file, such as `# sweep.toml`, is saved under that name.
A block after the line `<!-- not run -->` is left out.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def run_page(page):
    blocks = [(kind, text) for skip, kind, text in BLOCK.findall(page.read_text()) if not skip]
    script = "\n".join(text for kind, text in blocks if kind == "python")
    lines = [line for kind, text in blocks if kind == "sh" for line in text.splitlines()]
    commands = [line for line in lines if line.startswith("decpomdp ")]
    with tempfile.TemporaryDirectory() as folder:
        for _, text in blocks:
            if named := re.match(r"# (\w+\.\w+)\n", text):
                Path(folder, named[1]).write_text(text)
        Path(folder, "page.py").write_text(script)
        for command in [*commands, "python page.py"]:
            print(f"{page}: {command}", flush=True)
            subprocess.run(command, shell=True, cwd=folder, check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run_page(Path(name))
