"""What the user declares: the design, external data, scenarios and rule helpers."""
