"""Tests share one cache of compiled code, apart from the user's, and never open a window."""

import importlib.util
import os
from pathlib import Path

os.environ.setdefault("RG_GYM_CACHE_DIR", str(Path(__file__).parent / ".kernel_cache"))
os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # torch's threads spin, which starves the other test workers

collect_ignore = [] if importlib.util.find_spec("stable_baselines3") else ["rg_gym/sb3"]
