"""Training data: truths, speckle drawn on the fly, and scenes without truth."""
