"""Reads PyMC graphs and hands out NumPy functions. Nothing else imports PyTensor."""
