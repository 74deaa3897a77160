"""Results as plain data: tables, a description, and their storage."""
