import pytest

from .support import like_e2b, save


@pytest.fixture
def base(tokenizer, tmp_path):
    """A model like E2B, which is also saved, at its `name_or_path`."""
    save(model := like_e2b(len(tokenizer)), tokenizer, tmp_path / "base")
    return model
