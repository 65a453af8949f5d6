"""Stan's NUTS and stochvol's sampler, from the conda environment that `make bench-samplers` creates.

Each function runs one chain and returns `(CPU seconds, draws)`, with the natural values of the case's parameters in the
columns of `draws`. The time includes the warm-up and excludes compilation.
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd

from ..harness import ROOT, run_command

PREFIX = Path(os.environ.get("SAMPLERS_PREFIX") or ROOT / ".venv-bench-samplers")
_SINGLE_THREAD_VARIABLES = {"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 1}


def get_executable(peer, case):
    return PREFIX / "models" / case.name if peer == "Stan" else PREFIX / "bin/Rscript"


def get_version(peer):
    package = {"Stan": "cmdstan", "stochvol": "r-stochvol"}[peer]
    return json.loads(next(PREFIX.glob(f"conda-meta/{package}-[0-9]*.json")).read_text())["version"]


def run_stan(case, warmup_count, draw_count, work_directory):
    """Run the model stan/<case.name>.stan. The last column of the draws is the log likelihood.

    The model must declare its parameters in the order of `case.parameters`.
    """
    data_path, draws_path = work_directory / "data.json", work_directory / "draws.csv"
    data_path.write_text(json.dumps({"row_count": len(case.y), "y": np.atleast_2d(case.y.T).tolist()}))
    process = run_command(
        get_executable("Stan", case),
        *("sample", f"num_warmup={warmup_count}", f"num_samples={draw_count}"),
        *("data", f"file={data_path}", "random", "seed=1"),
        *("output", f"file={draws_path}", "sig_figs=12", "refresh=0"),
        **_SINGLE_THREAD_VARIABLES,
    )
    # The names of the sampler's diagnostics end in two underscores.
    draws = pd.read_csv(draws_path, comment="#", usecols=lambda name: not name.endswith("__"))
    return process.cpu_seconds, draws.to_numpy()


def run_stochvol(case, warmup_count, draw_count, work_directory):
    """Run stochvol.R. The time excludes the start of R."""
    data_path, draws_path = work_directory / "returns.txt", work_directory / "draws.csv"
    np.savetxt(data_path, case.y)
    prior_arguments = [value for name in ("mu", "phi", "state_var") for value in case.parameters[name].arguments[:2]]
    process = run_command(
        get_executable("stochvol", case),
        Path(__file__).with_name("stochvol.R"),
        *(data_path, draws_path, warmup_count, draw_count, *prior_arguments),
        **_SINGLE_THREAD_VARIABLES,
    )
    return float(process.stdout), pd.read_csv(draws_path)[list(case.parameters)].to_numpy()
