"""What a mark shows in: textures, residuals, templates and turns."""
