"""From an entry point down to a solver, and from its outcome back to a result."""
