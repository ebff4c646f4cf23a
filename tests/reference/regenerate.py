"""Ask R again. From the folder ``tests``: ``python -m reference.regenerate [KINDS]``.

This hands the data and the cases to ``answers.R``, which needs the packages survival and jsonlite.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from reference.cases import ANSWERS, CASES
from reference.data import SIMULATED, STUDIES, load

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in (*STUDIES, *SIMULATED):
            load(name).to_csv(Path(folder, f"{name}.csv"), index=False)
        Path(folder, "cases.json").write_text(
            json.dumps({k: CASES[k] for k in sys.argv[1:] or CASES})
        )
        subprocess.run(["Rscript", ANSWERS.with_suffix(".R"), folder, ANSWERS], check=True)
