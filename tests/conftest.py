from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings

from .support import read_rows, shared

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

if find_spec("torch"):
    from .fixtures import *  # noqa: F403
else:

    @pytest.fixture
    def tokenizer():
        pytest.skip("needs torch and transformers")

    real_tokenizer = tokenizer


@pytest.fixture(scope="session")
def recorded():
    return read_rows(shared("recorded.jsonl"))
