import os
from pathlib import Path

# Compiling is most of this suite's time, so LLVM is asked to work less. Results are the same.
os.environ["XLA_FLAGS"] = (
    os.environ.get("XLA_FLAGS", "")
    + " --xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def recordings():
    folder = os.environ.get("PPSJAX_RECORDINGS")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PPSJAX_RECORDINGS does not name the folder of public recordings")
    return Path(folder)


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    os.environ["PPSJAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))
