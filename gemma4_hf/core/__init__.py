"""What every other package uses: types, errors, the log, extras, and all that is known of transformers' internals."""
