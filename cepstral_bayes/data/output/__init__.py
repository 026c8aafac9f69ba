"""Writing files, so that no failure loses an earlier result."""
