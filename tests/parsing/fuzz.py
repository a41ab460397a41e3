"""Coverage-guided fuzzing: `python -m tests.parsing.fuzz -max_total_time=600`. Needs atheris."""

import sys

import atheris

with atheris.instrument_imports(include=["gemma4_hf"]):
    from .fuzzing import check

atheris.Setup(sys.argv, check)
atheris.Fuzz()
