"""The bundled node types: settings, topics and calls into the library."""
