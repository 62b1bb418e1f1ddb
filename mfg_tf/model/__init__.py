"""The game as the user wrote it. This package imports no solver, and never holds an answer."""
