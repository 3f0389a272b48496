"""What an image tells of its own noise: looks, correlation and the thermal floor."""
