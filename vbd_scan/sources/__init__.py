"""Finding images: folders, archives, label tables and arrays."""
