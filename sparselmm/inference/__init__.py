"""The errors of a fit's estimates and predictions. `mse_components.py` defines the symbols that are used here."""
