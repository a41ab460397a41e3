"""`python -m gemma4_hf`, for launchers that take a module."""

from .cli.app import main

if __name__ == "__main__":
    main()
