"""Ways to compute Ψ, its derivatives and Λ. `route.py` defines the words that they share."""
