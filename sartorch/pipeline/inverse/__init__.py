"""The inverse problems from file to file: super-resolution, image formation and wakes."""
