"""What a tool is: read once from a function or a schema, with its normal form and its check."""
