"""Run with `python -m benchmarks TOKENIZER`. docs/performance.md has the current figures."""
