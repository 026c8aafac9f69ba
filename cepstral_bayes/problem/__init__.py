"""What was asked, as plain data."""
