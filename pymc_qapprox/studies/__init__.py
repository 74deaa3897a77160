"""Questions that take more than one run, or less: derivations, comparisons and design studies."""
