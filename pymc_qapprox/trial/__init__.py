"""The one loop over looks that all methods share, and the running of its batches."""
