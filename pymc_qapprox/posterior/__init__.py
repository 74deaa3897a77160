"""Gaussian, mixture and weighted-draw posteriors of many trials, behind one interface."""
