"""Speed, memory and accuracy, measured from a checkout. See docs/performance.md."""
