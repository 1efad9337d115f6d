"""What the processes of `processes.py` start with: the modules and the kernels of a run, and no output of one."""

import gc
import os
import tempfile
from pathlib import Path

import twin
import twin.cli

# Dask's local workers are then as quick to start.
os.environ["DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD"] = "fork"
with tempfile.TemporaryDirectory() as folder:
    twin.run("minimal", Path(folder, "run.h5"), set={"duration": 40})
gc.freeze()
