"""PSS/E raw files, versions 32 to 35."""
