"""Training scenes that imitate real products, for the default networks."""
