"""The methods. Each only advances a trial by a stage, and yields posteriors and estimates."""
