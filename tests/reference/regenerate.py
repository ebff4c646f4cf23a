"""Compute R's stored answers again.

From the folder ``tests``: ``python -m reference.regenerate [KINDS]``, where the kinds are keys of
``CASES``; by default all of them.

This hands the data and the cases to ``answers.R``, which needs the packages survival and jsonlite.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from reference.cases import ANSWERS, CASES
from reference.data import SIMULATED, STUDIES, load

R_SCRIPT = Path(__file__).parent / "answers.R"


def main(kinds):
    if not kinds:
        kinds = list(CASES)
    cases = {kind: CASES[kind] for kind in kinds}

    with tempfile.TemporaryDirectory() as folder:
        for name in (*STUDIES, *SIMULATED):
            load(name).to_csv(Path(folder, f"{name}.csv"), index=False)
        Path(folder, "cases.json").write_text(json.dumps(cases))
        subprocess.run(["Rscript", R_SCRIPT, folder, ANSWERS], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
